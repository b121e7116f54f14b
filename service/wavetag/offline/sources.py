"""The way in for every command and function that reads events, whatever holds them."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wavetag.errors import WARNING, InputError, Notes, listed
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
from wavetag.offline.season_index import INDEX, TAGS
from wavetag.site.layout import Layout, Origin
from wavetag.site.settings import Config
from wavetag.wire.format import HEARTBEAT, TAG_PREFIX, unpack

_SNIFFED_PACKETS = 50
_FOLDER_KINDS, _NEVER_EVENTS = (
    ("ROOT", "dat", "recording", "duplicate log"),
    (".rawroot", ".zip", ".xlsx"),
)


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

    @classmethod
    def of(cls, config: Config, layout: Any = None) -> "Reading":
        array = config.array
        where = array.layout if layout is None else layout
        return cls(where, array.frame, origin=config.site.origin, layout_columns=array.columns)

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
        table = Table(sheet, places, how.time_unit, how.frame, note, how.origin)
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
            antenna_names=table.antennas.ids,
            event_names=table.events.ids,
        )


def _kind(start: bytes) -> str:
    if start and recording.MAGIC.startswith(start[: len(recording.MAGIC)]):
        return "recording"
    if duplicates.START.match(start):
        return "duplicate log"
    return (
        "ROOT"
        if start.startswith(root.MAGIC)
        else "dat"
        if start.startswith(dat.MAGIC)
        else "table"
    )


def kind_of(path: Path) -> str:
    with open_binary(path) as file:
        return _kind(file.start)


def _files_in(folder: Path, note: Notes) -> list[Path]:
    files = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    kinds = {p: "" if p.suffix in _NEVER_EVENTS else kind_of(p) for p in files}
    if not (kind := next((k for k in _FOLDER_KINDS if k in kinds.values()), None)):
        raise InputError(
            f"{folder} holds no ROOT file, .dat file or recording; name a table itself"
        )
    if others := [p for p in files if kinds[p] != kind]:
        suffixes = {p.suffix for p in files if kinds[p] == kind}
        may_be_events = any(kinds[p] in _FOLDER_KINDS or p.suffix in suffixes for p in others)
        said = f"{folder}: not reading {listed(p.name for p in others)}, which are no {kind} files"
        note(WARNING * may_be_events + said)
    return [p for p in files if kinds[p] == kind]


def paths_of(given: Any, note: Notes) -> list[Path]:
    """A folder stands for its ROOT files, or else its .dat files, or else its recordings."""
    paths = map(Path, [given] if isinstance(given, str | os.PathLike) else given)
    return [file for path in paths for file in (_files_in(path, note) if path.is_dir() else [path])]


def season_in(given: Any) -> Path | None:
    """The folder of `wavetag process` that is given, itself or by its `tags`."""
    paths = given if isinstance(given, list | tuple) else [given]
    folders = (Path(path) for path in paths if isinstance(path, str | os.PathLike))
    found = [
        p for f in folders for p in (f, f.parent)[: 1 + (f.name == TAGS)] if (p / INDEX).is_file()
    ]
    if found and len(paths) > 1:
        raise InputError(f"{found[0]} is a processed season; give it alone")
    return found[0] if found else None


class _Series:
    """Files of one kind, opened in turn. The first may be open already: a pipe opens only once."""

    def __init__(self, paths: Sequence[Path], kind: str, first: Opened | None = None) -> None:
        self._paths, self._kind, self._done, self._file = paths, kind, 0, first

    def __iter__(self) -> Iterator[Opened]:
        for self._done, path in enumerate(self._paths):  # noqa: B020
            with contextlib.nullcontext(self._file) if self._file else open_binary(path) as file:
                if _kind(file.start) != self._kind and (file.start or not self._done):
                    raise InputError(f"{path} is no {self._kind} file")
                self._file = file
                yield file
            self._file = None

    def progress(self) -> float:
        return (self._done + (self._file.progress() if self._file else 1.0)) / len(self._paths)


def recorded_messages(files: Iterable[Opened] | list[Path], note: Notes) -> Iterator[Received]:
    series = _Series(files, "recording") if isinstance(files, list) else files
    return (message for file in series for message in recording.read(file.stream, file.path, note))


def _traced(
    name: str, paths: list[Path], series: _Series | None, how: Reading, note: Notes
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
        series = _Series(paths, kind := _kind(file.start), file)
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
        elif len(paths) > 1:
            raise InputError(
                f"{paths[1]}: give one table at a time, and its second file with --layout"
            )
        else:
            source = stack.enter_context(
                _tabled(file_sheet(file, vocabulary, note), how, note, whole, False)
            )
            source.progress = file.progress
        yield source
