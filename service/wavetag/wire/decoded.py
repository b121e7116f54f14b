"""A packet and its hits, as the decoder leaves them."""

from collections.abc import Sequence
from typing import Annotated

from wavetag.wire.faults import Key
from wavetag.wire.format import MAX_EXTRAS, MAX_HITS
from wavetag.wire.reader import MAX_DEPTH
from wavetag.wire.writer import WORD_BYTES, words
from wavetag_kernels.aliases import Bytes, Floats, Integers
from wavetag_kernels.records import Int32, Record
from wavetag_kernels.selection.rounding import Time

TIMES, IDS = range(2)  # the rows of `Packet.integers`
CLIPPED, LACKS_ARM = 1, 2  # why an amplitude is too low


class Packet(Record):
    at: Annotated[Integers, len(Key)]  # where each key's value starts; 0 if it is absent or nil
    number: Annotated[Integers, len(Key)]  # the value of each key that holds one integer
    is_read: Annotated[Bytes, len(Key)]  # whether `number` holds it
    # The usual times and ids are arrays of integers. Those are read on the first pass.
    are_integers: Annotated[Bytes, 2]
    event_is_huge: bool
    count: int
    strange: int  # elements of the column in hand that are of the wrong type
    fault_key: int
    fault_number: int
    stack: Annotated[Integers, MAX_DEPTH]
    has_arms: bool
    has_limits: bool
    has_extras: bool
    extra_count: int  # how many keys the settings ask for, ...
    extra_words: Annotated[Bytes, MAX_EXTRAS * WORD_BYTES]  # ... their names, ...
    extra_at: Annotated[Integers, MAX_EXTRAS]  # ... and where their values start
    integers: Annotated[Integers, 2, MAX_HITS]
    arms: Annotated[
        Floats, MAX_HITS, 3
    ]  # amplitudes north, west and up, in the order of the packet
    limits: Annotated[Bytes, MAX_HITS]  # for each hit: CLIPPED or LACKS_ARM, or 0
    extras: Annotated[Floats, MAX_HITS, MAX_EXTRAS]  # NaN where a hit has none


def ask_for(packet: Packet, names: Sequence[str]) -> None:
    """Have these extra keys decoded."""
    packet.extra_count = len(names)
    packet.extra_words[: len(names) * WORD_BYTES] = words(names)


class Hit(Time):
    id: int  # or the hit's index, in a packet without ids
    sigma_ns: float  # NaN if none was given
    amplitude: float
    x_m: float
    y_m: float
    z_m: float
    offset_ns: float  # of its antenna's clock
    usual_sigma_ns: float  # of its antenna; infinite if that is masked
    row: Int32  # in the layout, or -1
    index: Int32  # in the event as it came
