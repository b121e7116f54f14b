"""`wavetag process`."""

import shlex
from pathlib import Path
from typing import Annotated

from rich.console import Console
from typer import Argument, Exit, Option

from wavetag.cli import options as opt
from wavetag.cli.output import cut_flow_table
from wavetag.cli.pipes import outlive_the_reader
from wavetag.cli.progress import progress_shown
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import counted, listed
from wavetag.extras import require_extra
from wavetag.tags.cells import printable

_SLICE_HELP = "The most events in a slice. Larger ones remember more. [default: by the rate]"


@reads_files
def process(
    inputs: Annotated[
        list[Path],
        Argument(metavar="FILE_OR_FOLDER...", help="Files of events in any known format."),
    ],
    out: Annotated[Path, Option(metavar="FOLDER", help="A new folder, or one to go on with.")],
    layout: opt.LayoutPath = None,
    config: opt.ConfigPath = None,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
    slice_events: Annotated[int | None, Option(help=_SLICE_HELP)] = None,
    forget: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE", help="Drop the events of this file or folder, which was read before."
        ),
    ] = None,
    wait: Annotated[
        float, Option(min=0, metavar="SECONDS", help="Give up after so long without a worker.")
    ] = 3600.0,
    reading: ReadingOptions = USUAL_READING,
) -> None:
    """Tag a whole season of files.

    It writes a folder of Parquet, and can be run again to go on. It exits with 1 if a file is
    damaged.
    """
    require_extra("process", "distributed", "pyarrow")
    from wavetag.files.config import load_config
    from wavetag.season.run import Processing

    outlive_the_reader()
    settings = load_config(config, layout=layout, frame=reading.frame)
    with progress_shown() as progress:
        processing = Processing(
            out, settings, reading.under(settings), lambda text: opt.note(printable(text)), progress
        )
        done = processing.run(
            inputs, scheduler, workers, slice_events, config, forget or (), wait_s=wait
        )
    Console().print(cut_flow_table(done.events - done.unreadable, done.cut_flow, done.marks))
    print(
        f"{out} holds {counted(done.events, 'event')} from {counted(done.files, 'file')}.", end=" "
    )
    print(f"Of those, {done.accepted:,} {'is' if done.accepted == 1 else 'are'} accepted.")
    print(f"This run read {counted(done.files_read, 'file')},", end=" ")
    print(f"and tagged {done.slices_tagged:,} of {counted(done.slices, 'slice')}.")
    if done.copies:
        print(f"Left out {done.copies:,} copies of events that it has already.")
    if done.unreadable:
        print(f"{counted(done.unreadable, 'packet')} could not be read; see their tags' error.")
    print(f"To rank them: wavetag candidates {shlex.quote(str(out))}")
    if done.damaged:
        names, verb = printable(listed(done.damaged)), "is" if len(done.damaged) == 1 else "are"
        print(f"Events may be missing. Of the files, {len(done.damaged):,} {verb} damaged: {names}")
        raise Exit(1)
