"""The subscriber to the DAQ, and the watch that keeps it connected.

libzmq reconnects by itself, with two exceptions that would leave the service deaf for good:

- After a protocol error, which a message over ZMQ_MAXMSGSIZE is, it gives the endpoint up.
- A peer that freezes, or vanishes behind a proxy, never closes the connection.
"""

import logging

import zmq

from wavetag.net.sockets import Link, Sockets, attach
from wavetag.net.watching import CUT_SHORT, DOWN, REFUSED, RETRY, UP, Monitor, Sentinel, redial
from wavetag.site.settings import Input

log = logging.getLogger("wavetag")

_GIVEN_UP_NS = 10_000_000  # libzmq announces its retry at once, if it means to make one
_REFUSED_PAUSE_NS = 1_000_000_000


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
        self._sentinel = Sentinel(sockets, link, self._patience_ns)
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
