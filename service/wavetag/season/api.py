"""`process`, from Python."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from wavetag.errors import Notebook
from wavetag.events.traces import Picking
from wavetag.extras import require_extra
from wavetag.offline.api import Settings, config_of
from wavetag.readers.source import Reading
from wavetag.season.summary import Summary

_PICKING = ("times", "recipe", "threshold", "channels", "clean")


def process(
    inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    config: Settings = None,
    layout: Any = None,
    *,
    client: Any = None,
    workers: int | None = None,
    slice_events: int | None = None,
    progress: Callable[[str, int, int], None] = lambda step, done, total: None,
    forget: Iterable[str | os.PathLike[str]] = (),
    wait_s: float = 3600.0,
    **reading: Any,
) -> Summary:
    """Tag all the events in some files and folders, and write them to a folder of Parquet.

    A second call with the same `out` does only the work that is missing.

    Parameters:
        inputs: A file or a folder, or a list of them.
        out: The folder to write.
        config: The settings, as for `select`.
        layout: The antennas, as for `select`.
        client: A Dask client, or a scheduler's address. Without it, workers start on this machine.
        workers: How many of those to start. The default is one for each core.
        slice_events: The most events in a slice. The default depends on their rate.
        progress: After each task, this is called with the step, the tasks done, and their total.
        forget: Files or folders that were read before, and whose events are to be dropped.
        wait_s: It gives up when there has been no worker for so many seconds.
        reading: Any other keyword is as for `read_events`.

    Returns:
        A summary of the whole folder, with the numbers of `events`, `accepted`, `copies` and
        `files`. Its `damaged` maps each damaged file to the cause, and each also gets a warning.

    Examples:
        >>> import wavetag
        >>> done = wavetag.process("run.csv", "season", workers=1)
        >>> done.events == len(wavetag.read_tags("season"))
        True
    """
    require_extra("process", "distributed", "pyarrow")
    from wavetag.season.run import Processing

    settings, note = config_of(config), Notebook()
    given = {key: reading.pop(key) for key in _PICKING if key in reading}
    picking = replace(Picking(clean=settings.traces.clean), **given)
    how = replace(Reading.of(settings, layout), picking=picking, **reading)
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    processing = Processing(Path(out), settings, how, note, progress)
    forgotten = [Path(forget)] if isinstance(forget, str | os.PathLike) else list(map(Path, forget))
    return processing.run(paths, client, workers, slice_events, config, forgotten, wait_s=wait_s)
