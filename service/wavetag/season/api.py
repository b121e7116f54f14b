"""`process`, from Python."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from wavetag.errors import Notebook
from wavetag.extras import require_extra
from wavetag.grand.traces import Picking
from wavetag.offline.api import Settings, config_of
from wavetag.offline.sources import Reading
from wavetag.season.summary import Summary

_PICKING = ("times", "recipe", "threshold", "channels")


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
    **reading: Any,
) -> Summary:
    """Tag all the events in some files and folders, and write them to the folder `out` as Parquet.

    `client` is a Dask client, or a scheduler's address. Without one, `workers` processes start on
    this machine, by default one for each core. `config` and `layout` are as for `select`, and any
    other keyword is as for `read_events`. `progress` is called after each task.

    A second call does only what is missing. A damaged file gets an `InputWarning`, and is listed in
    the result's `damaged`.
    """
    require_extra("process", "distributed", "pyarrow")
    from wavetag.season.run import Processing

    settings, note = config_of(config), Notebook()
    picking = Picking(**{key: reading.pop(key) for key in _PICKING if key in reading})
    how = replace(Reading.of(settings, layout), picking=picking, **reading)
    skipped = [Path(path) for path in (how.layout, config) if isinstance(path, str | os.PathLike)]
    is_path = isinstance(how.layout, str | os.PathLike)
    how = replace(how, layout=Path(how.layout).absolute() if is_path else how.read_layout(note))
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    processing = Processing(Path(out), settings, how, note, progress)
    return processing.run(paths, client, workers, slice_events, skipped)
