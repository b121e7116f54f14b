"""The subscriber to the DAQ, and the watch that keeps it connected.

libzmq reconnects by itself, with two exceptions that would leave the service deaf for good:

- After a protocol error, which a message over ZMQ_MAXMSGSIZE is, it gives the endpoint up.
- A peer that freezes, or vanishes behind a proxy, never closes the connection.

ZMTP heartbeats would find the second. But libzmq 4.3.5 aborts the process if a socket that uses
them loses its peer while its queue is full. So they run on a second connection, the sentinel,
which subscribes to nothing and cannot fill.
"""

import logging

import zmq

from wavetag.net.sockets import Link, Sockets, attach
from wavetag.net.watching import CUT_SHORT, DOWN, REFUSED, RETRY, UP, Monitor, redial
from wavetag.site.settings import Input

log = logging.getLogger("wavetag")

_GIVEN_UP_NS = 10_000_000  # libzmq announces its retry at once, if it means to make one
_REFUSED_PAUSE_NS = 1_000_000_000


class _Sentinel:
    """Tells whether a peer that was dialled still answers."""

    def __init__(self, sockets: Sockets, link: Link, patience_ns: int) -> None:
        self._endpoint, self._patience_ns, patience_ms = (
            link.endpoint,
            patience_ns,
            patience_ns // 10**6,
        )
        options = {zmq.HEARTBEAT_IVL: patience_ms // 4, zmq.HEARTBEAT_TIMEOUT: 3 * patience_ms // 4}
        self._socket = sockets.new(zmq.SUB, Link(link.endpoint, False, link.keys), options)
        self._monitor = Monitor(sockets, self._socket, UP | DOWN)
        self._guarding, self._up_ns = False, 0
        self._give_up_ns: int | None = None

    def guard(self, wanted: bool) -> None:
        if wanted and not self._guarding:
            self._socket.connect(self._endpoint)
        elif self._guarding and not wanted:
            self._socket.disconnect(self._endpoint)
        self._guarding, self._give_up_ns = wanted, None

    def has_lost_peer(self, now_ns: int, last_packet_ns: int) -> bool:
        for event, _ in self._monitor:
            if event == UP and self._give_up_ns is not None:
                log.info("%s answers no ping, as libzmq before 4.2 does not", self._endpoint)
                self.guard(False)  # which leaves it to TCP's keepalive
            elif event == UP:
                self._up_ns = now_ns
            elif self._guarding and self._give_up_ns is None:
                # A peer that never answered is lost only if it takes no new connection either.
                answered = now_ns - self._up_ns > 1.2 * self._patience_ns + 3 * 10**8
                self._give_up_ns = now_ns + (
                    0 if answered else max(self._patience_ns // 4, 5 * 10**8)
                )
        if self._give_up_ns is not None and now_ns - last_packet_ns < self._patience_ns // 2:
            self._give_up_ns = None
        return self._give_up_ns is not None and now_ns >= self._give_up_ns


class Inlet:
    """`is_refused` says that the peer that was dialled does not complete the handshake."""

    def __init__(self, sockets: Sockets, link: Link, settings: Input, timeout_ms: int) -> None:
        self._link, self._patience_ns = link, int(settings.peer_timeout_s * 1e9)
        options: dict[zmq.SocketOption, int | bytes] = {
            zmq.RCVHWM: settings.queue,
            zmq.MAXMSGSIZE: settings.max_message_mib << 20,
            zmq.RCVTIMEO: timeout_ms,
            zmq.HANDSHAKE_IVL: self._patience_ns // 10**6,
            zmq.SUBSCRIBE: settings.topic.encode(),
        }
        self.socket = sockets.new(zmq.SUB, link, options)
        events = UP | DOWN | RETRY | zmq.EVENT_ACCEPTED | REFUSED | CUT_SHORT
        self._monitor = Monitor(sockets, self.socket, events)
        self._sentinel = _Sentinel(sockets, link, self._patience_ns)
        self._was_up = self._warned = self.is_refused = False
        self._redial_at_ns: int | None = None
        self._greeting: dict[
            int, int
        ] = {}  # when bound: descriptors in their handshake, since when
        self._senders: set[int] = set()
        self.disconnects = self.turned_away = 0
        attach(self.socket, link)

    @property
    def connections(self) -> int:
        return len(self._senders)

    def watch(self, now_ns: int, last_packet_ns: int) -> bool:
        """Follow the connection. Returns whether the peer was just dropped for a protocol error."""
        for event, value in self._monitor:
            (self._follow_callers if self._link.bind else self._follow_peer)(event, value, now_ns)
        # The event of a handshake names no descriptor, so it may have been put down to a stranger.
        for descriptor, since_ns in list(self._greeting.items()):
            unexplained = not self._senders and last_packet_ns > since_ns
            if unexplained or now_ns - since_ns > 1.2 * self._patience_ns:
                self._admit(descriptor)
        lost = self._sentinel.has_lost_peer(now_ns, last_packet_ns)
        due = self._redial_at_ns is not None and now_ns >= self._redial_at_ns
        if not (lost or due) or self.socket.poll(0):  # dialling again discards what is queued
            return False
        if lost:
            log.warning("%s does not answer; connecting again", self._link.endpoint)
            self._lose(0)
        self._redial_at_ns = None
        redial(self.socket, self._link.endpoint)
        return self._was_up and not lost

    def _admit(self, descriptor: int) -> None:
        self._greeting.pop(descriptor, None)
        self._senders.add(descriptor)
        log.info("input connected on %s", self._link.endpoint)

    def _lose(self, descriptor: int) -> None:
        self._senders.discard(descriptor)
        self.disconnects += 1
        self._sentinel.guard(False)

    def _follow_callers(self, event: int, descriptor: int, now_ns: int) -> None:
        if event == zmq.EVENT_ACCEPTED:
            self._greeting[descriptor] = now_ns
        elif event == UP and self._greeting:
            self._admit(next(reversed(self._greeting)))
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self.turned_away += self._link.keys is not None
        elif event == DOWN and descriptor in self._senders:
            log.warning("input disconnected on %s", self._link.endpoint)
            self._lose(descriptor)
        elif event == DOWN and descriptor in self._greeting:
            del self._greeting[descriptor]
            log.warning("no handshake on %s: wrong keys, or not a publisher?", self._link.endpoint)

    def _follow_peer(self, event: int, _value: int, now_ns: int) -> None:
        if event == UP:
            self._warned = self.is_refused = False
            self._admit(0)
            self._sentinel.guard(True)
        elif event == RETRY:
            self._redial_at_ns = None
        elif event == DOWN:
            self._was_up = bool(self._senders)
            if self._was_up:
                log.warning("input disconnected on %s", self._link.endpoint)
                self._lose(0)
            elif self._warned:
                self.is_refused = True
            else:
                self._warned = True
                log.warning(
                    "no handshake on %s: wrong keys, or not a publisher?", self._link.endpoint
                )
            self._redial_at_ns = now_ns + (_GIVEN_UP_NS if self._was_up else _REFUSED_PAUSE_NS)
