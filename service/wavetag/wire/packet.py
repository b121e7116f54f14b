"""Event packets, decoded into preallocated records; and what hit packets share with them."""

import math

import numpy as np

from wavetag.wire.decoded import IDS, TIMES, Hit, Packet
from wavetag.wire.faults import Fault, Key
from wavetag.wire.format import MAX_HITS, MAX_PACKET_BYTES, VERSION
from wavetag.wire.reader import (
    DOUBLE_BYTES,
    TOO_DEEP,
    TRUNCATED,
    Kind,
    are_doubles,
    as_real,
    as_timestamp,
    as_whole,
    head,
    read_integers,
    skip,
)
from wavetag.wire.writer import WORD_BYTES
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.native.memory import (
    Buffer,
    as_float64,
    read8,
    read32_little,
    read64,
    read64_little,
)
from wavetag_kernels.plane.table import is_sigma
from wavetag_kernels.records import Records

_KEYS = len(Key)
_FIRST_ARRAY_KEY = Key.time_ns.value
# Each name as its length and two little-endian words, which compare at once.
_NAMES = np.array(
    [(len(k.name), *np.frombuffer(k.name.encode().ljust(16, b"\0"), "<i8")) for k in Key], np.int64
)


@inline
def fail(packet: Packet, fault: Fault, key: int, number: int) -> int:
    packet.fault_key, packet.fault_number = key, number
    return fault.value


@inline
def _find_key(data: Buffer, at: int, size: int) -> int:
    if 0 < size < 8 and at + 8 <= len(data):  # nearly every name is one word
        low, high = read64_little(data, at) & (1 << 8 * size) - 1, 0
    else:
        low = high = 0
        for i in range(min(size, 8)):
            low |= read8(data, at + i) << 8 * i
        for i in range(min(size, 16) - 8):
            high |= read8(data, at + 8 + i) << 8 * i
    for key in range(_KEYS):
        if _NAMES[key, 1] == low and _NAMES[key, 2] == high and _NAMES[key, 0] == size:
            return key
    return -1


@kernel
def _note_extra(data: Buffer, at: int, size: int, packet: Packet) -> None:
    """If the key at `at` is one of those asked for. As in the settings, its case is ignored."""
    for extra in range(packet.extra_count):
        word = extra * WORD_BYTES
        is_same = packet.extra_words[word] & 31 == size
        for i in range(size if is_same else 0):
            is_same &= packet.extra_words[word + 1 + i] | 32 == read8(data, at + i) | 32
        if is_same:
            packet.extra_at[extra] = at + size
            packet.has_extras = True


@inline
def _is_harmless(key: int) -> bool:
    """Such a key decides nothing, and must never cost an event."""
    return key == Key.seq.value or key == Key.sent_ns.value or key >= Key.amplitude.value


@kernel
def _index(data: Buffer, packet: Packet) -> int:
    """Check the whole structure, note where the known keys are, and read the plain integers.

    Those are read on the way, so that a packet which breaks further on still has its id and seq.
    """
    kind, pairs, at = head(data, variable(0))
    if kind != Kind.map.value:
        return Fault.truncated.value if at > len(data) else Fault.not_a_map.value
    key = -1
    for item in range(2 * pairs):
        kind, value, body = head(data, at)
        end, column = body if kind <= Kind.boolean.value else 0, key - Key.time_ns.value
        if item % 2 and TIMES <= column <= IDS and kind == Kind.array.value and value <= MAX_HITS:
            end = read_integers(data, body, value, packet.integers[column])
            packet.are_integers[column] = end > 0
        elif kind == Kind.text.value and body + value <= len(data):
            end = body + value
        if not end and kind == Kind.array.value and are_doubles(data, body, value):
            end = body + DOUBLE_BYTES * value
        end = end or skip(data, at, packet.stack)
        if end < 0:
            broken = Fault.too_deep.value if end == TOO_DEEP else Fault.malformed.value
            return Fault.truncated.value if end == TRUNCATED else broken
        if item % 2 == 0:
            key = _find_key(data, body, value) if kind == Kind.text.value else -1
            if packet.extra_count and kind == Kind.text.value:
                _note_extra(data, body, value, packet)
        elif key >= 0 and kind != Kind.nil.value:
            if packet.at[key] and not _is_harmless(key):
                return fail(packet, Fault.repeated, key, 0)
            packet.at[key] = at
            if kind == Kind.real.value:  # JavaScript has no integers above 2³²
                kind, value = as_whole(as_real(kind, value, body - at))
            elif kind == Kind.boolean.value and key == Key.keep.value:
                kind, value = Kind.integer.value, read8(data, at) & 1
            elif kind == Kind.extension.value and key == Key.sent_ns.value:
                kind, value = as_timestamp(data, body, value)
            if kind == Kind.integer.value or (kind == Kind.huge.value and key <= Key.seq.value):
                packet.number[key], packet.is_read[key] = value, True
                packet.event_is_huge |= kind == Kind.huge.value and key == Key.event.value
        at = end
    return Fault.none.value if at == len(data) else fail(packet, Fault.trailing, 0, len(data) - at)


