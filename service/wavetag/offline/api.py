"""`read_events`, `read_layout` and `select`: the whole trigger from Python."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import Notebook
from wavetag.events.blocks import Block
from wavetag.events.traces import Picking
from wavetag.files.config import load_config
from wavetag.frames.tabular import Tabular
from wavetag.offline.run import OfflineRun
from wavetag.readers.opening import open_source
from wavetag.readers.source import Reading, Source
from wavetag.site.layout import AXES, Layout
from wavetag.site.settings import Config
from wavetag.tables import layouts
from wavetag.tables.cells import Numbering
from wavetag.tables.grouping import Group
from wavetag.tags.container import Tagged, Tags
from wavetag.wire.format import Message, unpack

Settings = Config | Mapping[str, Any] | str | os.PathLike[str] | None


def config_of(config: Settings) -> Config:
    if isinstance(config, Config):
        return config
    return Config.model_validate(config) if isinstance(config, Mapping) else load_config(config)


class Events(Tabular):
    """Events in memory. Its length counts the events, and its columns have a row for each hit.

    `events[3]` is one event, in the form of a packet. `to_pandas`, `to_arrow` and `to_polars` make
    a data frame. A recording has packets and no columns, so find its hits in `select(events).hits`.

    Attributes:
        notes: Sentences that say what was assumed in reading the events.
        truth_deg: For a simulation, each event's true zenith angle and azimuth in degrees.

    Examples:
        >>> import wavetag
        >>> hits = {"event": [1] * 5, "time_ns": [0, -2715, -1567, 2715, 1567], "up_m": [0] * 5}
        >>> hits |= {"north_m": [0, 1000, 0, -1000, 0], "west_m": [0, 0, 1000, 0, -1000]}
        >>> wavetag.read_events(hits)[0]["event"]
        1
    """

    def __init__(self, source: Source, notes: list[str]) -> None:
        self._block = Block.join(list(source.blocks))
        self._messages = None if source.messages is None else list(source.messages)
        self._source = replace(
            source, blocks=[self._block], messages=self._messages, progress=float
        )
        self._columns: dict[str, NDArray[Any]] | None = None
        self.layout, self.notes, self.offsets = source.layout, notes, self._block.offsets
        self.truth_deg = np.reshape(source.truth_deg, (-1, 2)) if len(source.truth_deg) else None

    def __len__(self) -> int:
        return len(self._block if self._messages is None else self._messages)

    def _made(self) -> dict[str, NDArray[Any]]:
        if self._columns is None:
            self._columns = {} if self._messages is not None else self._block.columns()
        return self._columns

    def keys(self) -> list[str]:
        return list(self._made())

    def column(self, name: str) -> NDArray[Any]:
        return self._made()[name]

    def _frame_keys(self) -> list[str]:
        if self._messages is not None:
            raise ValueError("a recording holds packets; its hits are in select(events).hits")
        return self.keys()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return super().__getitem__(key)
        if isinstance(key, int | np.integer):
            return next(iter(self[[key]]))
        rows = np.arange(len(self))[key]
        if self._messages is None:
            truth_deg = () if self.truth_deg is None else self.truth_deg[rows].tolist()
            return Events(
                replace(self._source, blocks=[self._block[rows]], truth_deg=truth_deg), self.notes
            )
        return Events(replace(self._source, messages=[self._messages[i] for i in rows]), self.notes)

    def __iter__(self) -> Iterator[Message]:
        if self._messages is None:
            return self._block.packets()
        return (unpack(message.frames[-1]) or {} for message in self._messages)

    def __repr__(self) -> str:
        count = f"{len(self):,} events, {len(self._block.hits):,} hits"
        count = count if self._messages is None else f"{len(self):,} packets"
        return "\n  ".join([f"Events({count})", *self.notes])

    def source(self, layout: Layout | None) -> Source:
        """With its ids taken to be those of `layout`, if one is given."""
        source, hits = self._source, self._block.hits
        if layout is None:
            return source
        if source.antenna_names and hits.antenna is not None:
            numbering, antenna = Numbering(layout.names), hits.antenna.copy()
            for name, number in source.antenna_names.items():
                antenna[hits.antenna == number] = numbering(name)
            source = replace(
                source, blocks=[replace(self._block, hits=replace(hits, antenna=antenna))]
            )
        return replace(source, layout=layout)


def read_layout(
    source: Any, frame: str | None = None, *, columns: Mapping[str, str] | None = None
) -> Layout:
    """Read the antennas' ids and positions.

    Parameters:
        source: A path, or a table with a row for each antenna.
        frame: "enu" if axes that are not named by the compass are east, north and up.
        columns: A dict from the header's own names to ours, such as {"x_geo": "north_m"}.

    Returns:
        A `Layout`.

    Examples:
        >>> import wavetag
        >>> table = {"id": [1, 2], "east_m": [0, 500], "north_m": [0, 0], "up_m": [10, 12]}
        >>> wavetag.read_layout(table).position_m[1].tolist()
        [0.0, -500.0, 12.0]
    """
    note = Notebook()
    layout = layouts.read_layout(source, Reading(frame=frame).frame, note, renamed=columns)
    return replace(layout, notes=(*layout.notes, *note))


def read_events(
    source: Any,
    layout: Any = None,
    *,
    frame: str | None = None,
    time_unit: str | None = None,
    group: Group = "auto",
    columns: Mapping[str, str] | None = None,
    times: Literal["peaks", "trigger"] = "peaks",
    recipe: Literal["vector", "grand"] = "vector",
    threshold: str | float = "5x",
    channels: Sequence[int] | None = None,
    clean: bool = True,
) -> Events:
    """Read events from any file that the commands read, or from a data frame.

    Parameters:
        source: A path, a list of paths, a folder or a table.
        layout: The antennas, as a path, a table or a `Layout`, if the events have only their ids.
        frame: "enu" if the positions are east, north and up. The default is north, west and up.
        time_unit: The unit of times whose header has none, such as "s" or "5ns".
        group: With "id", all rows of one id are an event. With "run", each stretch of them is.
        columns: A dict from the header's own names to ours, or to "ignore".
        times: For traces, "peaks" takes the peak of the envelope, and "trigger" the trigger time.
        recipe: For traces, "vector" adds the arms' envelopes, and "grand" adds the arms first.
        threshold: For traces, the least peak, as an amplitude or a multiple of the median.
        channels: For traces, the numbers of the arms' channels. By default they are found.
        clean: For traces, False takes them as they were recorded.

    Returns:
        An `Events`.

    Raises:
        ValueError: The input cannot be read. A doubt that could change the answer is only an
            `InputWarning`.

    Examples:
        >>> import wavetag
        >>> hits = {"event": [1] * 5, "time_ns": [0, -2715, -1567, 2715, 1567], "up_m": [0] * 5}
        >>> hits |= {"north_m": [0, 1000, 0, -1000, 0], "west_m": [0, 0, 1000, 0, -1000]}
        >>> len(wavetag.read_events(hits))
        1
    """
    picking = Picking(times, recipe, threshold, channels, clean)
    return _read(source, Reading(layout, frame, time_unit, group, columns, picking, keeps_all=True))


def _read(source: Any, how: Reading) -> Events:
    with open_source(source, replace(how, is_whole=True), note := Notebook()) as opened:
        return Events(opened, note)


def select(events: Any, config: Settings = None, layout: Any = None, *, hits: bool = True) -> Tags:
    """Tag events as the service would: leave out the outliers, apply the cuts, and veto the
    repeats.

    Each call starts with a veto that has seen nothing, so give it a whole run at once.

    Parameters:
        events: The result of `read_events`, a path, or a table with a row for each hit in any
            order. A table needs the columns `event` and `time_ns`, and either `antenna` or all of
            `north_m`, `west_m` and `up_m`. It may also have `amplitude` and `sigma_ns`.
        config: A path, a loaded configuration, or a dict such as {"cuts": {"min_antennas": 6}}.
        layout: The antennas, as a path, a table or a `Layout`. It overrides the events' own layout,
            which overrides the configuration's.
        hits: With False, the result has no `hits`, which saves time and memory.

    Returns:
        A `Tags`, with a row for each event. Its main columns are `event`, `accept`, `reasons`,
        `zenith_deg`, `azimuth_deg`, `error_deg` and `score`.

    Examples:
        >>> import wavetag
        >>> hits = {"event": [1] * 5, "time_ns": [0, -2715, -1567, 2715, 1567], "up_m": [0] * 5}
        >>> hits |= {"north_m": [0, 1000, 0, -1000, 0], "west_m": [0, 0, 1000, 0, -1000]}
        >>> tag = wavetag.select(hits)[0]
        >>> tag.accept, round(tag.zenith_deg), round(tag.azimuth_deg)
        (True, 70, 30)
    """
    config, note = config_of(config), Notebook()
    if not isinstance(events, Events):
        events, layout = _read(events, Reading.of(config, layout)), None
    elif layout is None and events.layout is None and AXES[0] not in events:
        layout = config.array.layout
    note.extend(events.notes)
    source = events.source(None if layout is None else Reading.of(config, layout).read_layout(note))
    run = OfflineRun(source, config, note, hits)
    return Tags(Tagged.join(list(run)), replace(run.context, notes=note))
