"""Tables as events: a sheet of cells, the shape of its columns, its hits, and their events."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

from wavetag.errors import InputError, Notes
from wavetag.events.blocks import Block
from wavetag.events.traces import Picking
from wavetag.readers.reader import Reader, Series
from wavetag.readers.source import Reading, Source
from wavetag.site.layout import Layout
from wavetag.tables import names
from wavetag.tables.grouping import Grouper
from wavetag.tables.hits import Table
from wavetag.tables.layouts import Places, open_places
from wavetag.tables.names import Vocabulary
from wavetag.tables.shape import shape_of
from wavetag.tables.sheets import Sheet, file_sheet


@contextlib.contextmanager
def _places(sheet: Sheet, how: Reading, note: Notes) -> Iterator[Places | Layout | None]:
    """The layout. It is spared a renaming that is plainly meant for the table, such as id=event."""
    found = {column.name.casefold() for column in sheet.columns}
    chosen = how.columns or {}
    renamed = dict(how.layout_columns)
    for column in Vocabulary(names.LAYOUT, chosen).columns(chosen):
        if column.name.casefold() not in found or column.meaning not in (None, names.IGNORE):
            renamed[column.name] = chosen[column.name]
    with contextlib.ExitStack() as stack:
        places = how.layout
        if not (places is None or isinstance(places, Layout)):
            places = stack.enter_context(open_places(places, how.frame, note, how.origin, renamed))
            found |= {name.casefold() for name in places.names}
        for name in chosen:
            if name.casefold() not in found:
                raise sheet.fault(f"there is no column {name!r} to rename")
        yield places


@contextlib.contextmanager
def events_in(sheet: Sheet, how: Reading, note: Notes, is_frame: bool = False) -> Iterator[Source]:
    with _places(sheet, how, note) as places:
        shape = shape_of(sheet, how.time_unit, how.frame, how.origin, how.amplitude_unit, note)
        table = Table(sheet, shape, places, note)
        grouper = Grouper(sheet.source, how.group, table.layout, note)
        if how.is_whole or is_frame:
            blocks = iter([grouper.whole(grouper.gather(table), is_frame)])
        else:
            blocks = grouper.stream(table)
        first = next(blocks)
        table.check_unit(first, table.layout)
        if named := table.events.ids:
            name, number = next(iter(named.items()))
            note(f"{sheet.source}: in tags the events have numbers: {name[:40]!r} is {number}, ...")
        yield Source(
            sheet.source,
            itertools.chain([first], blocks),
            layout=table.layout and replace(table.layout, clock=shape.clock or how.clock),
            origin=table.origin,
            clock=shape.clock,
            amplitude_unit=shape.amplitude_unit,
            antenna_names=table.antennas.ids,
            event_names=table.events.ids,
        )


def _traits(source: Source) -> tuple[object, ...]:
    layout = source.layout and source.layout.digest()
    return source.clock, source.origin, source.amplitude_unit, layout


class TableReader(Reader):
    """Text or Parquet. Any file that no other reader knows is taken for one."""

    name = "table"
    order = 100
    suffix = ".parquet"
    reads_layout = True
    splits_events = True

    def starts(self, start: bytes) -> bool:
        return True

    def options(self, how: Reading) -> object:
        return replace(how, picking=Picking(), expects_hits=False)

    @contextlib.contextmanager
    def sheet(self, files: Series, index: int, how: Reading, note: Notes) -> Iterator[Sheet]:
        with files.open(index) as file:
            yield file_sheet(file, how.vocabulary(), note, spares_rows=True)

    @contextlib.contextmanager
    def _one(self, files: Series, index: int, how: Reading, note: Notes) -> Iterator[Source]:
        with self.sheet(files, index, how, note) as sheet, events_in(sheet, how, note) as source:
            yield source

    def _require_alike(self, first: Source, files: Series, how: Reading) -> None:
        """Before any is tagged, so that a stranger among them wastes no run."""
        glance = replace(how, is_whole=False)
        for path in files.paths[1:]:
            try:
                with self._one(Series(self, [path]), 0, glance, lambda _: None) as other:
                    if _traits(other) != _traits(first):
                        raise InputError(
                            f"{path} differs in its time scale, positions or amplitudes"
                        )
            except InputError as error:
                advice = "Tables in a row must be alike; give a table's second file with --layout"
                raise InputError(f"{error}. {advice}") from None

    @contextlib.contextmanager
    def open(self, files: Series, how: Reading, note: Notes) -> Iterator[Source]:
        events = dict[str, int]()
        antennas = dict[str, int]()

        def blocks_of(source: Source) -> Iterator[Block]:
            for block in source.blocks:
                events.update(source.event_names)
                antennas.update(source.antenna_names)
                yield block

        def blocks() -> Iterator[Block]:
            yield from blocks_of(first)
            for index in range(1, len(files.paths)):
                with self._one(files, index, how, note) as source:
                    yield from blocks_of(source)

        with self._one(files, 0, how, note) as first:
            how = replace(how, origin=first.origin or how.origin)
            self._require_alike(first, files, how)
            events.update(first.event_names)
            antennas.update(first.antenna_names)
            named = replace(first, event_names=events, antenna_names=antennas)
            yield replace(named, blocks=blocks(), progress=files.progress)
