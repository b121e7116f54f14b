"""What all results with rows share: columns by key and by attribute, frames, and a short repr."""

from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.extras import require_extra

_SHOWN_ROWS = 10


def names_in(bits: int, kinds: Iterable[IntEnum]) -> list[str]:
    return [kind.name for kind in kinds if bits & kind]


def objects(items: Sequence[Any]) -> NDArray[Any]:
    """A column of lists, which NumPy would otherwise take for rows."""
    return np.fromiter(items, object, len(items))


def name_lists(bits: NDArray[Any], names: Sequence[str]) -> NDArray[Any]:
    """Bit i stands for `names[i]`."""
    values = np.unique(bits).tolist()
    known = {value: [name for i, name in enumerate(names) if value >> i & 1] for value in values}
    return objects([known[value].copy() for value in bits.tolist()])


def nullable(values: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    """Integers have no NaN, so they are masked where any is missing."""
    return np.ma.array(values, mask=missing) if missing.any() else values


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return (
        "-"
        if value is None or value != value
        else f"{value:.3f}"
        if isinstance(value, float)
        else str(value)
    )


def _as_text(cell: Any) -> str:
    if isinstance(cell, list | tuple | np.ndarray):
        return ",".join(map(str, cell))
    return "" if cell is None else str(cell)


class Tabular:
    """A subclass gives `keys`, `column` and `__len__`."""

    _headline: tuple[str, ...] = ()  # the columns of the repr; all if empty

    def keys(self) -> list[str]:
        raise NotImplementedError

    def column(self, name: str) -> NDArray[Any]:
        raise NotImplementedError

    def __len__(self) -> int:
        raise NotImplementedError

    def _frame_keys(self) -> list[str]:
        return self.keys()

    def _array(self, name: str) -> NDArray[Any]:
        column: Any = self.column(name)
        return objects(column) if isinstance(column, list) else column

    def _title(self) -> str:
        return f"{type(self).__name__}({len(self):,} rows)"

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: Any) -> Any:
        if name not in self.keys():
            raise KeyError(f"{name!r} is not one of {', '.join(self.keys())}")
        return self.column(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self.keys():
            raise AttributeError(f"{type(self).__name__} has no column or attribute {name!r}")
        return self.column(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.keys()]

    def __repr__(self) -> str:
        half, count = _SHOWN_ROWS // 2, len(self)
        rows = np.arange(count) if count <= _SHOWN_ROWS else np.r_[:half, count - half : count]
        names = self._headline or self.keys()
        columns = [[name, *map(_shown, self._array(name)[rows].tolist())] for name in names]
        padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns]
        lines = ["  ".join(cells) for cells in zip(*padded, strict=True)]
        if count > _SHOWN_ROWS:
            lines.insert(half + 1, "...")
        return "\n".join([self._title(), *lines])

    def to_pandas(self, flat: bool = False) -> Any:
        """The columns as a pandas data frame. With `flat`, lists become text with commas, and what
        is missing among text becomes empty, so that FITS can hold them."""
        require_extra("to_pandas", "pandas")
        import pandas

        def typed(column: Any) -> Any:
            if flat and column.dtype == object:
                return np.array([_as_text(cell) for cell in column], str)
            masked = np.ma.isMaskedArray(column)
            return pandas.arrays.IntegerArray(column.data, column.mask) if masked else column

        return pandas.DataFrame({name: typed(self._array(name)) for name in self._frame_keys()})

    def to_arrow(self) -> Any:
        """The columns as an Arrow table."""
        require_extra("to_arrow", "pyarrow")
        import pyarrow

        columns = {name: self._array(name) for name in self._frame_keys()}
        return pyarrow.table({k: pyarrow.array(v, from_pandas=True) for k, v in columns.items()})

    def to_polars(self) -> Any:
        """Needs Polars, which no extra brings."""
        import polars

        return polars.from_arrow(self.to_arrow())


class Columns(Tabular):
    """Columns that are already made."""

    def __init__(self, title: str, columns: Mapping[str, NDArray[Any]]) -> None:
        self._name, self._columns = title, dict(columns)

    def keys(self) -> list[str]:
        return list(self._columns)

    def column(self, name: str) -> NDArray[Any]:
        return self._columns[name]

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def _title(self) -> str:
        return f"{self._name}({len(self):,} rows)"
