"""`wavetag reconstruct`."""

import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import Console
from rich.progress import Progress
from typer import Option

from wavetag.cli import options as opt
from wavetag.cli.output import (
    Format,
    FormatOption,
    cut_flow_table,
    tags_printer,
)
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import InputError
from wavetag.extras import require_extra

if TYPE_CHECKING:
    from wavetag.events.blocks import Block


def _read_ahead(blocks: Iterable["Block"]) -> Iterator["Block"]:
    """Each is read while the one before is tagged."""
    remaining = iter(blocks)
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, remaining, None)
        while (block := coming.result()) is not None:
            coming = reader.submit(next, remaining, None)
            yield block


@reads_files
def reconstruct(
    table: opt.TablePaths,
    layout: opt.LayoutPath = None,
    config: opt.ConfigPath = None,
    format: FormatOption = Format.table,
    reading: ReadingOptions = USUAL_READING,
    event: Annotated[int | None, Option(help="Print and plot only the event with this id.")] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the sky and the cut flow, or a single event."),
    ] = None,
) -> None:
    """Tag the events in a file.

    The tags are those that the service would give. They go to standard output, and the notes and
    the cut flow go to standard error.
    """
    import numpy as np

    from wavetag.files.config import load_config
    from wavetag.offline.run import OfflineRun
    from wavetag.readers.opening import open_source
    from wavetag.tags.container import Tags

    settings = load_config(config, layout=layout, frame=reading.frame)
    console = Console(stderr=True)
    if plot:
        require_extra("--plot", "matplotlib")
        from wavetag.analysis.plots.run_plots import RunPlot

        opt.prepare_target(plot, *table, layout, config)
        picture = RunPlot(plot, settings, opt.note)
    show, shown = tags_printer(format), 0
    # Rows that scroll past on the same terminal are progress enough, and would tear the bar.
    quiet = not sys.stderr.isatty() or (sys.stdout.isatty() and event is None)
    bar = Progress(console=console, transient=True, disable=quiet, redirect_stdout=False)
    with open_source(table, reading.under(settings), opt.note) as source:
        if all(path.is_file() for path in table):  # a thread could wait on a pipe for ever
            source.blocks = _read_ahead(source.blocks)
        run = OfflineRun(source, settings, opt.note, hits=bool(plot))
        with bar, ThreadPoolExecutor(1) as writer:  # it prints while the next rows are read
            written = writer.submit(sys.stdout.flush)
            task = bar.add_task("Reconstructing", total=1.0)
            for tagged in run:
                tags = Tags(tagged, run.context)
                tags = tags if event is None else tags[np.ma.filled(tags.event == event, False)]
                written.result()
                written = writer.submit(show, tags)
                shown += len(tags)
                if plot:
                    picture.add(tags)
                bar.update(task, completed=source.progress())
            written.result()
    if event is not None and not shown:
        raise InputError(f"{table[0]} has no event {event}")
    console.print(cut_flow_table(*run.trigger.cut_flow(), run.trigger.counters.marks()))
    if plot:
        picture.save(*run.trigger.cut_flow())
        opt.note(f"wrote {plot}")