@kernel
def _open(data: Buffer, packet: Packet, key: int, item_bytes: int) -> tuple[int, bool, int]:
    """Start on a column. Returns a fault, whether it is a bin, and where its items begin."""
    kind, count, at = head(data, packet.at[key])
    packed = kind == Kind.binary.value and item_bytes > 0
    if packed:
        if count % item_bytes:
            return fail(packet, Fault.ragged_bin, key, count), packed, at
        count //= item_bytes
    elif kind != Kind.array.value:
        return fail(packet, Fault.wrong_type, key, 0), packed, at
    if count > MAX_HITS:
        return fail(packet, Fault.too_many_hits, key, count), packed, at
    if key == Key.time_ns.value:
        packet.count = count
    elif count != packet.count:
        return fail(packet, Fault.wrong_length, key, count), packed, at
    return Fault.none.value, packed, at


@inline
def _set_time(hit: Hit, t0_ns: int, whole_ns: int, rest_ns: float) -> None:
    # Tested before adding: the compiler assumes that a signed sum never overflows.
    fits = whole_ns <= 2**63 - 1 - t0_ns if t0_ns >= 0 else whole_ns >= -(2**63 - 1) - 1 - t0_ns
    hit.whole_ns, hit.rest_ns = (t0_ns + whole_ns, rest_ns) if fits else (0, math.nan)


@inline
def _set_real_time(hit: Hit, t0_ns: int, time_ns: float) -> None:
    if abs(time_ns) < 2.0**63:
        whole_ns = math.floor(time_ns)
        _set_time(hit, t0_ns, whole_ns, time_ns - whole_ns)
    else:
        hit.whole_ns, hit.rest_ns = 0, math.nan


@inline
def _may_be_time(time_ns: float) -> bool:
    return time_ns == 0.0 or 1e-30 < abs(time_ns) < 2.0**63


@inline
def _is_near(a: int, b: int) -> bool:
    """As int64 times of one event. A NaN's bits end in zeros."""
    return abs(float(a) - float(b)) < 1e12 and (a & 0xFFFFFFFF != 0 or a == 0)


@kernel
def _misreading(data: Buffer, at: int, count: int) -> int:
    """For a bin that holds no times as float64: the Fault that names what it does hold."""
    as_little = as_big = absurd = 0
    for i in range(count):
        here, beside = at + 8 * i, at + 8 * ((i + 1) % count)
        little, big = read64_little(data, here), read64(data, here)
        as_little += _is_near(little, read64_little(data, beside))
        as_big += _may_be_time(as_float64(big)) or _is_near(big, read64(data, beside))
        absurd += math.isfinite(as_float64(little)) and not _may_be_time(as_float64(little))
    if 2 * as_big > count and as_big >= as_little and absurd:
        return Fault.times_big_endian.value
    if 2 * as_little > count:
        return Fault.times_as_int64.value
    return Fault.times_absurd.value if 2 * absurd >= count else Fault.none.value


@kernel
def _item(data: Buffer, at: int, packet: Packet) -> tuple[int, int, float, int]:
    """An array's element: its kind, as an integer, as a real (NaN for no number), and its end."""
    kind, value, end = head(data, at)
    if kind <= Kind.real.value:
        return kind, value, as_real(kind, value, end - at), end
    packet.strange += kind != Kind.nil.value
    return kind, 0, math.nan, skip(data, at, packet.stack)


