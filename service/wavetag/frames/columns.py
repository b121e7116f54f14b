"""Other libraries' arrays and tables as NumPy's, with their units and their missing values.

They are recognised by what they can do, so none of those libraries is ever imported here.
"""

import datetime
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Values(NamedTuple):
    """Where `missing` is true, `array` holds anything. Dates and durations are int64 ns."""

    array: NDArray[Any]
    missing: NDArray[np.bool_] | None = None
    unit: Any = None  # "ns" for dates and durations, or an Astropy or Pint unit
    is_date: bool = False

    def factor_to(self, unit: str) -> float | None:
        """What to multiply by, if the values know their unit. ValueError if it is another kind."""
        if self.unit is None:
            return None
        try:
            if isinstance(self.unit, str):
                return {unit: 1.0}[self.unit]
            one = (1.0 * self.unit).to(unit)
            return float(f"{getattr(one, 'value', getattr(one, 'magnitude', None)):.14g}")
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"is in {self.unit}, which cannot be converted to {unit}") from None


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _is_missing(item: object) -> bool:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, float | np.floating) and math.isnan(item)


def _from_objects(array: NDArray[Any]) -> Values:
    """Python objects, one at a time. Integers stay exact beside a None or a NaN."""
    missing = np.array([_is_missing(item) for item in array.flat], bool).reshape(array.shape)
    items, unit = array[~missing].tolist(), None
    if items and all(isinstance(item, datetime.datetime | datetime.timedelta) for item in items):
        items = [_as_numpy_time(item) for item in items]
    elif items and all(_library(item) == "astropy" for item in items):
        unit = items[0].unit
        items = [item.to_value(unit) for item in items]
    present = np.array(items)
    if present.dtype.kind == "f" and any(isinstance(item, int | np.integer) for item in items):
        present = np.array([np.longdouble(item) for item in items])
    elif present.dtype.kind == "O":  # such as Decimal, which text keeps exact
        present = np.array([str(item) for item in items])
    if present.ndim != 1:
        raise ValueError("has rows of unequal length")
    filled = np.zeros(array.shape, present.dtype)
    filled[~missing] = present
    return _plain(filled, missing, unit)


def _as_numpy_time(item: Any) -> Any:
    if hasattr(item, "to_numpy"):  # pandas's keep nanoseconds
        return item.to_numpy()
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    return np.datetime64(
        item.astimezone(datetime.UTC).replace(tzinfo=None) if item.tzinfo else item
    )


def _plain(array: NDArray[Any], missing: Any = None, unit: Any = None) -> Values:
    is_date = array.dtype.kind == "M"
    if array.dtype.kind in "mM":
        missing = np.isnat(array) if missing is None else np.isnat(array) | missing
        array, unit = array.astype(f"{array.dtype.kind}8[ns]").view(np.int64), "ns"
    elif array.dtype.kind == "O":
        return _from_objects(array if missing is None else np.where(missing, None, array))  # type: ignore[call-overload]
    return Values(array, missing if missing is not None and missing.any() else None, unit, is_date)


def _from_pandas(column: Any) -> Values:
    missing, dtype = np.asarray(column.isna()), column.dtype
    if str(dtype) == "category":
        inner = values_of(dtype.categories)
        codes = np.asarray(getattr(column, "cat", column).codes)
        return _plain(inner.array[codes], missing, inner.unit)
    if dtype.kind in "mM":
        return _plain(column.to_numpy(f"{dtype.kind}8[ns]"), missing)
    if dtype.kind in "iufb" and hasattr(dtype, "numpy_dtype"):
        return _plain(column.to_numpy(dtype.numpy_dtype, na_value=0), missing)
    return _plain(np.asarray(column), missing)


def _from_arrow(column: Any) -> Values:
    """Also Polars. Both would turn integers with a null into floats."""
    is_polars = _library(column) == "polars"
    missing = None
    if column.null_count() if is_polars else column.null_count:
        missing = np.asarray(column.is_null())
        if "int" in str(column.dtype if is_polars else column.type).lower()[:4]:
            column = column.fill_null(0)
    return _plain(np.asarray(column), missing)


def values_of(value: Any) -> Values:
    """Raises ValueError, with a text that follows the argument's name."""
    if type(value) is np.ndarray:
        return _plain(value)
    library = _library(value)
    if library == "pandas" and hasattr(value, "columns"):
        parts = [values_of(column) for _, column in value.items()]
        masks = [np.zeros(len(value), bool) if p.missing is None else p.missing for p in parts]
        return _plain(np.column_stack([p.array for p in parts]), np.column_stack(masks))
    if library == "pandas" and hasattr(value, "isna"):
        return _from_pandas(value)
    if library in ("polars", "pyarrow") and hasattr(value, "is_null"):
        return _from_arrow(value)
    if library == "astropy" and hasattr(value, "datetime64"):
        return values_of(value.utc.datetime64)
    if library == "astropy" and hasattr(value, "jd1"):
        return values_of(value.to("s"))
    if library == "pint":
        return values_of(value.magnitude)._replace(unit=value.units)
    if isinstance(value, np.ndarray):
        unit = getattr(value, "unit", None)
        missing = np.broadcast_to(value.mask, value.shape) if hasattr(value, "mask") else None
        return _plain(np.asarray(value), missing, unit if str(unit or "") else None)
    if isinstance(value, list | tuple) and value and _library(value[0]) == "astropy":
        unit = value[0].unit
        return _plain(np.array([item.to_value(unit) for item in value]), None, unit)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("has rows of unequal length") from None
    except TypeError:
        array = np.array(value, object)
    if array.dtype.kind == "f" and array.ndim == 1 and (np.abs(array) > 2.0**53).any():
        array = np.array(value, object)  # perhaps integers, which one NaN has made floats
    return _plain(array)


def columns_of(table: Any) -> list[tuple[str, Any]] | None:
    """The named columns of a data frame, a mapping or a structured array; else None."""
    library = _library(table)
    if library == "polars" and hasattr(table, "collect"):
        table = table.collect()
    if library == "pandas" and hasattr(table, "columns"):
        levels = [n for n in table.index.names if n is not None and n not in table.columns]
        index = [(str(name), table.index.get_level_values(name)) for name in levels]
        return index + [(str(name), column) for name, column in table.items()]
    if isinstance(table, Mapping):
        return [(str(name), column) for name, column in table.items()]
    for attribute in ("column_names", "colnames", "columns"):
        if library in ("pyarrow", "astropy", "polars") and hasattr(table, attribute):
            return [(name, table[name]) for name in getattr(table, attribute)]
    if isinstance(table, np.ndarray) and table.dtype.names:
        return [(name, table[name]) for name in table.dtype.names]
    return None
