"""A stretch of any table, as columns, and their conversion to numbers."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import InputError
from wavetag.events.blocks import NO_ID
from wavetag.frames.columns import Values
from wavetag.tables.names import Column
from wavetag_kernels.aliases import Floats, Integers

T = TypeVar("T")
Content: TypeAlias = Values | Sequence[str]

NAN = r"[-+]?(nan(\(\w*\))?|1[.,]#(ind|[qs]nan)0*)"  # with the ways of Windows programs
_EMPTY = re.compile(rf"|na|#?n/a|<na>|nat|null|none|nil|--|{NAN}", re.IGNORECASE)
SWAP_MARKS = str.maketrans(",.", ".,")
_NO_NAME = re.compile(
    r"\W*|#.*|[-+]?inf(inity)?|(grand )?totals?:?|sum|mean|average", re.IGNORECASE
)
_FIRST_MADE_UP_ID = 1_000_000


class CellError(ValueError):
    """Its text completes the sentence: the <column> <value> ..."""


def is_empty(text: str) -> bool:
    return bool(_EMPTY.fullmatch(text))


def whole(text: str) -> int:
    """An integer, also as 12.0 or 1.2e+01, unless the exponent hides lost digits."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise CellError("is not a whole number") from None
    if not number.is_finite() or number != number.to_integral_value():
        raise CellError("is not a whole number")
    if int(number.as_tuple().exponent) > 0:
        raise CellError("has lost digits; save the column as whole numbers")
    if not -(2**63) <= number < 2**63:
        raise CellError("does not fit in 64 bits")
    return int(number)


def real(text: str) -> float:
    return math.nan if is_empty(text) else float(text)


class Numbering:
    """Ids for names such as DU01: the number that a name ends in, while that is free."""

    def __init__(self, given: Mapping[str, int] | None = None) -> None:
        self.ids = dict(given or {})
        self._folded = {name.casefold(): number for name, number in self.ids.items()}
        self._taken, self._next = set(self.ids.values()), _FIRST_MADE_UP_ID

    def __call__(self, text: str) -> int:
        if text.casefold() in self._folded:
            return self._folded[text.casefold()]
        if is_empty(text):
            return NO_ID
        if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text):
            return whole(text)
        if _NO_NAME.fullmatch(text):
            raise CellError("is neither a number nor a name")
        digits = re.search(r"\d{1,15}$", text)
        number = int(digits[0]) if digits else self._next
        while number in self._taken:
            number, self._next = self._next, self._next + 1
        self.ids[text] = self._folded[text.casefold()] = number
        self._taken.add(number)
        return number


@dataclass
class Cells:
    """Each column is text, or already numbers."""

    source: str
    lines: Integers  # each row's place in the source ...
    content: Mapping[int, Content]  # by position
    counted_in: str = "line"  # ... and what that counts
    decimal_comma: bool = False  # if so, the text has its commas and points swapped
    widths: Integers | None = None  # of each row, where a missing value would shift the rest
    parsed: Mapping[int, NDArray[Any]] = field(default_factory=dict)  # texts, as int64 or float64

    def __len__(self) -> int:
        return len(self.lines)

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.counted_in} {self.lines[row]}: {cause}")

    @property
    def width(self) -> int:
        """That of most rows."""
        return len(self.content) if self.widths is None else int(np.median(self.widths[:99]) + 0.5)

    def require_width(self, width: int) -> None:
        if self.widths is not None and self.widths.min() < width:
            row = int(np.argmax(self.widths < width))
            raise self.fault(row, f"{self.widths[row]} columns, where {width} belong")

    def head(self, count: int) -> "Cells":
        def cut(column: Content) -> Content:
            if not isinstance(column, Values):
                return column[:count]
            missing = None if column.missing is None else column.missing[:count]
            return column._replace(array=column.array[:count], missing=missing)

        content = {position: cut(column) for position, column in self.content.items()}
        return replace(self, lines=self.lines[:count], content=content, parsed={})

    def numbers(self, column: Column) -> Values | None:
        content = None if self.parsed else self.content[column.position]
        is_numeric = isinstance(content, Values) and content.array.dtype.kind in "iuf"
        return content if is_numeric else None  # type: ignore[return-value]

    def texts(self, column: Column) -> Sequence[str]:
        content = self.content[column.position]
        if not isinstance(content, Values):
            return content
        texts = np.strings.strip(content.array.astype(str))
        return (texts if content.missing is None else np.where(content.missing, "", texts)).tolist()  # type: ignore[no-any-return]

    def each(self, column: Column, what: str, parse: Callable[[str], T]) -> Iterator[T]:
        for row, text in enumerate(self.texts(column)):
            try:
                yield parse(text)
            except (ValueError, ArithmeticError) as error:
                cause = str(error) if isinstance(error, CellError) else "is not a number"
                if "," in text:
                    cause += "; use one decimal mark throughout, and no thousands separator"
                text = text.translate(SWAP_MARKS) if self.decimal_comma else text
                raise self.fault(row, f"the {what} {text[:40]!r} {cause}") from None

    def require(self, good: Any, column: Column, what: str, cause: str) -> None:
        if not np.all(good):
            row = int(np.argmin(good))
            raise self.fault(row, f"the {what} {self.texts(column)[row][:40]!r} {cause}")

    def own_factor(self, column: Column, unit: str) -> float | None:
        """From the unit that the values themselves carry, as quantities and dates do."""
        try:
            return values.factor_to(unit) if (values := self.numbers(column)) else None
        except ValueError as error:
            raise InputError(f"{self.source}: the column {column.name!r} {error}") from None

    def reals(self, column: Column, what: str) -> Floats:
        """NaN for an empty cell."""
        if values := self.numbers(column):
            array = values.array.astype(float, copy=False)
            return array if values.missing is None else np.where(values.missing, np.nan, array)
        if column.position in self.parsed:
            return self.parsed[column.position].astype(float, copy=False)
        with contextlib.suppress(ValueError):
            return np.array(self.texts(column), float)
        return np.fromiter(self.each(column, what, real), float, len(self))

    def integers(self, column: Column) -> Integers | None:
        """Of a column of text, if that is all it holds."""
        if (parsed := self.parsed.get(column.position)) is not None:
            return parsed if parsed.dtype.kind == "i" else None
        with contextlib.suppress(ValueError, OverflowError):
            return np.array(self.texts(column), np.int64)
        return None

    def measures(self, column: Column, what: str, units: Mapping[str, Any], usual: str) -> Floats:
        """In the `usual` unit, which is also that of a column that states none."""
        if (column.unit or usual) not in units:
            raise InputError(
                f"{self.source}: the {what} {column.name!r} cannot be in {column.unit}"
            )
        factor = self.own_factor(column, usual) or float(units[column.unit or usual])
        return self.reals(column, what) * factor

    def ids(self, column: Column, what: str, parse: Callable[[str], int] = whole) -> Integers:
        values = self.numbers(column)
        if values and values.array.dtype.kind == "f":
            reals = self.reals(column, what)
            good = (reals == np.floor(reals)) & (np.abs(reals) < 2.0**53) | np.isnan(reals)
            self.require(good, column, what, "is not an exact whole number")
            return np.where(np.isnan(reals), NO_ID, np.nan_to_num(reals).astype(np.int64))
        if values:
            self.require(values.array < 2**63, column, what, "does not fit in 64 bits")
            ids = values.array.astype(np.int64, copy=False)
            return ids if values.missing is None else np.where(values.missing, NO_ID, ids)
        if (integers := self.integers(column)) is not None:
            return integers
        return np.fromiter(self.each(column, what, parse), np.int64, len(self))
