"""The traces in a ROOT file, left where they lie in its unpacked baskets.

uproot would copy these triply nested vectors number by number, which costs more than all the rest.
An entry is 6 bytes of ROOT's own, and then each vector is its length and its items, big-endian.
"""

import bisect
import importlib.util
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from wavetag.events.traces import Traces

_KINDS = {"float": ">f4", "double": ">f8", "int16_t": ">i2", "uint16_t": ">u2", "int32_t": ">i4"}
_HAS_DEFLATE = importlib.util.find_spec("deflate") is not None
_ENTRY_HEAD, _LENGTH = 6, struct.Struct(">I")

# A basket's key starts with its size unpacked and the key's own, and ends with its entries' end.
_KEY_START, _KEY_END = struct.Struct(">6xi4xh"), struct.Struct(">ix")
_BLOCK_HEAD = 9  # "ZL", a method, and the packed and the unpacked size in three bytes each


def basket_of(branch: Any, number: int) -> tuple[Any, list[int]]:
    """Its bytes, and the bounds of its entries. `deflate` unpacks twice as fast as Python's zlib.
    uproot uses it only through a switch that would hold for the user's own code too."""
    is_apart = number < branch.num_baskets - len(branch.embedded_baskets)
    if is_apart and _HAS_DEFLATE:
        import deflate

        raw = memoryview(branch.basket_chunk_cursor(number)[0].raw_data)
        size, key_size = _KEY_START.unpack_from(raw)
        at, blocks = key_size, []
        while len(raw) - key_size != size and bytes(raw[at : at + 2]) == b"ZL":
            packed, unpacked = (int.from_bytes(raw[at + n : at + n + 3], "little") for n in (3, 6))
            start, at = at + _BLOCK_HEAD, at + _BLOCK_HEAD + packed
            blocks.append(deflate.zlib_decompress(bytes(raw[start:at]), unpacked))
        if blocks and sum(map(len, blocks)) == size:
            data = np.frombuffer(blocks[0] if len(blocks) == 1 else b"".join(blocks), np.uint8)
            end = _KEY_END.unpack_from(raw, key_size - _KEY_END.size)[0] - key_size
            starts = data[end:].view(">i4")[1:-1] - key_size
            return data[:end], [*starts.tolist(), end]
    basket = branch.basket(number)
    return basket.data, basket.byte_offsets.tolist()


def _traces(basket: Any, first: int, sizes: list[int], kind: np.dtype[Any]) -> Traces:
    """Of the basket's entries from the `first` on, which have these numbers of antennas."""
    (data, bounds), length = basket, _LENGTH.unpack_from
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
            basket_of(branch, number), entry - bounds[number], own, np.dtype(_KINDS[match[1]])
        )
        entry = end
