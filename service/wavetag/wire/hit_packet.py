"""The packet of one antenna's hits."""

from wavetag.wire.decoded import Packet
from wavetag.wire.faults import Fault, Key
from wavetag.wire.format import MAX_HITS
from wavetag.wire.packet import fail, read_envelope
from wavetag.wire.reader import Kind, head
from wavetag_kernels.aliases import Integers
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import Buffer

_MODERATE = 2**61  # two such times add up safely


@kernel
def open_hits(data: Buffer, packet: Packet) -> int:
    """All of one antenna's packet but its times. Its id is `packet.number[Key.antenna]`."""
    fault = read_envelope(data, packet)
    if not fault and not packet.at[Key.antenna.value]:
        fault = fail(packet, Fault.missing, Key.antenna.value, 0)
    if not fault and not packet.is_read[Key.antenna.value]:
        fault = fail(packet, Fault.wrong_type, Key.antenna.value, 0)
    return fault


@inline
def read_whole_times(data: Buffer, packet: Packet, out_ns: Integers) -> bool:
    """The short way for the usual times, which are moderate integers. False if any is not."""
    kind, count, at = head(data, packet.at[Key.time_ns.value])
    t0_ns = packet.number[Key.t0_ns.value]
    if kind != Kind.array.value or count > MAX_HITS or not -_MODERATE < t0_ns < _MODERATE:
        return False
    for i in range(count):
        kind, value, at = head(data, at)
        if kind != Kind.integer.value or not -_MODERATE < value < _MODERATE:
            return False
        out_ns[i] = t0_ns + value
    packet.count = count
    return True
