"""What libzmq tells of a socket's connections."""

import contextlib
import logging
import socket as plain_socket
import struct
import time
from collections.abc import Iterator

import zmq

from wavetag.net.sockets import Link, Socket, Sockets, attach

log = logging.getLogger("wavetag")

UP, DOWN, RETRY = zmq.EVENT_HANDSHAKE_SUCCEEDED, zmq.EVENT_DISCONNECTED, zmq.EVENT_CONNECT_RETRIED
REFUSED = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
CUT_SHORT = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL  # a refusal, or a peer that ended just then
_DIALLED, _CALLED = zmq.EVENT_CONNECTED, zmq.EVENT_ACCEPTED
_READABLE = int(zmq.POLLIN)
_PAUSE_S = 1.0
_CUT_SHORT_TIMES = 3
_CAUSES = {  # by whether we bind, and whether we have keys
    (False, False): "the other side is encrypted and needs a key, or is of the wrong kind",
    (False, True): "the keys do not match, ours is not allowed, or the other side has none",
    (True, False): "the caller uses a key and we have none, or it is of the wrong kind",
    (True, True): "the caller has no key, or a wrong one",
}


class Monitor:
    """Read it often: libzmq's thread stops when 2,000 events are waiting."""

    def __init__(self, sockets: Sockets, socket: Socket, events: int) -> None:
        self._socket = sockets.enter_context(socket.get_monitor_socket(events))
        sockets.callback(socket.disable_monitor)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """Each event that is waiting, and its value: for a connection, the file descriptor."""
        while int(self._socket.get(zmq.EVENTS)) & _READABLE:
            yield struct.unpack_from("=HI", self._socket.recv_multipart()[0])


def redial(socket: Socket, endpoint: str) -> None:
    """This discards what the socket has queued."""
    socket.disconnect(endpoint)  # or libzmq takes the connect for a repeat
    socket.connect(endpoint)


class Sentinel:
    """Tells whether a peer that was dialled still answers. One that freezes, or vanishes behind a
    tunnel, never closes the connection.

    ZMTP heartbeats find that. But libzmq 4.3.5 aborts the process if a socket that uses them loses
    its peer while its queue is full. So they run on this second connection, which subscribes to
    nothing and cannot fill.

    A peer that `beats` sends something every second, so its silence needs no other explanation.
    """

    def __init__(self, sockets: Sockets, link: Link, patience_ns: int, beats: bool = False) -> None:
        self._endpoint = link.endpoint
        self._beats = beats
        self._patience_ns = patience_ns
        patience_ms = patience_ns // 10**6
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
                grace_ns = max(self._patience_ns // 4, 5 * 10**8)
                self._give_up_ns = now_ns + (0 if answered or self._beats else grace_ns)
        if self._give_up_ns is not None and now_ns - last_packet_ns < self._patience_ns // 2:
            self._give_up_ns = None
        return self._give_up_ns is not None and now_ns >= self._give_up_ns


def _greets(endpoint: str) -> bool:
    """Whether ZeroMQ is at the far end. Its first byte comes before any key is looked at."""
    scheme, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    if scheme != "tcp":
        return True
    with (
        contextlib.suppress(OSError),
        plain_socket.create_connection((host.strip("[]"), int(port)), _PAUSE_S) as probe,
    ):
        return probe.recv(1) == b"\xff"
    return False


class Doorman:
    """Attaches a socket, and notices failed handshakes, after which libzmq would not dial again.

    With `patience_s`, it also dials a service again that has not answered for that long.
    """

    def __init__(self, sockets: Sockets, socket: Socket, link: Link, patience_s: float = 0) -> None:
        self.link, self._socket = link, socket
        self.refusal: str | None = None
        self.connections = dict[int, object]()  # by descriptor, something unique to each
        self._monitor = Monitor(
            sockets, socket, _DIALLED | _CALLED | UP | DOWN | REFUSED | CUT_SHORT
        )
        self.welcomed = 0  # handshakes so far
        self.descriptor: int | None = None  # of the connection that it dialled, while that lasts
        is_guarded = patience_s and not link.bind
        patience_ns = int(patience_s * 1e9)
        self._sentinel = Sentinel(sockets, link, patience_ns, beats=True) if is_guarded else None
        self._is_certain, self._greetings, self._probed_s = False, 0, -_PAUSE_S
        self.heard_ns = 0  # when the latest message came
        self._cut_short, self._redial_at_s = 0, float("inf")
        attach(socket, link)

    def is_turned_away(self) -> bool:
        """A tunnel whose far end is down also accepts and closes, and that may pass."""
        if self.refusal and not self._is_certain and time.monotonic() > self._probed_s + _PAUSE_S:
            # It takes three, with our own retries between them: the far end may just be back.
            self._greetings = (self._greetings + 1) * _greets(self.link.endpoint)
            self._is_certain, self._probed_s = self._greetings > 2, time.monotonic()
        return bool(self.refusal) and self._is_certain

    def watch(self) -> int:
        """Returns how many handshakes failed before a key could be looked up."""
        turned_away = 0
        for event, descriptor in self._monitor:
            if self._sentinel and event in (UP, DOWN):
                self._sentinel.guard(event == UP)
            if event in (_DIALLED, _CALLED, DOWN):
                self.connections[descriptor] = object()
                if event == DOWN:
                    del self.connections[descriptor]
                self.descriptor = descriptor if event == _DIALLED else None
                continue
            self.welcomed += event == UP
            self._cut_short = self._cut_short + 1 if event == CUT_SHORT else 0
            # A caller without a key may see the mismatch first, and hang up.
            hung_up = event == CUT_SHORT and self.link.bind and self.link.keys is not None
            turned_away += hung_up or event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            if event == UP:
                self.refusal, self._redial_at_s, self._is_certain = None, float("inf"), False
                continue
            self._redial_at_s = min(self._redial_at_s, time.monotonic() + _PAUSE_S)
            if event & REFUSED or self._cut_short >= _CUT_SHORT_TIMES:
                cause = _CAUSES[self.link.bind, self.link.keys is not None]
                self._is_certain |= bool(event & REFUSED)
                if not (self._is_certain or self.link.bind):
                    cause = f"it closes at once. Either a tunnel's far end is down, or {cause}"
                self.refusal = f"no handshake on {self.link.endpoint}: {cause}"
        if self._sentinel and self._sentinel.has_lost_peer(time.monotonic_ns(), self.heard_ns):
            log.warning("%s does not answer; connecting again", self.link.endpoint)
            self._sentinel.guard(False)
            self._redial_at_s = 0.0
        if time.monotonic() > self._redial_at_s and not self.link.bind and not self._socket.poll(0):
            self._redial_at_s = float("inf")
            redial(self._socket, self.link.endpoint)
        return turned_away


class Readers:
    """Counts an XPUB socket's readers. A connection that only pings subscribes to nothing."""

    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._subscribed, self._descriptors = set[object](), set[int]()

    def gather(self) -> None:
        """Before the socket's `Doorman` looks, so that it knows each of these connections."""
        while int(self._socket.get(zmq.EVENTS)) & _READABLE:
            frame = self._socket.recv(copy=False)
            with contextlib.suppress(zmq.ZMQError):  # libzmq's own notice that one has left
                if frame.bytes[:1] == b"\x01":
                    self._descriptors.add(int(frame.get(zmq.SRCFD)))

    def count(self, connections: dict[int, object]) -> int:
        self._subscribed |= {connections.get(descriptor) for descriptor in self._descriptors}
        self._subscribed &= set(connections.values())
        self._descriptors = set()
        return len(self._subscribed)
