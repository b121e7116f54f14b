"""The subscriber to the DAQ, and the watch that keeps it connected.

libzmq reconnects by itself, with two exceptions that would leave the service deaf for good:

- After a protocol error, which a message over ZMQ_MAXMSGSIZE is, it gives the endpoint up.
- A peer that freezes, or vanishes behind a proxy, never closes the connection.

ZMTP heartbeats would find the second. But libzmq 4.3.5 aborts the process if a socket that uses
them loses its peer while its queue is full. So they run on a second connection, the sentinel,
which subscribes to nothing and cannot fill.
"""

import logging
import struct
from collections.abc import Iterator

import zmq

from wavetag.net.sockets import Link, Socket, Sockets, attach
from wavetag.site.settings import Input

log = logging.getLogger("wavetag")

_UP, _DOWN, _RETRY = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED,
    zmq.EVENT_DISCONNECTED,
    zmq.EVENT_CONNECT_RETRIED,
)
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_READABLE = int(zmq.POLLIN)
_GIVEN_UP_NS = 10_000_000  # libzmq announces its retry at once, if it means to make one
_REFUSED_PAUSE_NS = 1_000_000_000


def _events(monitor: Socket) -> Iterator[int]:
    while int(monitor.get(zmq.EVENTS)) & _READABLE:
        yield struct.unpack_from("=H", monitor.recv_multipart()[0])[0]


class Inlet:
    def __init__(self, sockets: Sockets, link: Link, settings: Input, timeout_ms: int) -> None:
        self._link, self._patience_ns = link, int(settings.peer_timeout_s * 1e9)
        patience_ms = self._patience_ns // 10**6
        options = {
            zmq.RCVHWM: settings.queue,
            zmq.MAXMSGSIZE: settings.max_message_mib << 20,
            zmq.RCVTIMEO: timeout_ms,
            zmq.HANDSHAKE_IVL: patience_ms,
        }
        watched = _UP | _DOWN | _RETRY | (_REFUSED if link.bind else 0)
        self.socket = sockets.new(
            zmq.SUB, link, {**options, zmq.SUBSCRIBE: settings.topic.encode()}
        )
        self._monitor = sockets.enter_context(self.socket.get_monitor_socket(watched))
        sockets.callback(self.socket.disable_monitor)
        beats = {zmq.HEARTBEAT_IVL: patience_ms // 4, zmq.HEARTBEAT_TIMEOUT: 3 * patience_ms // 4}
        self._sentinel = sockets.new(
            zmq.SUB, Link(link.endpoint, False, link.keys), options | beats
        )
        self._sentinel_monitor = sockets.enter_context(self._sentinel.get_monitor_socket(_DOWN))
        sockets.callback(self._sentinel.disable_monitor)
        self._guarding = self._was_up = self._suspect = self._warned = self._refused = False
        self._redial_at_ns: int | None = None
        self.connections = self.disconnects = 0
        attach(self.socket, link)

    def watch(self, now_ns: int, last_packet_ns: int, drained: bool) -> bool:
        """Follow the connection. Returns whether the peer was just dropped for a protocol error.

        Dialling again discards what is queued, so that waits until the queue is `drained`.
        """
        for event in _events(self._monitor):
            self._follow(event, now_ns)
        for _ in _events(self._sentinel_monitor):
            self._suspect = self._guarding and now_ns - last_packet_ns > self._patience_ns // 2
        if not drained:
            self._suspect = False
        elif self._suspect:
            log.warning("%s does not answer; connecting again", self._link.endpoint)
            self._lose_connection()
            self._redial()
        elif self._redial_at_ns is not None and now_ns >= self._redial_at_ns:
            self._redial()
            return self._was_up
        return False

    def _follow(self, event: int, now_ns: int) -> None:
        if event == _UP:
            self.connections, self._warned = self.connections + 1, False
            log.info("input connected on %s", self._link.endpoint)
            self._guard(not self._link.bind)
        elif event == _RETRY:
            self._redial_at_ns = None
        elif event & _REFUSED:
            self._refused = True  # the next disconnection is a stranger's, and not the DAQ's
        else:
            self._was_up, self._refused = self.connections > 0 and not self._refused, False
            if self._was_up:
                log.warning("input disconnected on %s", self._link.endpoint)
                self._lose_connection()
            elif not self._warned:
                self._warned = True
                log.warning(
                    "no handshake on %s: wrong keys, or not a publisher?", self._link.endpoint
                )
            if not self._link.bind:
                self._redial_at_ns = now_ns + (_GIVEN_UP_NS if self._was_up else _REFUSED_PAUSE_NS)

    def _lose_connection(self) -> None:
        self.connections, self.disconnects = self.connections - 1, self.disconnects + 1
        self._guard(False)

    def _guard(self, wanted: bool) -> None:
        if wanted and not self._guarding:
            self._sentinel.connect(self._link.endpoint)
        elif self._guarding and not wanted:
            self._sentinel.disconnect(self._link.endpoint)
        self._guarding, self._suspect = wanted, False

    def _redial(self) -> None:
        self._redial_at_ns = None
        self.socket.disconnect(self._link.endpoint)  # or libzmq takes the connect for a repeat
        self.socket.connect(self._link.endpoint)
