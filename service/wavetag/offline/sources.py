"""The way in for every command and function that reads events, whatever holds them."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wavetag.errors import WARNING, InputError, Notes
from wavetag.files import names, recording
from wavetag.files.blocks import Block
from wavetag.files.grouping import Group, Grouper
from wavetag.files.layouts import open_places, read_layout
from wavetag.files.names import Vocabulary
from wavetag.files.recording import Received
from wavetag.files.sheets import Sheet, file_sheet, frame_sheet
from wavetag.files.tables import Table
from wavetag.files.text import Opened, open_binary
from wavetag.grand import dat, duplicates, root
from wavetag.grand.pulses import Picker
from wavetag.grand.traces import Picking
from wavetag.offline.paths import Series, kind_by_start, paths_of, season_in
from wavetag.site.layout import Layout, Origin
from wavetag.site.settings import Config
from wavetag.wire.format import HEARTBEAT, TAG_PREFIX, unpack

_SNIFFED_PACKETS = 50


@dataclass(frozen=True)
class Reading:
    """How to read. `layout` is a path, a data frame or a `Layout`."""

    layout: Any = None
    frame: str | None = None
    time_unit: str | None = None
    group: Group = "auto"
    columns: Mapping[str, str] | None = None  # a header's own names, to ours or to "ignore"
    picking: Picking = field(default_factory=Picking)  # for files with traces
    origin: Origin | None = None  # for positions in degrees
    layout_columns: Mapping[str, str] = field(default_factory=dict)  # as `columns`, but optional
    takes_tags: bool = False  # an archive of tags will do too
    amplitude_unit: str | None = None  # that the settings expect

    @classmethod
    def of(cls, config: Config, layout: Any = None) -> "Reading":
        array = config.array
        where = array.layout if layout is None else layout
        return cls(
            where,
            array.frame,
            origin=config.site.origin,
            layout_columns=array.columns,
            amplitude_unit=config.energy.amplitude_unit,
        )

    def read_layout(self, note: Notes) -> Layout | None:
        if self.layout is None:
            return None
        renamed = {**self.layout_columns, **(self.columns or {})}
        return read_layout(self.layout, self.frame, note, self.origin, renamed)

    def __post_init__(self) -> None:
        if self.frame not in (None, "nwu", "enu"):
            raise InputError(f"frame must be nwu or enu, not {self.frame!r}")


@dataclass
class Source:
    """Events as columns, or a recording's packets."""

    name: str
    blocks: Iterable[Block] = ()
    messages: Iterable[Received] | None = None
    holds_hits: bool = False  # the packets are single antennas'
    layout: Layout | None = None  # that the ids refer to
    origin: Origin | None = None  # of positions that were global
    antenna_names: Mapping[str, int] = field(default_factory=dict)
    event_names: Mapping[str, int] = field(default_factory=dict)
    fix: Origin | None = None  # where a GPS receiver says that it stands
    clock: str | None = None  # the time scale, if the file says
    amplitude_unit: str | None = None  # likewise
    is_simulated: bool = False
    is_reordered: bool = False  # the packets were put in order of time, so their seq shows no loss
    holds_tags: bool = False  # the messages are a service's tags and heartbeats
    season: Path | None = None  # or else the tags are in this folder of `wavetag process`
    truth_deg: Sequence[tuple[float, float]] = ()  # of the events read so far, if the file has it
    progress: Callable[[], float] = float  # the share that has been read

    def whole_block(self, purpose: str) -> Block:
        """All the events, with their positions, and amplitudes over the layout's gains."""
        if self.messages is not None:
            raise InputError(f"{self.name} is a recording; {purpose} needs a table")
        block = Block.join(list(self.blocks))
        if (hits := block.hits).position_m is None and hits.amplitude is not None and self.layout:
            gain = self.layout.gain[self.layout.rows_of(np.asarray(hits.antenna))]
            block = replace(block, hits=replace(hits, amplitude=hits.amplitude / gain))
        block = block.placed(self.layout)
        if block.hits.position_m is None:
            raise no_positions(self.name)
        return block


def no_positions(name: str) -> InputError:
    return InputError(f"{name} holds no positions; give --layout (in Python, layout=)")


