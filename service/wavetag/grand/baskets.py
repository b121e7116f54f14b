"""The traces in a ROOT file, left where they lie in its unpacked baskets.

uproot would copy these triply nested vectors number by number, which costs more than all the rest.
An entry is 6 bytes of ROOT's own, and then each vector is its length and its items, big-endian.
"""

import bisect
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from wavetag.grand.traces import Traces

_KINDS = {"float": ">f4", "double": ">f8", "int16_t": ">i2", "uint16_t": ">u2", "int32_t": ">i4"}
_ENTRY_HEAD, _LENGTH = 6, struct.Struct(">I")


def _traces(basket: Any, first: int, sizes: list[int], kind: np.dtype[Any]) -> Traces:
    """Of the basket's entries from the `first` on, which have these numbers of antennas."""
    data, bounds, length = basket.data, basket.byte_offsets.tolist(), _LENGTH.unpack_from
    raw, rows = memoryview(data), list[list[tuple[int, int]]]()
    for entry, size in enumerate(sizes, first):
        (antennas,), at = length(raw, bounds[entry] + _ENTRY_HEAD), bounds[entry] + _ENTRY_HEAD + 4
        if antennas != size:
            raise ValueError(f"an event has {size} antennas, but traces of {antennas}")
        for _ in range(antennas):
            (channels,), at, row = length(raw, at), at + 4, []
            for _ in range(channels):
                (count,) = length(raw, at)
                row.append((at + 4, count))
                at += 4 + count * kind.itemsize
            rows.append(row)
        if at != bounds[entry + 1]:
            raise ValueError("an event's traces do not fill their entry")
    width = max(map(len, rows), default=0)
    table = np.array([[(0, 0)] * (width - len(row)) + row for row in rows], np.int64)
    table = table.reshape(len(rows), width, 2)
    return Traces(data, kind, table[..., 0], table[..., 1])


def read_traces(branch: Any, start: int, sizes: list[int]) -> Iterator[Traces]:
    """A basket at a time, for the entries from `start` on, which have these numbers of antennas."""
    match = re.fullmatch(r"(?:std::vector<){3}(\w+)>>>", branch.typename)
    if not match or match[1] not in _KINDS:
        raise ValueError(f"its traces are of the unknown type {branch.typename}")
    bounds, entry, stop = branch.entry_offsets, start, start + len(sizes)
    while entry < stop:
        number = bisect.bisect_right(bounds, entry) - 1
        end = min(bounds[number + 1], stop)
        own = sizes[entry - start : end - start]
        yield _traces(
            branch.basket(number), entry - bounds[number], own, np.dtype(_KINDS[match[1]])
        )
        entry = end
