"""Records: the mutable state of compiled code, declared as classes so that mypy checks each field.

    class Hit(Record):
        time_ns: int
        position_m: Annotated[Floats, 3]

    hits = Hit.array(100)  # a NumPy structured array of zeros
    hits[0].time_ns = 5    # in compiled code and in Python alike
    hits["time_ns"]        # a column, in Python

Importing this module does not load Numba.
"""

import typing
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol, Self, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

Int8 = Annotated[int, np.int8]
Int32 = Annotated[int, np.int32]
Uint32 = Annotated[int, np.uint32]
Float32 = Annotated[float, np.float32]

if TYPE_CHECKING:

    class _Row:
        """NumPy's own stubs would claim field names such as `size` and `flags`."""

        def __getitem__(self, name: str) -> Any: ...
        def __setitem__(self, name: str, value: Any) -> None: ...
else:
    _Row = np.void

R = TypeVar("R", covariant=True)


class Records(Protocol[R]):
    """A NumPy array of one kind of record."""

    @overload
    def __getitem__(self, key: int, /) -> R: ...
    @overload
    def __getitem__(self, key: slice | NDArray[Any], /) -> "Records[R]": ...
    @overload
    def __getitem__(self, key: str, /) -> NDArray[Any]: ...
    def __setitem__(self, key: Any, value: Any, /) -> None: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[R]: ...
    def __array__(self) -> NDArray[Any]: ...
    def copy(self) -> "Records[R]": ...
    def tolist(self) -> Any: ...


def _dtype_of(hint: Any) -> Any:
    if typing.get_origin(hint) is not Annotated:
        return np.dtype(getattr(hint, "DTYPE", hint))
    base, *details = typing.get_args(hint)
    if base in (int, float, bytes):
        return np.dtype(base if isinstance(details[0], str) and base is float else details[0])
    element = typing.get_args(base)[-1]  # a Record, or numpy.dtype[...]
    return np.dtype((_dtype_of(*typing.get_args(element) or (element,)), tuple(details)))


def _field(name: str, dtype: np.dtype[Any]) -> property:
    def read(record: _Row) -> Any:
        return record[name]

    def read_widened(record: _Row) -> Any:  # as compiled code does before any arithmetic
        return np.int64(record[name])

    def write(record: _Row, value: Any) -> None:
        record[name] = value

    return property(read_widened if dtype.kind in "iu" and dtype.itemsize < 8 else read, write)


class Record(_Row):
    """A field is a number, another record, or an array with its shape in `Annotated`."""

    DTYPE: ClassVar[np.dtype[Any]]
    FIELDS: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        hints = typing.get_type_hints(cls, include_extras=True)
        fields = {name: _dtype_of(hint) for name, hint in hints.items() if not name.isupper()}
        cls.DTYPE = np.dtype((cls, np.dtype(list(fields.items()), align=True)))
        cls.FIELDS = tuple(fields)
        for name, dtype in fields.items():
            setattr(cls, name, _field(name, dtype))

    @classmethod
    def array(cls, length: int = 1) -> Records[Self]:
        """Filled with zeros."""
        return np.zeros(length, cls.DTYPE)
