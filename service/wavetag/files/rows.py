"""Rows of fields from a text table, however a person or a spreadsheet saved it."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TypeAlias, TypeVar

from wavetag.errors import InputError

Row: TypeAlias = tuple[int, list[str]]  # the line's number, and its fields
Columns: TypeAlias = Mapping[str, str]  # from a name that a header may use, to what it means

T = TypeVar("T")

_SNIFFED_LINES = 300
_COMMENT = re.compile(r'"?(#|//|%)')
_NUMBER = re.compile(r"[-+]?([\d.,]*\d\.?)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_SWAP = str.maketrans(",.", ".,")


def _split(text: str, delimiter: str | None) -> list[str]:
    if "#" in text:
        text = re.sub(r'(^|\s)#[^"]*$', "", text)
    if delimiter is None:
        return text.replace('"', "").split()
    if '"' in text:
        fields = next(csv.reader([text[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    else:
        fields = text.split(delimiter)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _numbers_in(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _delimiter(texts: list[str]) -> str | None:
    """The one that finds most numbers; None for white space. A decimal comma finds fewer."""

    def numbers_found(delimiter: str | None) -> int:
        rows = (_split(text, delimiter) for text in texts)
        return sum(_numbers_in(fields) for fields in rows if len(fields) >= 3)

    best = max((";", "\t", None, ","), key=numbers_found)
    return best if numbers_found(best) else None


def _name(field: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", field.lower().replace("µ", "u").replace("μ", "u")).strip("_")


class Sheet:
    """A table's rows, and its header if any. Comments, blank rows and titles are passed over.

    `header` maps each meaning in `columns` to its position and to the name that the file used.
    """

    def __init__(self, lines: Iterable[str], path: Path, columns: Columns) -> None:
        self.path = path
        self.header: dict[str, tuple[int, str]] = {}
        self.other_columns: list[str] = []
        self._header_fields: list[str] = []
        self._lines = ((n, text) for n, text in enumerate(lines, 1) if text.strip(' \t,;"'))
        start: list[tuple[int, str]] = []
        texts: list[str] = []
        for line, text in self._lines:
            start.append((line, text))
            if not _COMMENT.match(text.lstrip()):
                texts.append(text)
            if len(texts) == _SNIFFED_LINES:
                break
        self._delimiter = _delimiter(texts)
        self._start = start[self._find_data(start, columns) :]
        cells = [cell for _, text in self._start for cell in _split(text, self._delimiter)]
        commas = [cell for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
        certain = self._delimiter == ";" or not all(map(_THOUSANDS.fullmatch, commas))
        self._decimal_comma = bool(commas) and certain

    def _find_data(self, start: list[tuple[int, str]], columns: Columns) -> int:
        above: list[tuple[int, list[str], bool]] = []
        for index, (line, text) in enumerate(start):
            comment = _COMMENT.match(text.lstrip())
            text = text.lstrip()[comment.end() :] if comment else text
            fields = _split(text, self._delimiter)
            named = any(self._meanings(earlier, columns) for _, earlier, _ in above[-1:])
            enough = _numbers_in(fields) >= (2 if named else max(2, len(fields) / 2))
            if not comment and len(fields) >= 3 and enough and (named or _numbers_in(fields[:2])):
                self._read_header(above, len(fields), columns)
                return index
            if not comment or not named or self._meanings(fields, columns):
                above.append((line, fields, bool(comment)))
        if above and not above[-1][2] and _numbers_in(re.split(r"[\s,;]+", " ".join(above[-1][1]))):
            raise self.fault(above[-1][0], "expected three or more columns of numbers by this line")
        raise InputError(f"{self.path}: there are no rows of data")

    def _meanings(self, fields: list[str], columns: Columns) -> list[str | None]:
        """What each field means, or nothing unless this is a header."""
        meanings = [columns.get(_name(field)) for field in fields]
        known = sum(meaning is not None for meaning in meanings)
        return meanings if known >= 2 and not _numbers_in(fields) else []

    def _read_header(
        self, above: list[tuple[int, list[str], bool]], width: int, columns: Columns
    ) -> None:
        plain = [entry for entry in above if not entry[2]]
        for line, fields, comment in (*reversed(plain), *above[-1:]):
            meanings = self._meanings(fields, columns)
            # A comment is a header only if it names every column: else it is prose.
            if meanings and not (comment and (len(fields) != width or None in meanings)):
                for position, (field, meaning) in enumerate(zip(fields, meanings, strict=True)):
                    if meaning in self.header:
                        first = self.header[meaning][1]
                        raise self.fault(
                            line, f"columns {first!r} and {field!r} say the same thing"
                        )
                    if meaning:
                        self.header[meaning] = position, _name(field)
                    elif field:
                        self.other_columns.append(field)
                self._header_fields, self.header_line = fields, line
                self.header_is_comment = comment
                return
        if plain and len(plain[-1][1]) == width and all(plain[-1][1]):
            line, fields, _ = plain[-1]
            if _numbers_in(fields[:1]) or self._delimiter is not None:
                known = ", ".join(dict.fromkeys(columns.values()))
                raise self.fault(
                    line, f"this is neither numbers nor a header with names of {known}"
                )

    def __iter__(self) -> Iterator[Row]:
        delimiter, header = self._delimiter, self._header_fields
        for line, text in itertools.chain(self._start, self._lines):
            if not text[0].isdigit() and _COMMENT.match(text.lstrip()):
                continue
            fields = _split(text, delimiter)
            if header and fields == header:  # files joined end to end repeat it
                continue
            if header and len(fields) > len(header):
                raise self.fault(line, f"{len(fields)} fields, but the header names {len(header)}")
            if self._decimal_comma:  # swapped, so that a stray point fails to parse
                fields = [field.translate(_SWAP) for field in fields]
            yield line, fields

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    def position_of(self, meaning: str) -> int | None:
        return self.header[meaning][0] if meaning in self.header else None

    def require(self, *meanings: str) -> None:
        if missing := [meaning for meaning in meanings if meaning not in self.header]:
            found = ", ".join(map(repr, self._header_fields))
            raise self.fault(self.header_line, f"no column for {', '.join(missing)} among {found}")

    def cell(self, row: Row, position: int, what: str, parse: Callable[[str], T]) -> T:
        line, fields = row
        try:
            return parse(fields[position])
        except IndexError:
            raise self.fault(line, f"the {what} is missing from column {position + 1}") from None
        except (ValueError, ArithmeticError) as error:
            text = fields[position].translate(_SWAP) if self._decimal_comma else fields[position]
            cause = str(error) if isinstance(error, CellError) else "is not a number"
            if "," in fields[position]:
                cause += "; use one decimal mark throughout, and no thousands separator"
            raise self.fault(line, f"the {what} {text[:40]!r} {cause}") from None


class CellError(ValueError):
    """Its text completes the sentence: the <column> <value> ..."""


def finite(text: str) -> float:
    value = float(text)
    if value - value != 0.0:
        raise CellError("is not finite")
    return value


def whole(text: str) -> int:
    """An integer, also as 12.0 or 1.2e+01, unless the exponent hides lost digits."""
    try:
        value = int(text)
    except ValueError:
        try:
            number = Decimal(text)
        except InvalidOperation:
            raise CellError("is not a whole number") from None
        if not number.is_finite() or number != number.to_integral_value():
            raise CellError("is not a whole number") from None
        if int(number.as_tuple().exponent) > 0:
            raise CellError("has lost digits; save the column as whole numbers") from None
        value = int(number)
    if not -(2**63) <= value < 2**63:
        raise CellError("does not fit in 64 bits")
    return value