def _recorded(name: str, messages: Iterator[Received], how: Reading, note: Notes) -> Source:
    first = list(itertools.islice(messages, _SNIFFED_PACKETS))
    if first and all(m.frames[0].startswith((TAG_PREFIX, HEARTBEAT)) for m in first):
        if not how.takes_tags:
            raise InputError(f"{name} is an archive of tags; read it with wavetag.read_tags")
        return Source(name, (), itertools.chain(first, messages), holds_tags=True)
    packets = [packet for message in first if (packet := unpack(message.frames[-1]))]
    hits = sum(isinstance(p.get("antenna"), int | float) and "event" not in p for p in packets)
    layout = how.read_layout(note)
    return Source(name, (), itertools.chain(first, messages), 2 * hits > len(packets), layout)


@contextlib.contextmanager
def _tabled(
    sheet: Sheet, how: Reading, note: Notes, whole: bool, is_frame: bool
) -> Iterator[Source]:
    names_found = {column.name.casefold() for column in sheet.columns}
    # The layout is spared what is plainly meant for the table, such as id=event.
    of_layouts = Vocabulary(names.LAYOUT, how.columns).columns(how.columns or ())
    renamed = dict(how.layout_columns) | {
        c.name: (how.columns or {})[c.name]
        for c in of_layouts
        if c.name.casefold() not in names_found or c.meaning not in (None, names.IGNORE)
    }
    with contextlib.ExitStack() as stack:
        places = how.layout
        if not (places is None or isinstance(places, Layout)):
            places = stack.enter_context(open_places(places, how.frame, note, how.origin, renamed))
            names_found |= {name.casefold() for name in places.names}
        for name in how.columns or ():
            if name.casefold() not in names_found:
                raise sheet.fault(f"there is no column {name!r} to rename")
        table = Table(sheet, places, how.time_unit, how.frame, note, how.origin, how.amplitude_unit)
        grouper = Grouper(sheet.source, how.group, table.layout, note)
        blocks = (
            iter([grouper.whole(grouper.gather(table), is_frame)])
            if whole
            else grouper.stream(table)
        )
        first = next(blocks)
        table.check_unit(first, table.layout)
        if named := table.events.ids:
            name, number = next(iter(named.items()))
            note(f"{sheet.source}: in tags the events have numbers: {name[:40]!r} is {number}, ...")
        yield Source(
            sheet.source,
            itertools.chain([first], blocks),
            layout=table.layout,
            origin=table.origin,
            clock=table.clock,
            amplitude_unit=table.amplitude_unit,
            antenna_names=table.antennas.ids,
            event_names=table.events.ids,
        )


def _table_in(
    file: Opened, how: Reading, note: Notes, whole: bool
) -> AbstractContextManager[Source]:
    sheet = file_sheet(file, Vocabulary(names.TABLE, how.columns), note, spares_rows=True)
    return _tabled(sheet, how, note, whole, False)


def _with_more_tables(
    first: Source,
    paths: list[Path],
    files: Iterable[Opened],
    how: Reading,
    note: Notes,
    whole: bool,
) -> Source:
    """The tables in a row. All are looked at first, so that a stranger among them wastes no run."""
    how = replace(how, origin=first.origin or how.origin)
    events, antennas = dict(first.event_names), dict(first.antenna_names)

    def traits(source: Source) -> tuple[object, ...]:
        layout = source.layout and source.layout.digest()
        return source.clock, source.origin, source.amplitude_unit, layout

    for path in paths[1:]:
        try:
            with open_binary(path) as file, _table_in(file, how, lambda _: None, False) as other:
                if traits(other) != traits(first):
                    raise InputError(f"{path} differs in its time scale, positions or amplitudes")
        except InputError as error:
            advice = "Tables in a row must be alike; give a table's second file with --layout"
            raise InputError(f"{error}. {advice}") from None

    def blocks() -> Iterator[Block]:
        for count, file in enumerate(files):
            with (
                _table_in(file, how, note, whole) if count else contextlib.nullcontext(first) as own
            ):
                for block in own.blocks:
                    events.update(own.event_names)
                    antennas.update(own.antenna_names)
                    yield block

    return replace(first, blocks=blocks(), event_names=events, antenna_names=antennas)