@inline
def _close(packet: Packet, key: int, fault: int) -> int:
    """One strange element costs its hit. A column of them is the sender's fault."""
    mostly, packet.strange = 2 * packet.strange > packet.count, 0
    return fault or (fail(packet, Fault.wrong_type, key, 0) if mostly else Fault.none.value)


@kernel
def read_times(data: Buffer, packet: Packet, hits: Records[Hit]) -> int:
    key = variable(Key.time_ns.value)
    if not packet.at[key]:
        return fail(packet, Fault.missing, key, 0)
    fault, packed, at = _open(data, packet, key, variable(8))
    t0_ns, doubtful = packet.number[Key.t0_ns.value], 0
    for i in range(0 if fault else packet.count):
        hit = hits[i]
        hit.sigma_ns = hit.amplitude = math.nan
        if packet.are_integers[TIMES]:
            kind, value, time_ns = Kind.integer.value, packet.integers[TIMES, i], 0.0
        elif packed:
            kind, value, time_ns = Kind.real.value, 0, as_float64(read64_little(data, at + 8 * i))
            doubtful += not _may_be_time(time_ns)
        else:
            kind, value, time_ns, at = _item(data, at, packet)
        if kind == Kind.integer.value:
            _set_time(hit, t0_ns, value, 0.0)
        else:
            _set_real_time(hit, t0_ns, time_ns)
    if 2 * doubtful >= packet.count > 0 and not fault:
        fault = _misreading(data, at, packet.count)
    return _close(packet, key, fault)


@kernel
def _read_ids(data: Buffer, packet: Packet, hits: Records[Hit]) -> int:
    key = variable(Key.antenna.value)
    if not packet.at[key]:
        for i in range(packet.count):
            hits[i].id = i
        return Fault.none.value
    fault, packed, at = _open(data, packet, key, variable(4))
    for i in range(0 if fault else packet.count):
        if packed or packet.are_integers[IDS]:
            hits[i].id = read32_little(data, at + 4 * i) if packed else packet.integers[IDS, i]
            continue
        kind, value, real, at = _item(data, at, packet)  # above int64 it turns negative
        if kind == Kind.real.value:
            kind, value = as_whole(real)
            packet.strange += kind == Kind.real.value
        hits[i].id = value if kind <= Kind.huge.value else -1 - i  # no real id is negative
    return _close(packet, key, fault)


@kernel
def _triple(data: Buffer, at: int, packet: Packet) -> tuple[float, float, float, int]:
    """An array of three numbers, or else NaN; and where it ends."""
    kind, length, body = head(data, at)
    if kind != Kind.array.value or length != 3:
        packet.strange += kind != Kind.nil.value
        return math.nan, math.nan, math.nan, skip(data, at, packet.stack)
    _, _, x, at = _item(data, body, packet)
    _, _, y, at = _item(data, at, packet)
    _, _, z, at = _item(data, at, packet)
    return x, y, z, at


@kernel
def _read_positions(data: Buffer, packet: Packet, hits: Records[Hit]) -> int:
    key = variable(Key.position_m.value)
    fault, _, at = _open(data, packet, key, variable(0))
    for i in range(0 if fault else packet.count):
        hit = hits[i]
        hit.x_m, hit.y_m, hit.z_m, at = _triple(data, at, packet)
    return _close(packet, key, fault)


@kernel
def _read_sigmas(data: Buffer, packet: Packet, hits: Records[Hit]) -> int:
    key = variable(Key.sigma_ns.value)
    kind, _, sigma_ns, at = _item(data, packet.at[key], packet)
    each, packed, fault, bad = kind > Kind.real.value, False, Fault.none.value, 0
    if each:
        fault, packed, at = _open(data, packet, key, variable(8))
    for i in range(0 if fault else packet.count):
        if packed:
            sigma_ns = as_float64(read64_little(data, at + 8 * i))
        elif each:
            kind, _, sigma_ns, at = _item(data, at, packet)
        hits[i].sigma_ns = sigma_ns
        bad += not is_sigma(sigma_ns) and kind != Kind.nil.value
    packet.strange = bad
    return _close(packet, key, fault)


