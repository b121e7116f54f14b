"""The lower floor: the service's own compiled loop, with nothing between receiving and sending.

python -m wavetag.bench.compiled_relay INPUT OUTPUT
"""

import numpy as np

from wavetag.bench.relay import TOPIC, open_sockets
from wavetag.net.raw import Got, Wire, WireState, make_way, receive, send
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.native.foreign import bytes_at
from wavetag_kernels.records import Records

_TOPIC = np.array(list(TOPIC), np.uint8)


def _relay(wires: Records[WireState]) -> int:
    wire = wires[0]
    got = receive(wire, wire.flags)
    while got == Got.packet.value:
        send(wire, _TOPIC, bytes_at(wire.data, wire.size))
        make_way(wire)
        got = receive(wire, wire.flags)
    return got


def main() -> None:
    from wavetag.bench.compiled_relay import _relay  # by its own name, which the cache knows

    wire = Wire(*(_sockets := open_sockets()))
    relay = entry(_relay, wire.array)
    while True:
        if relay(wire.array) == Got.new_topic:
            wire.name_sender(0)


if __name__ == "__main__":
    main()
