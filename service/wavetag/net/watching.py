"""What libzmq tells of a socket's connections."""

import struct
import time
from collections.abc import Iterator

import zmq

from wavetag.net.sockets import Link, Socket, Sockets, attach

UP, DOWN, RETRY = zmq.EVENT_HANDSHAKE_SUCCEEDED, zmq.EVENT_DISCONNECTED, zmq.EVENT_CONNECT_RETRIED
REFUSED = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
CUT_SHORT = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL  # a refusal, or a peer that ended just then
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


class Doorman:
    """Attaches a socket, and notices failed handshakes, after which libzmq would not dial again."""

    def __init__(self, sockets: Sockets, socket: Socket, link: Link) -> None:
        self.link, self._socket = link, socket
        self.refusal: str | None = None
        self._monitor = Monitor(sockets, socket, UP | REFUSED | CUT_SHORT)
        self._cut_short, self._redial_at_s = 0, float("inf")
        attach(socket, link)

    def watch(self) -> int:
        """Returns how many handshakes failed before a key could be looked up."""
        turned_away = 0
        for event, _ in self._monitor:
            self._cut_short = self._cut_short + 1 if event == CUT_SHORT else 0
            # A caller without a key may see the mismatch first, and hang up.
            hung_up = event == CUT_SHORT and self.link.bind and self.link.keys is not None
            turned_away += hung_up or event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            if event == UP:
                self.refusal, self._redial_at_s = None, float("inf")
                continue
            self._redial_at_s = min(self._redial_at_s, time.monotonic() + _PAUSE_S)
            if event & REFUSED or self._cut_short >= _CUT_SHORT_TIMES:
                cause = _CAUSES[self.link.bind, self.link.keys is not None]
                self.refusal = f"no handshake on {self.link.endpoint}: {cause}"
        if time.monotonic() > self._redial_at_s and not self.link.bind and not self._socket.poll(0):
            self._redial_at_s = float("inf")
            redial(self._socket, self.link.endpoint)
        return turned_away
