"""Child processes that end with their parent, the cores that they use, and signals."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from wavetag.errors import InputError

_PR_SET_PDEATHSIG, _PR_SET_TIMERSLACK = 1, 29
_prctl = getattr(ctypes.CDLL(None), "prctl", lambda *_: 0)  # Linux only


def end_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def sharpen_timers() -> None:
    """Linux lets a sleep run 50 µs over, to save power."""
    _prctl(_PR_SET_TIMERSLACK, 1)


def pin(cpus: Iterable[int], pid: int = 0) -> None:
    """All the threads of a process, and those that it starts later."""
    wanted = set(cpus)
    if not wanted:
        return
    if not hasattr(os, "sched_setaffinity"):
        raise InputError("this system cannot pin a process to cores")
    try:
        for thread in os.listdir(f"/proc/{pid or os.getpid()}/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), wanted)
    except (OSError, OverflowError):
        have = sorted(os.sched_getaffinity(0))
        raise InputError(f"cannot use the cpus {sorted(wanted)}; this process has {have}") from None


@contextlib.contextmanager
def child(module: str, *arguments: object, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """`python -m module`, in its own group, so that Ctrl-C reaches only the parent."""
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    process = subprocess.Popen(command, preexec_fn=end_with_parent, process_group=0, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextlib.contextmanager
def until_interrupted() -> Iterator[Callable[[], bool]]:
    """Turns Ctrl-C and SIGTERM into a question that a loop asks: has one come?"""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(number, lambda n, _: caught.append(n)) for number in numbers]
    try:
        yield lambda: bool(caught)
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
