"""From socket to socket without the interpreter."""

import numpy as np

from wavetag.net.raw import Got, receive, send
from wavetag.trigger.stages import tag_bytes
from wavetag.trigger.state import State
from wavetag.wire.format import ACCEPT, REJECT, TOPICS
from wavetag_kernels.aliases import Records
from wavetag_kernels.native.foreign import bytes_at

_TOPICS = np.zeros((2, len(TOPICS[ACCEPT])), np.uint8)
_TOPICS[ACCEPT], _TOPICS[REJECT] = list(TOPICS[ACCEPT]), list(TOPICS[REJECT])


def pump_events(wires: Records, state: State) -> int:
    """Returns a `Got`, or minus the Fault of a packet that cannot be read."""
    wire = wires[0]
    got = receive(wire)
    while got == Got.packet.value:
        result = tag_bytes(bytes_at(wire.data, wire.size), wire.sender, wire.received_ns, state)
        if result < 0:
            return result
        send(wire, _TOPICS[result & 1], state.out[: result >> 1])
        got = receive(wire) if wire.received_ns < wire.due_ns else Got.time_for_chores.value
    return got
