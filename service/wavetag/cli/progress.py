"""Showing how far a long command has come."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

from wavetag.cli import options as opt

_LOG_PERIOD_S = 10.0


@contextlib.contextmanager
def progress_shown() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal, and a line now and then in a batch job's log."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    is_terminal = sys.stderr.isatty()
    bars, tasks, logged_s = (
        Progress(*columns, console=Console(stderr=True)),
        dict[str, TaskID](),
        -math.inf,
    )

    def show(step: str, done: int, total: int) -> None:
        nonlocal logged_s
        if is_terminal:
            if step not in tasks:
                tasks[step] = bars.add_task(step, total=total)
            bars.update(tasks[step], completed=done, total=total)
        elif done in (0, total) or time.monotonic() > logged_s + _LOG_PERIOD_S:
            logged_s = time.monotonic()
            opt.note(f"{step.lower()}: {done:,} of {total:,}")

    with bars if is_terminal else contextlib.nullcontext():
        yield show
