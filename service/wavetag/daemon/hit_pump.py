"""From the socket into the event builder without the interpreter."""

from wavetag.net.raw import Got, WireState, receive
from wavetag.trigger.builder import Builder
from wavetag.trigger.hit_stages import take_bytes
from wavetag.trigger.state import State
from wavetag_kernels.native.foreign import bytes_at
from wavetag_kernels.records import Records


def pump_hits(wires: Records[WireState], state: State, builder: Builder) -> int:
    """As `pump_events`. It has a module of its own so that each mode compiles only its own
    parts."""
    wire = wires[0]
    got = receive(wire, wire.flags)
    while got == Got.packet.value:
        fault = take_bytes(
            bytes_at(wire.data, wire.size), wire.sender, wire.received_ns, state, builder
        )
        if fault:
            return -fault
        got = (
            receive(wire, wire.flags)
            if wire.received_ns < wire.due_ns
            else Got.time_for_chores.value
        )
    return got
