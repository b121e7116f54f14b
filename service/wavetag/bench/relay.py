"""The floor: a bare pyzmq relay, which receives a packet and sends a topic and that packet.

python -m wavetag.bench.relay INPUT OUTPUT
"""

import sys

import zmq

TOPIC, _QUEUE = b"tag.relay", 65_536


def open_sockets() -> tuple[zmq.Socket[bytes], zmq.Socket[bytes]]:
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.PUB)
    inlet.rcvhwm = outlet.sndhwm = _QUEUE
    inlet.subscribe(b"")
    inlet.connect(sys.argv[1])
    outlet.bind(sys.argv[2])
    return inlet, outlet


def main() -> None:
    inlet, outlet = open_sockets()
    receive, send, more = inlet.recv, outlet.send, int(zmq.SNDMORE)
    while True:
        payload = receive()
        send(TOPIC, more)
        send(payload)


if __name__ == "__main__":
    main()
