"""MessagePack, written in compiled code. Each function returns where the next value starts."""

import math
from collections.abc import Iterable

import msgpack
import numpy as np
from numpy.typing import NDArray

from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.native.memory import Buffer, copy, float_bits, write32, write64

WORD_BYTES = 32


def words(texts: Iterable[str]) -> NDArray[np.uint8]:
    """Strings of up to 31 bytes, encoded ahead of time for `put_word`."""
    table = b"".join(msgpack.packb(text).ljust(WORD_BYTES, b"\0") for text in texts)
    return np.frombuffer(table, np.uint8).copy()


@inline
def put_word(out: Buffer, at: int, table: Buffer, index: int) -> int:
    copy(out, at, table, index * WORD_BYTES, WORD_BYTES)  # a fixed size is one instruction
    return at + 1 + int(table[index * WORD_BYTES] & 31)


@inline
def put_byte(out: Buffer, at: int, byte: int) -> int:
    out[at] = byte
    return at + 1


@inline
def put_nil(out: Buffer, at: int) -> int:
    return put_byte(out, at, 0xC0)


@inline
def put_bool(out: Buffer, at: int, value: bool) -> int:
    return put_byte(out, at, 0xC3 if value else 0xC2)


@inline
def put_wide(out: Buffer, at: int, code: int, bits: int) -> int:
    out[at] = code
    write64(out, at + 1, bits)
    return at + 9


@kernel
def put_int(out: Buffer, at: int, value: int) -> int:
    """In the smallest encoding: some libraries choose the type that they return by its width."""
    if -32 <= value < 128:
        return put_byte(out, at, value & 0xFF)
    size = value if value >= 0 else 2 * min(~value, 1 << 32)
    power = int(size >= 1 << 8) + int(size >= 1 << 16) + int(size >= 1 << 32)
    put_wide(out, at, (0xCC if value >= 0 else 0xD0) + power, value << (64 - (8 << power)))
    return at + 1 + (1 << power)


@inline
def put_real(out: Buffer, at: int, value: float) -> int:
    """NaN, the kernels' mark for a missing number, becomes nil."""
    return put_nil(out, at) if math.isnan(value) else put_wide(out, at, 0xCB, float_bits(value))


@kernel
def put_array(out: Buffer, at: int, length: int) -> int:
    if length < 16:
        return put_byte(out, at, 0x90 + length)
    write32(out, at, 0xDC << 24 | length << 8)  # no array of ours needs more than 16 bits
    return at + 3


@kernel
def put_names(out: Buffer, at: int, table: Buffer, bits: int) -> int:
    """An array of the words whose bits are set."""
    count, left = 0, bits
    while left:
        count, left = count + 1, left & (left - 1)
    at = put_array(out, at, count)
    while bits:
        at, bits = put_word(out, at, table, lowest_bit(bits)), bits & (bits - 1)
    return at
