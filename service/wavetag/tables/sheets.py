"""Any table as its header and its stretches of cells, from text, Parquet or data frames."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wavetag.errors import DamagedError, InputError, Notes
from wavetag.extras import require_extra
from wavetag.files.text import Opened, open_binary
from wavetag.frames.columns import columns_of, values_of
from wavetag.tables.cells import Cells
from wavetag.tables.names import IGNORE, Column, Vocabulary
from wavetag.tables.rows import Rows

_BATCH_ROWS = 65_536


class Sheet:
    """Iterate over it once. `columns` is empty for a file without a header."""

    def __init__(
        self, source: str, columns: list[Column], pieces: Iterable[Cells], where: str = ""
    ) -> None:
        self.source, self.columns, self._where = source, columns, where
        self.header_is_comment = False
        self.rows: Rows | None = None  # if it is text
        self._pieces, self._used = iter(pieces), set[int]()
        self.first = next(self._pieces)

    def __iter__(self) -> Iterator[Cells]:
        return itertools.chain([self.first], self._pieces)

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.source}{self._where}: {cause}")

    def all_of(self, *meanings: str) -> list[Column]:
        found = [column for column in self.columns if column.meaning in meanings]
        self.use(*found)
        return found

    def use(self, *columns: Column) -> None:
        self._used.update(column.position for column in columns)

    def find(self, *meanings: str) -> Column | None:
        """The column with the first of these meanings that any has."""
        for meaning in meanings:
            found = [column for column in self.columns if column.meaning == meaning]
            found = [column for column in found if column.is_chosen] or found
            self.use(*found)
            if len(found) > 1:
                raise self.fault(
                    f"columns {found[0].name!r} and {found[1].name!r} say the same thing"
                )
            if found:
                return found[0]
        return None

    def has(self, *meanings: str) -> bool:
        return any(column.meaning in meanings for column in self.columns)

    def lacks(self, what: str) -> InputError:
        names = ", ".join(repr(column.name[:40]) for column in self.columns[:40])
        unknown = ", ".join(repr(c.name[:40]) for c in self.columns[:40] if not c.meaning)
        advice = f"; unknown, and to be renamed: {unknown} (see --column)" if unknown else ""
        return self.fault(f"no column for {what} among {names}{advice}")

    def unused(self) -> list[Column]:
        return [c for c in self.columns if c.position not in self._used and c.meaning != IGNORE]

    def note_unused(self, note: Notes) -> None:
        if names := [column.name[:40] or "(unnamed)" for column in self.unused()]:
            shown = ", ".join(map(repr, names[:20])) + ", ..." * (len(names) > 20)
            note(f"{self.source}: ignoring the column{'s' * (len(names) > 1)} {shown}")


def by_position(position: int) -> Column:
    return Column(position, f"column {position + 1}", None, None)


def _cells(source: str, named: list[tuple[str, Any]], columns: list[Column], start: int) -> Cells:
    content = {}
    has_degrees = any(column.meaning == "latitude" for column in columns)
    for column in (column for column in columns if column.meaning not in (None, IGNORE)):
        try:
            content[column.position] = values_of(named[column.position][1])
        except ValueError as error:
            raise InputError(f"{source}: the column {column.name!r} {error}") from None
    shapes = {values.array.shape for values in content.values()} or {(0,)}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
        raise InputError(f"{source}: its columns must have one length, and one value in each row")
    for column in (
        column for column in columns if column.own or (has_degrees and not column.meaning)
    ):
        with contextlib.suppress(ValueError):  # it may hold numbers, or the hemispheres
            if (values := values_of(named[column.position][1])).array.shape == shape:
                content[column.position] = values
    return Cells(source, np.arange(start, start + shape[0]), content, "row")


def _named_columns(table: Any, source: str) -> list[tuple[str, Any]]:
    named = columns_of(table)
    if named is None:
        raise TypeError(f"{source} must be a path or a data frame, not {type(table).__name__}")
    if "position_m" in (by_name := dict(named)):  # as in a packet
        values = values_of(by_name.pop("position_m"))
        axes = np.reshape(values.array * (values.factor_to("m") or 1.0), (-1, 3)).T
        return [*by_name.items(), *zip(("north_m", "west_m", "up_m"), axes, strict=True)]
    return named


def frame_sheet(table: Any, vocabulary: Vocabulary, source: str, more: Iterable[Any] = ()) -> Sheet:
    """Any `more` tables follow the first, and have its columns."""
    first = _named_columns(table, source)
    names = [name for name, _ in first]
    columns = vocabulary.columns(names)

    def pieces() -> Iterator[Cells]:
        cells = _cells(source, first, columns, 0)
        yield cells
        for other in more:
            by_name = dict(_named_columns(other, source))
            if odd := by_name.keys() ^ set(names):
                raise InputError(f"{source}: only some of its tables have the column {min(odd)!r}")
            named = [(name, by_name[name]) for name in names]
            cells = _cells(source, named, columns, cells.lines[-1] + 1)
            yield cells

    return Sheet(source, columns, pieces())


def _parquet_sheet(file: Opened, vocabulary: Vocabulary) -> Sheet:
    require_extra("a Parquet file", "pyarrow")
    import pyarrow.parquet

    source = str(file.path)
    try:
        stream = file.stream if file.stream.seekable() else pyarrow.py_buffer(file.stream.read())
        parquet = pyarrow.parquet.ParquetFile(stream)
    except (OSError, ValueError) as error:
        raise DamagedError(f"{source}: it is damaged or cut short: {error}") from None
    if not parquet.metadata.num_rows:
        raise InputError(f"{source}: there are no rows of data")
    columns = vocabulary.columns(parquet.schema_arrow.names)

    def pieces() -> Iterator[Cells]:
        start = 0
        try:
            for batch in parquet.iter_batches(_BATCH_ROWS):
                yield _cells(source, _named_columns(batch, source), columns, start)
                start += len(batch)
        except (OSError, pyarrow.ArrowException) as error:
            raise InputError(f"{source}: it is damaged after row {start}: {error}") from None

    return Sheet(source, columns, pieces())


def file_sheet(
    file: Opened, vocabulary: Vocabulary, note: Notes, spares_rows: bool = False
) -> Sheet:
    if file.start.startswith(b"PAR1"):
        return _parquet_sheet(file, vocabulary)
    rows = Rows(file, vocabulary, note, spares_rows)
    where = f", line {rows.header.line}" if rows.header else ""
    sheet = Sheet(str(file.path), vocabulary.columns(rows.names), rows, where)
    sheet.rows = rows
    sheet.header_is_comment = bool(rows.header and rows.header.is_comment)
    return sheet


@contextlib.contextmanager
def open_sheet(path: Path, vocabulary: Vocabulary, note: Notes) -> Iterator[Sheet]:
    with open_binary(path) as file:
        yield file_sheet(file, vocabulary, note)
