"""The packet of one antenna's hits."""

from wavetag.wire.decoded import TIMES, Packet
from wavetag.wire.faults import Fault, Key
from wavetag.wire.packet import fail, read_envelope
from wavetag.wire.reader import head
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
def has_whole_times(data: Buffer, packet: Packet) -> bool:
    """Whether its times are the usual ones: moderate integers, which `packet.integers` holds."""
    if not packet.are_integers[TIMES]:
        return False
    packet.count = head(data, packet.at[Key.time_ns.value])[1]
    least = most = packet.number[Key.t0_ns.value]
    for i in range(packet.count):
        least, most = min(least, packet.integers[TIMES, i]), max(most, packet.integers[TIMES, i])
    return bool(least > -_MODERATE and most < _MODERATE)
