"""From socket to socket without the interpreter."""

import numpy as np
import zmq

from wavetag.net.raw import OUTBOX_TAG_BYTES, OUTBOX_TAGS, Got, WireState, make_way, receive, send
from wavetag.trigger.stages import tag_bytes
from wavetag.trigger.state import State
from wavetag.wire.format import ACCEPT, REJECT, TOPICS
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.foreign import bytes_at
from wavetag_kernels.native.memory import Buffer, copy
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.records import Records

_DONT_WAIT = int(zmq.DONTWAIT)
_AT_ONCE_NS = 2_000  # no thread wakes so quickly, so a packet that comes sooner was waiting
_HOLD_NS = 250_000  # a group of tags leaves once its first packet is this old
_TOPICS = np.zeros((2, len(TOPICS[ACCEPT])), np.uint8)
_TOPICS[ACCEPT], _TOPICS[REJECT] = list(TOPICS[ACCEPT]), list(TOPICS[REJECT])


@kernel
def _flush(wire: WireState) -> None:
    for i in range(wire.queued):
        send(wire, _TOPICS[wire.marks[i, 1]], wire.outbox[wire.marks[i, 0] : wire.marks[i + 1, 0]])
    wire.queued = 0


@inline
def _queue(wire: WireState, decision: int, tag: Buffer, size: int) -> None:
    if size > OUTBOX_TAG_BYTES:  # it lists hundreds of dropped hits
        _flush(wire)
        send(wire, _TOPICS[decision], tag[:size])
        return
    start = wire.marks[wire.queued, 0]
    copy(wire.outbox, start, tag, 0, size)
    wire.marks[wire.queued, 1], wire.marks[wire.queued + 1, 0] = decision, start + size
    wire.queued += 1


def pump_events(wires: Records[WireState], state: State) -> int:
    """Returns a `Got`, or minus the Fault of a packet that cannot be read. All tags are sent by
    then.

    While packets are waiting, tags leave in groups: one by one, each would wake libzmq's thread.
    """
    wire, done_ns, first_ns = wires[0], 0, 0
    got = receive(wire, wire.flags)
    while got == Got.packet.value:
        was_waiting = wire.queued > 0 or wire.received_ns - done_ns < _AT_ONCE_NS
        result = tag_bytes(bytes_at(wire.data, wire.size), wire.sender, wire.received_ns, state)
        if result < 0:
            _flush(wire)
            return result
        first_ns = first_ns if wire.queued else wire.received_ns
        _queue(wire, result & 1, state.out, result >> 1)
        if not was_waiting:
            _flush(wire)
            make_way(wire)
        elif wire.queued == OUTBOX_TAGS or read_ns() - first_ns > _HOLD_NS:
            _flush(wire)
        got, done_ns = Got.time_for_chores.value, read_ns()
        if wire.received_ns < wire.due_ns:
            got = receive(wire, _DONT_WAIT if wire.queued else wire.flags)
        if got == Got.nothing.value and wire.queued:
            _flush(wire)
            got = receive(wire, wire.flags)
    _flush(wire)
    return got