@kernel
def _read_amplitudes(data: Buffer, packet: Packet, hits: Records[Hit]) -> None:
    """What is wrong with them costs the axis, and never the event."""
    key = variable(Key.amplitude.value)
    fault, packed, at = _open(data, packet, key, variable(8))
    is_plain = not (fault or packed) and are_doubles(data, at, packet.count)
    for i in range(0 if fault else packet.count):
        if is_plain:
            hits[i].amplitude = as_float64(read64(data, at + DOUBLE_BYTES * i + 1))
        elif packed:
            amplitude = as_float64(read64_little(data, at + 8 * i))
            # Integers or another byte order, read as float64, are of no such size.
            hits[i].amplitude = amplitude if 1e-100 < amplitude < 1e100 else math.nan
        else:
            _, _, hits[i].amplitude, at = _item(data, at, packet)
    packet.strange = 0


@inline
def _read_arms(data: Buffer, packet: Packet) -> None:
    """What is wrong with them costs the polarisation, and never the event."""
    fault, _, at = _open(data, packet, variable(Key.arm_amplitudes.value), variable(0))
    for i in range(0 if fault else packet.count):
        packet.arms[i, 0], packet.arms[i, 1], packet.arms[i, 2], at = _triple(data, at, packet)
    packet.has_arms, packet.strange = not fault, 0


@kernel
def read_extras(data: Buffer, packet: Packet) -> None:
    """Each is a number for all the hits, or one for each. A wrong one costs only itself."""
    for extra in range(packet.extra_count):
        start = packet.extra_at[extra]
        kind, count, at = head(data, start)
        is_packed = start > 0 and kind == Kind.binary.value and count == 8 * packet.count
        is_listed = start > 0 and kind == Kind.array.value and count == packet.count
        value = _item(data, start, packet)[2] if start and kind <= Kind.real.value else math.nan
        for i in range(packet.count):
            if is_packed:
                value = as_float64(read64_little(data, at + 8 * i))
            elif is_listed:
                _, _, value, at = _item(data, at, packet)
            packet.extras[i, extra] = value
    packet.strange = 0


@kernel
def read_envelope(data: Buffer, packet: Packet) -> int:
    """What event packets and hit packets share."""
    for key in range(_KEYS):
        packet.at[key], packet.number[key], packet.is_read[key] = 0, 0, False
    packet.event_is_huge, packet.has_arms, packet.count, packet.strange = False, False, 0, 0
    packet.are_integers[TIMES] = packet.are_integers[IDS] = packet.has_extras = False
    for extra in range(packet.extra_count):
        packet.extra_at[extra] = 0
    # The head of an oversized packet is not searched for an id: the refusal must be quick.
    fault = Fault.too_large.value if len(data) > MAX_PACKET_BYTES else _index(data, packet)
    if fault:
        return fault
    if packet.is_read[Key.v.value] and packet.number[Key.v.value] != VERSION:
        return fail(packet, Fault.version, Key.v.value, packet.number[Key.v.value])
    for key in range(_FIRST_ARRAY_KEY):
        if packet.at[key] and not (packet.is_read[key] or _is_harmless(key)):
            return fail(packet, Fault.wrong_type, key, 0)
    return Fault.none.value


@part(data=np.zeros(1, np.uint8))
def decode_event(data: Buffer, packet: Packet, hits: Records[Hit]) -> int:
    """Fill `packet` and the first `packet.count` of `hits`. Returns a Fault."""
    fault = read_envelope(data, packet)
    if not fault and not packet.at[Key.event.value]:
        fault = fail(packet, Fault.missing, Key.event.value, 0)
    fault = fault or read_times(data, packet, hits)
    if not (fault or packet.at[Key.antenna.value] or packet.at[Key.position_m.value]):
        fault = Fault.no_antennas.value
    fault = fault or _read_ids(data, packet, hits)
    if not fault and packet.at[Key.position_m.value]:
        fault = _read_positions(data, packet, hits)
    if not fault and packet.at[Key.sigma_ns.value]:
        fault = _read_sigmas(data, packet, hits)
    if not fault and packet.at[Key.amplitude.value]:
        _read_amplitudes(data, packet, hits)
    if not fault and packet.at[Key.arm_amplitudes.value]:
        _read_arms(data, packet)
    if not fault and packet.has_extras:
        read_extras(data, packet)
    return fault
