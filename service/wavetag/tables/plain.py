"""A short cut through clean stretches of a text table, with pyarrow if it is installed.

It only supplies the numbers that the tolerant reader would find. That reader is still there for
any cell's text, so the two give the same results and the same messages.
"""

import functools
import importlib.util
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_WORTH_CHARACTERS = 100_000  # the import takes longer than reading less
_NOT_PLAIN = '#"%`xX'  # comments and quotes, and pyarrow reads 0x10 as a number


class LazyTexts(Mapping[int, Sequence[str]]):
    def __init__(self, width: int, split: Callable[[], Mapping[int, Any]]) -> None:
        self._width, self._split = width, functools.cache(split)

    def __len__(self) -> int:
        return self._width

    def __iter__(self) -> Iterator[int]:
        return iter(range(self._width))

    def __getitem__(self, position: int) -> Sequence[str]:
        texts: Sequence[str] = self._split()[position]
        return texts


def parse_plain(piece: str, delimiter: str, width: int) -> dict[int, NDArray[Any]]:
    """The columns that are all numbers; none unless each line is a row of `width` fields."""
    if len(piece) < _WORTH_CHARACTERS or any(mark in piece for mark in _NOT_PLAIN):
        return {}
    # One character is found many times faster than two.
    if ("/" in piece and "//" in piece) or not importlib.util.find_spec("pyarrow"):
        return {}
    import pyarrow
    from pyarrow import csv

    try:
        table = csv.read_csv(
            pyarrow.py_buffer(piece.encode()),
            csv.ReadOptions(
                use_threads=False, block_size=1 << 24, column_names=list(map(str, range(width)))
            ),
            csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(null_values=[], true_values=[], false_values=[]),
        )
    except pyarrow.ArrowInvalid:
        return {}
    kinds = {pyarrow.int64(): "i8", pyarrow.float64(): "f8"}
    return {
        position: _as_array(column.combine_chunks(), kinds[column.type])
        for position, column in enumerate(table.columns)
        if column.type in kinds
    }


def _as_array(column: Any, kind: str) -> NDArray[Any]:
    """`to_numpy` would import pandas."""
    return np.frombuffer(column.buffers()[1], kind, len(column), 8 * column.offset).copy()
