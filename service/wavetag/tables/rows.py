"""The header and the rows of a text table, however a person or a spreadsheet saved it."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wavetag.errors import WARNING, Damage, InputError, Notes
from wavetag.files.text import Opened, in_stretches, read_pieces
from wavetag.tables.cells import NAN, SWAP_MARKS, Cells
from wavetag.tables.mending import is_cut, without_zeros
from wavetag.tables.names import UNITS, Vocabulary, words_of
from wavetag.tables.plain import LazyTexts, parse_plain

MAX_COLUMNS = 1000
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 300, 20_000
_COMMENT = re.compile(r'\s*"?(#+|//|%|```)')
_NUMBER = re.compile(rf"[-+]?([\d.,]*\d\.?)([eE][-+]?\d+)?|[-+]?inf|{NAN}", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_PROSE = {"the", "of", "in", "and", "for", "from", "with", "by", "on", "is", "are", "to", "as"}
_CHANGES_THE_ANSWER = {"east", "easting", "enu", "lat", "latitude", "km", "cm", "ns", "us"}


class Line(NamedTuple):
    line: int
    text: str  # without the comment's mark
    is_comment: bool


def _split(text: str, delimiter: str | None) -> list[str]:
    if "#" in text:
        text = re.sub(r'(^|\s)#[^"]*$', "", text)
    if delimiter is None:
        return text.replace('"', "").split(None, MAX_COLUMNS)
    if '"' in text:
        fields = next(csv.reader([text[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    else:
        fields = text.split(delimiter, MAX_COLUMNS)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _names(line: Line, delimiter: str | None) -> list[str]:
    """A header's names. A unit in brackets stays with its name, and a comment may differ from the
    rows in what parts them."""
    text = re.sub(r"^\s*(columns?|fields|format)\s*:", "", line.text, flags=re.IGNORECASE)
    text = re.sub(r'\s#\s[^"]*$', "", text)
    if line.is_comment or delimiter is None:
        delimiter = next((mark for mark in (";", "\t", ",") if mark in text.strip()), None)
    if delimiter is None:
        return [n.strip('"') for n in re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', text)]
    return _split(text.replace("#", " "), delimiter)


def _records(piece: str, first: int, delimiter: str | None) -> Iterator[tuple[int, str]]:
    """Each line with its number. Those that a quoted cell spans are one."""
    if not delimiter or '"' not in piece:
        yield from enumerate(piece.split("\n"), first)
        return
    mark = re.escape(delimiter)
    cell = rf' *"(?:[^"]|"")*+" *(?={mark}|\n)|[^{mark}\n]*'
    for match in re.finditer(rf"(?:#[^\n]*|(?:{cell})(?:{mark}(?:{cell}))*+)\n", piece):
        yield first, match[0][:-1].replace("\n", " ")
        first += match[0].count("\n")


def _numbers_in(fields: list[str]) -> int:
    return sum(len(field) < 100 and bool(_NUMBER.fullmatch(field)) for field in fields)


def _delimiter(texts: list[str], vocabulary: Vocabulary) -> str | None:
    """The one that finds most numbers; None for white space. A decimal comma finds fewer."""

    def found(delimiter: str | None) -> tuple[bool, int]:
        rows = [fields for text in texts if len(fields := _split(text, delimiter)) >= 2]
        named = any(vocabulary.known(fields) >= 2 for fields in rows[:10])
        return named and len(rows) > 1, sum(_numbers_in(f) for f in rows if len(f) >= 3 or named)

    scores = {delimiter: found(delimiter) for delimiter in (";", "\t", None, ",")}
    best = max(scores, key=lambda delimiter: scores[delimiter][::-1])
    # A header that only a mark explains outranks the numbers that a decimal comma adds.
    best = next((mark for mark in (";", "\t") if scores[mark][0] and scores[mark][1]), best)
    return best if scores[best][1] else None


class Rows:
    """Comments, blank rows and titles are passed over, and `names` is empty without a header.

    If it `spares_rows`, as a table of events does, a damaged line costs only itself.
    """

    def __init__(
        self, file: Opened, vocabulary: Vocabulary, note: Notes, spares_rows: bool = False
    ) -> None:
        self._path, self._vocabulary, self._note = file.path, vocabulary, note
        self.header: Line | None = None
        self.names: list[str] = []
        self._pieces, self._start = read_pieces(file), list[tuple[int, str]]()
        self._spares_rows, self.ends_within_line = spares_rows, False
        if spares_rows:
            self._pieces = without_zeros(self._pieces, file.path, note)
        lines = list(self._first_lines())
        texts = [line.text for line in lines if not line.is_comment]
        self._delimiter = _delimiter(texts, vocabulary)
        first = self._find_data(lines)
        data = [_split(line.text, self._delimiter) for line in lines[first:] if not line.is_comment]
        self._data_line, self._width = lines[first].line, len(data[0])
        self._find_header(lines[:first], max(map(len, data)))
        if len(self.names) > MAX_COLUMNS:
            raise self._fault(self._data_line, f"a table may have at most {MAX_COLUMNS:,} columns")
        commas = [cell for row in data for cell in row if "," in cell and _numbers_in([cell])]
        certain = self._delimiter == ";" or not all(map(_THOUSANDS.fullmatch, commas))
        self._decimal_comma = bool(commas) and certain
        if self._delimiter == ";" and not commas:
            self._refuse_points_for_thousands(data)

    def _refuse_points_for_thousands(self, data: list[list[str]]) -> None:
        """Where semicolons are the custom, 5.523 beside a bare 20 is likely five thousand."""
        for cells in itertools.zip_longest(*data, fillvalue=""):
            dotted = [cell for cell in cells if "." in cell]
            grouped = all(_THOUSANDS.fullmatch(cell.translate(SWAP_MARKS)) for cell in dotted)
            if dotted and grouped and any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in cells):
                raise InputError(
                    f"{self._path}: is the point in {dotted[0]!r} a decimal mark or a thousands "
                    "separator? Save the file without separators, or with commas between fields"
                )

    def _fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {cause}")

    def _first_lines(self) -> Iterator[Line]:
        plain = 0
        for first, piece in itertools.islice(self._pieces, 4):
            self._start.append((first, piece))
            for line, text in enumerate(piece.split("\n"), first):
                if text.strip(' \t,;"'):
                    mark = _COMMENT.match(text)
                    text = text[mark.end() if mark else 0 : _SNIFFED_CHARACTERS]
                    yield Line(line, text, bool(mark))
                    plain += not mark
                    if plain == _SNIFFED_LINES:
                        return

    def _is_named(self, line: Line) -> bool:
        names = _names(line, self._delimiter)
        return self._vocabulary.known(names) >= 2 and not _numbers_in(names)

    def _find_data(self, lines: list[Line]) -> int:
        named = False
        for index, line in enumerate(lines):
            fields = _split(line.text, self._delimiter)
            numbers, wide = _numbers_in(fields), len(fields) >= 3
            plain = wide and numbers >= max(2, len(fields) / 2) and _numbers_in(fields[:2])
            if not line.is_comment and (
                plain or (named and len(fields) >= 2 and re.search(r"\d", line.text))
            ):
                return index
            named = self._is_named(line) or (named and (line.is_comment or self._is_units(line)))
        last = lines[-1] if lines else None
        if last and not last.is_comment and _numbers_in(re.split(r"[\s,;]+", last.text)):
            raise self._fault(last.line, "expected three or more columns of numbers by this line")
        raise InputError(f"{self._path}: there are no rows of data")

    def _is_units(self, line: Line) -> bool:
        """Such as "-, ns, m", or dashes alone."""
        words = words_of(line.text)
        known = sum(word in UNITS for word in words)
        is_rule = not words and not line.is_comment
        return is_rule or (2 * known > len(words) and not any(word.isdigit() for word in words))

    def _find_header(self, above: list[Line], width: int) -> None:
        units = above.pop() if len(above) > 1 and self._is_units(above[-1]) else None
        plain = [line for line in above if not line.is_comment]
        for line in (*reversed(plain), *reversed(above[-20:])):
            names = _names(line, self._delimiter)
            known, fits = self._vocabulary.known(names), len(names) in (width, self._width)
            listed = fits and not _numbers_in(names) and not _PROSE & set(words_of(line.text))
            if (self._is_named(line) and not line.is_comment) or (listed and known):
                self.header, self.names = line, names
                break
            last = line is above[-1] and not line.is_comment and fits and all(names)
            if last and (listed or self._delimiter or _numbers_in(names[:1])):
                raise self._fault(
                    line.line,
                    f"this is neither numbers nor a header with known names: {line.text[:80]!r}. "
                    "Rename the columns, or put # before a title",
                )
        if units and self.header:
            self._add_units(units)
        self._announce([line for line in (*above, units) if line and line is not self.header])

    def _add_units(self, line: Line) -> None:
        units = _names(line, self._delimiter)
        if len(units) > len(self.names) or (len(units) < len(self.names) and not self._delimiter):
            raise self._fault(line.line, "these units do not line up with the header's names")
        for position, unit in enumerate(units):
            stated = {UNITS[word] for word in words_of(unit) if word in UNITS}
            words = words_of(self.names[position])
            own = UNITS.get(words[-1]) if words[1:] else None
            if own and stated - {own}:
                name = self.names[position][:40]
                raise self._fault(
                    line.line, f"the unit {unit[:40]!r} contradicts the name {name!r}"
                )
            self.names[position] += f" {unit}" * bool(stated and not own)

    def _announce(self, skipped: list[Line]) -> None:
        skipped = [line for line in skipped if not (self.header and self._is_units(line))]
        grave = [line for line in skipped if _CHANGES_THE_ANSWER & set(words_of(line.text))]
        if grave and not self.header:
            self._note(
                f"{WARNING}{self._path}, line {grave[-1].line}: {grave[-1].text.strip()[:80]!r} "
                "does not name each column, so any axes or units in it are not applied"
            )
        elif skipped:
            text = skipped[-1].text.strip()
            shown = f"line {skipped[-1].line}, {text[:60] + '...' * (len(text) > 60)!r}"
            more = f", and {len(skipped) - 1} above it" * (len(skipped) > 1)
            self._note(f"{self._path}: passing over {shown}{more}, as a title or a comment")

    def __iter__(self) -> Iterator[Cells]:
        for first, piece in itertools.chain(self._start, in_stretches(self._pieces)):
            if piece and not piece.endswith("\n"):
                piece = self._ended(first, piece)
            if first < self._data_line:
                piece = "".join(
                    piece.split("\n", self._data_line - first)[self._data_line - first :]
                )
            if cells := self._cells(max(first, self._data_line), piece):
                yield cells

    def _ended(self, first: int, piece: str) -> str:
        """The last piece, which lacks its line break."""
        self.ends_within_line = True
        if not is_cut(piece, lambda text: _split(text, self._delimiter)):
            return piece + "\n"
        line = first + piece.count("\n")
        then = "It is left out" if self._spares_rows else "Check its last value"
        said = f"{self._path} seems cut short within line {line}. {then}"
        self._note(Damage(f"{said}; if it is whole, end it with a line break"))
        return piece[: piece.rfind("\n") + 1] if self._spares_rows else piece + "\n"

    def _cells(self, first: int, piece: str) -> Cells | None:
        width, is_named = len(self.names) or self._width, bool(self.names and self._delimiter)
        parsed = {} if self._decimal_comma else parse_plain(piece, self._delimiter or " ", width)
        if not parsed or (len(parsed) < width and not is_named):
            return self._split_cells(first, piece)
        count = len(next(iter(parsed.values())))
        texts = LazyTexts(
            len(self.names) or 13, lambda: getattr(self._split_cells(first, piece), "content", {})
        )
        widths = None if is_named else np.full(count, width)
        return Cells(
            str(self._path), first + np.arange(count), texts, "line", False, widths, parsed
        )

    def _split_cells(self, first: int, piece: str) -> Cells | None:
        delimiter, names, lines, rows = self._delimiter, self.names, [], []
        repeated = _split(self.header.text, delimiter) if self.header else None
        for line, text in _records(piece, first, delimiter):
            if not text[:1].isdigit() and (not text.strip(' \t,;"') or _COMMENT.match(text)):
                continue
            fields = _split(text, delimiter)
            if fields != repeated:  # files joined end to end repeat it
                lines.append(line)
                rows.append(fields)
        if not rows:
            return None
        widths = np.fromiter(map(len, rows), int, len(rows))
        if widths.max() > (len(names) or MAX_COLUMNS):
            limit = f"the header names {len(names)}" if names else "that is beyond any table"
            raise self._fault(lines[widths.argmax()], f"{widths.max()} fields, but {limit}")
        columns = [*itertools.islice(itertools.zip_longest(*rows, fillvalue=""), len(names) or 13)]
        columns += [("",) * len(rows)] * ((len(names) or 13) - len(columns))
        if self._decimal_comma:  # swapped, so that a stray point fails to parse
            columns = [tuple(cell.translate(SWAP_MARKS) for cell in cells) for cells in columns]
        # Between spaces, a missing value would shift the rest.
        shifts = delimiter is None or not names
        content = dict(enumerate(columns))
        source, comma = str(self._path), self._decimal_comma
        return Cells(source, np.array(lines), content, "line", comma, widths if shifts else None)
