"""MessagePack, read in compiled code.

The msgpack library builds a Python object for every number, which costs several times the fit.
`skip` checks a value's structure against the buffer's end; only then may it be read.
"""

from enum import IntEnum

import numpy as np

from wavetag_kernels.aliases import Integers
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import (
    Buffer,
    as_float64,
    read8,
    read16,
    read32,
    read64,
)

MAX_DEPTH, DOUBLE_BYTES = 128, 9
TRUNCATED, MALFORMED, TOO_DEEP = -1, -2, -3


class Kind(IntEnum):
    integer = 0
    huge = 1  # an unsigned integer above int64; the value holds its bits
    real = 2
    nil = 3
    boolean = 4
    text = 5
    binary = 6
    extension = 7
    array = 8
    map = 9
    invalid = 10


def _formats() -> bytes:
    """For each first byte from 0xc0 to 0xdf: its kind, and the width of the number after it."""
    table = [(Kind.nil, 0), (Kind.invalid, 0), (Kind.boolean, 0), (Kind.boolean, 0)]
    table += [(kind, width) for kind in (Kind.binary, Kind.extension) for width in (1, 2, 4)]
    table += [(Kind.real, 4), (Kind.real, 8)] + [(Kind.integer, w) for w in (1, 2, 4, 8)] * 2
    table += [(Kind.extension, 0)] * 5 + [(Kind.text, width) for width in (1, 2, 4)]
    table += [(kind, width) for kind in (Kind.array, Kind.map) for width in (2, 4)]
    return bytes(16 * kind + width for kind, width in table)


_FORMATS = _formats()


@kernel
def _long_head(data: Buffer, at: int, first: int) -> tuple[int, int, int]:
    kind, width = _FORMATS[first - 0xC0] >> 4, _FORMATS[first - 0xC0] & 15
    end = at + 1 + width
    if end > len(data):
        return Kind.invalid.value, 0, end
    if width == 8:
        value = read64(data, at + 1)
    elif width == 4:
        value = read32(data, at + 1)
    elif width == 2:
        value = read16(data, at + 1)
    else:
        value = read8(data, at + 1) if width else 0
    if 0xD0 <= first <= 0xD3:  # signed
        value = (value << (64 - 8 * width)) >> (64 - 8 * width)
    elif first == 0xCF and value < 0:
        kind = Kind.huge.value
    elif kind == Kind.extension.value:  # the length leaves out the type byte
        value = 1 + (value if width else 1 << (first - 0xD4))
    return kind, value, end


@inline
def head(data: Buffer, at: int) -> tuple[int, int, int]:
    """The kind of the value at `at`, its number or length, and where its head ends."""
    if at >= len(data):
        return Kind.invalid.value, 0, at + 1
    first = read8(data, at)
    if first == 0xCE and at + 5 <= len(data):  # a hit packet's times, one after the other
        return Kind.integer.value, read32(data, at + 1), at + 5
    # Most ids and times. Their widths come in no order, so a branch on those would often be wrong.
    if (first >> 7) * ((first - 0xCC) & 0xFF) < 3 and at + 5 <= len(data):
        width = (first >> 7) << (first & 3)
        value = (first << 32 | read32(data, at + 1)) >> 32 - 8 * width
        return Kind.integer.value, value & ((1 << 8 * width) - 1 | 0xFF), at + 1 + width
    if first < 0x80:
        return Kind.integer.value, first, at + 1
    if first < 0x90:
        return Kind.map.value, first & 15, at + 1
    if first < 0xA0:
        return Kind.array.value, first & 15, at + 1
    if first < 0xC0:
        return Kind.text.value, first & 31, at + 1
    if first >= 0xE0:
        return Kind.integer.value, first - 256, at + 1
    return _long_head(data, at, first)


@inline
def as_real(kind: int, value: int, size: int) -> float:
    """A number of any kind, from what `head` gave. `size` is the length of its encoding."""
    if kind == Kind.real.value:
        return float(as_float64(value) if size == 9 else np.uint32(value).view(np.float32))
    return value + (2.0**64 if kind == Kind.huge.value else 0.0)


@kernel
def as_whole(real: float) -> tuple[int, int]:
    """The kind and value of the integer that a real equals; Kind.real if there is none."""
    if not -(2.0**63) <= real < 2.0**64 or real != np.floor(real):
        return Kind.real.value, 0
    if real >= 2.0**63:
        return Kind.huge.value, int(real - 2.0**64)
    return Kind.integer.value, int(real)


@kernel
def as_timestamp(data: Buffer, at: int, size: int) -> tuple[int, int]:
    """As `as_whole`, in Unix ns, for the extension whose type byte is at `at`."""
    if read8(data, at) == 0xFF and size == 5:
        return Kind.integer.value, read32(data, at + 1) * 10**9
    if read8(data, at) == 0xFF and size == 9:
        bits = read64(data, at + 1)
        return Kind.integer.value, (bits & 0x1FFFFFFFF) * 10**9 + (bits >> 34 & 0x3FFFFFFF)
    return Kind.extension.value, 0


@inline
def read_integers(data: Buffer, at: int, count: int, out: Integers) -> int:
    """Where this many integers from `at` on end, or 0 if there is anything else among them."""
    for i in range(count):
        kind, out[i], at = head(data, at)
        if kind != Kind.integer.value:
            return 0
    return at


@inline
def are_doubles(data: Buffer, at: int, count: int) -> bool:
    """Whether this many float64 follow. Each then takes DOUBLE_BYTES."""
    agree = at + DOUBLE_BYTES * count <= len(data)
    for i in range(count if agree else 0):
        agree &= read8(data, at + DOUBLE_BYTES * i) == 0xCB
    return agree


@kernel
def skip(data: Buffer, at: int, stack: Integers) -> int:
    """Where the value at `at` ends, or a negative fault. Takes at most one step for each byte."""
    depth, left = 0, 1
    while True:
        kind, value, at = head(data, at)
        left -= 1
        if kind > Kind.boolean.value:
            if kind == Kind.invalid.value:
                return TRUNCATED if at > len(data) else MALFORMED
            if kind < Kind.array.value:
                at += value
                if at > len(data):
                    return TRUNCATED
            elif depth == MAX_DEPTH:
                return TOO_DEEP
            else:
                stack[depth] = left
                depth, left = depth + 1, value if kind == Kind.array.value else 2 * value
        while left == 0:
            if depth == 0:
                return at
            depth -= 1
            left = stack[depth]