def recorded_messages(files: Iterable[Opened] | list[Path], note: Notes) -> Iterator[Received]:
    series = Series(files, "recording") if isinstance(files, list) else files
    return (message for file in series for message in recording.read(file.stream, file.path, note))


def _traced(
    name: str, paths: list[Path], series: Series | None, how: Reading, note: Notes
) -> Source:
    """ROOT files, or with a `series`, the DAQ's own."""
    layout = how.read_layout(note)
    if series:
        source, kind = Source(name, layout=layout, progress=series.progress), "DAQ"
        events, source.amplitude_unit = (
            dat.events_of(dat.in_series(series, how.picking, note)),
            "ADC",
        )
    else:
        files = root.RootFiles(paths, how.picking, note)
        source = Source(
            name,
            amplitude_unit=root.AMPLITUDE_UNITS[files.tree],
            is_simulated=not files.is_real,
            truth_deg=files.truth_deg,
            progress=lambda: files.progress,
        )
        source.layout, events, paths = (
            layout if files.is_real else None,
            files.events(),
            files.paths,
        )
        kind = f"{'real' if files.is_real else 'simulated'} {files.tree}"
    uses_gps = layout is None and not source.is_simulated
    where = (
        "the simulation's own"
        if source.is_simulated
        else "the layout's"
        if layout
        else "the receivers'"
    )
    more = f" and {len(paths) - 1} more" * (len(paths) > 1)
    note(f"{paths[0]}{more}: {kind} events, with {where} positions; {how.picking.describe()}")
    if source.is_simulated:
        note(f"{name}: simulated events have no true clock, so the veto on repeats is off")
    if uses_gps:
        note(
            f"{WARNING}{name}: without --layout the positions are the units' GPS fixes, good to "
            "a few metres at best. A real run's own table of positions is stale, and is not used"
        )
    picker = Picker(
        name, how.picking, note, "own" if source.is_simulated else "gps" if uses_gps else "layout"
    )
    blocks = picker.blocks(events)
    first = next(blocks)
    if uses_gps and len(first.hits) and picker.origin is None:
        raise no_positions(name)
    source.fix = None if source.is_simulated else next(iter(picker.fixes.values()), None)
    source.blocks, source.origin = itertools.chain([first], blocks), picker.origin
    return source


@contextlib.contextmanager
def open_source(given: Any, how: Reading, note: Notes, whole: bool = False) -> Iterator[Source]:
    """From a data frame, a path, or several in a row. Files stream, unless they are wanted
    `whole`."""
    if folder := season_in(given):
        if not how.takes_tags:
            raise InputError(f"{folder} holds tags; give it to candidates, explain or read_tags")
        yield Source(str(folder), holds_tags=True, season=folder)
        return
    vocabulary, paths = Vocabulary(names.TABLE, how.columns), list[Path]()
    if isinstance(given, str | os.PathLike | list | tuple) and not (paths := paths_of(given, note)):
        raise InputError("no file is given")
    if not paths:
        with _tabled(frame_sheet(given, vocabulary, "the table"), how, note, True, True) as source:
            yield source
        return
    name = str(given if isinstance(given, str | os.PathLike) else given[0])
    with open_binary(paths[0]) as file, contextlib.ExitStack() as stack:
        series = Series(paths, kind := kind_by_start(file.start), file)
        if kind == "recording":
            source = _recorded(name, recorded_messages(series, note), how, note)
            source.progress = series.progress
        elif kind == "duplicate log":
            if not (layout := how.read_layout(note)):
                raise no_positions(name)
            note(f"{name}: the DAQ's log of duplicates; its events are numbered from 1")
            picker = Picker(name, duplicates.PICKING, note, "layout")
            blocks = picker.blocks(duplicates.events_in(series, note))
            source = Source(name, blocks, layout=layout, progress=series.progress)
        elif kind != "table":
            source = _traced(name, paths, series if kind == "dat" else None, how, note)
        else:
            source = stack.enter_context(_table_in(file, how, note, whole))
            source.progress = series.progress
            if len(paths) > 1:
                source = _with_more_tables(source, paths, series, how, note, whole)
        yield source
