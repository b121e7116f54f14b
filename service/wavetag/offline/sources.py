"""The way in for every command and function that reads events, whatever holds them."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wavetag.errors import InputError, Notes
from wavetag.files import names, recording
from wavetag.files.blocks import Block
from wavetag.files.grouping import Group, Grouper
from wavetag.files.layouts import open_places, read_layout
from wavetag.files.names import Vocabulary
from wavetag.files.recording import Received
from wavetag.files.sheets import Sheet, file_sheet, frame_sheet
from wavetag.files.tables import Table
from wavetag.files.text import open_binary
from wavetag.site.layout import Layout, Origin
from wavetag.wire.format import unpack

_SNIFFED_PACKETS = 50


@dataclass(frozen=True)
class Reading:
    """How to read. `layout` is a path, a data frame or a `Layout`."""

    layout: Any = None
    frame: str | None = None
    time_unit: str | None = None
    group: Group = "auto"
    columns: Mapping[str, str] | None = None  # a header's own names, to ours or to "ignore"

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
    progress: Callable[[], float] = lambda: 0.0

    def whole_block(self, purpose: str) -> Block:
        """All the events, with their positions."""
        if self.messages is not None:
            raise InputError(f"{self.name} is a recording; {purpose} needs a table")
        block = Block.join(list(self.blocks)).placed(self.layout)
        if block.hits.position_m is None:
            raise no_positions(self.name)
        return block


def no_positions(name: str) -> InputError:
    return InputError(f"{name} holds no positions; give --layout (in Python, layout=)")


def _recorded(name: str, messages: Iterator[Received], how: Reading, note: Notes) -> Source:
    first = list(itertools.islice(messages, _SNIFFED_PACKETS))
    packets = [packet for message in first if (packet := unpack(message.frames[-1]))]
    hits = sum(isinstance(p.get("antenna"), int | float) and "event" not in p for p in packets)
    layout = None if how.layout is None else read_layout(how.layout, how.frame, note)
    return Source(name, (), itertools.chain(first, messages), 2 * hits > len(packets), layout)


@contextlib.contextmanager
def _tabled(
    sheet: Sheet, how: Reading, note: Notes, whole: bool, is_frame: bool
) -> Iterator[Source]:
    for name in set(how.columns or ()) - {column.name for column in sheet.columns}:
        raise sheet.fault(f"there is no column {name!r} to rename")
    with contextlib.ExitStack() as stack:
        places = how.layout
        if not (places is None or isinstance(places, Layout)):
            places = stack.enter_context(open_places(places, how.frame, note))
        table = Table(sheet, places, how.time_unit, how.frame, note)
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
            antenna_names=table.antennas.ids,
            event_names=table.events.ids,
        )


@contextlib.contextmanager
def open_source(given: Any, how: Reading, note: Notes, whole: bool = False) -> Iterator[Source]:
    """From a path or a data frame. A file streams, unless it is wanted `whole`."""
    vocabulary = Vocabulary(names.TABLE, how.columns)
    if not isinstance(given, str | os.PathLike):
        with _tabled(frame_sheet(given, vocabulary, "the table"), how, note, True, True) as source:
            yield source
        return
    path = Path(given)
    with open_binary(path) as file, contextlib.ExitStack() as stack:
        if file.start and recording.MAGIC.startswith(file.start[: len(recording.MAGIC)]):
            source = _recorded(str(path), recording.read(file.stream, path, note), how, note)
        else:
            sheet = file_sheet(file, vocabulary, note)
            source = stack.enter_context(_tabled(sheet, how, note, whole, False))
        source.progress = file.progress
        yield source
