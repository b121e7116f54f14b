"""The bridge between the detector units and their centre, which also feeds the service.

A unit binds a ROUTER and sends to whoever spoke to it last, so the bridge must be the only one
connected, under the centre's own identity. For the centre it binds a ROUTER in each unit's place.
"""

import contextlib
import logging
import selectors
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import zmq

from wavetag.client import Stream
from wavetag.grand import messages
from wavetag.grand.bridge_metrics import Gauges
from wavetag.grand.handover import Handover
from wavetag.grand.messages import CENTRE_IDENTITY, DELIMITER, Encoding, Request, Type
from wavetag.grand.units import Address
from wavetag.net.sockets import Link, Options, Socket, Sockets
from wavetag.processes import Supervisor
from wavetag.wire.format import HEARTBEAT, MAX_HITS, Message, pack
from wavetag_kernels.aliases import Integers

log = logging.getLogger("wavetag")

_CHORES_S = 0.05
# On a shared core, libzmq's thread would send only after our parsing. A yield does not let it in.
_GIVE_WAY_S = 1e-4
_TURN = 16  # messages of one socket, before the others have theirs
_QUEUE, _LARGEST_BYTES = 4096, 64 << 20
_NOW, _MORE, _EVENTS, _READABLE = (
    int(n) for n in (zmq.DONTWAIT, zmq.SNDMORE, zmq.EVENTS, zmq.POLLIN)
)
# The centre numbers its events from 1. Ours start from the clock, so that a restart repeats none.
_FIRST_NUMBER, _NUMBERS_PER_S = 1 << 31, 64
_receive, _send = zmq.backend.Socket.recv, zmq.backend.Socket.send


@dataclass(slots=True)
class _Unit:
    id: int
    socket: Socket
    centre: Socket
    identity: bytes = CENTRE_IDENTITY
    mode: bytes | None = None  # the unit rereads it from every message, so ours repeat the centre's
    encoding: Encoding | None = None


class Bridge(contextlib.ExitStack):
    def __init__(
        self, addresses: Sequence[Address], triggers: bool, hits: Link, tags: Link, gauges: Gauges
    ) -> None:
        super().__init__()
        self._gauges, self._handover = gauges, Handover[tuple[_Unit, list[bytes]]](triggers)
        self._seq, self._number, self._is_fed = 0, int(time.time() * _NUMBERS_PER_S), False
        # A poll of hundreds of sockets would cost more than all else. Their descriptors signal
        # only changes, and sending can swallow one: so whatever was touched is looked at again.
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._readers: dict[Socket, Callable[[list[bytes]], None]] = {}
        self._touched: dict[Socket, None] = {}
        self._has_backlog = False
        try:
            sockets = self.enter_context(Sockets(2 * len(addresses) + 16))
            self._units = [self._connect(sockets, address) for address in addresses]
            self._hits = sockets.open(zmq.XPUB, hits, {zmq.SNDHWM: 8 * _QUEUE})
            self._watch(self._hits, self._note_subscription)
            self._stream = self.enter_context(Stream([tags], "tag.accept"))
            for reader in self._stream.sockets:
                self._watch(reader, self._from_service)
        except BaseException:
            self.close()
            raise

    def _watch(self, socket: Socket, reader: Callable[[list[bytes]], None]) -> None:
        self._readers[socket], self._touched[socket] = reader, None
        self._selector.register(socket.FD, selectors.EVENT_READ, socket)

    def _connect(self, sockets: Sockets, address: Address) -> _Unit:
        shared: Options = {
            zmq.SNDHWM: _QUEUE,
            zmq.RCVHWM: _QUEUE,
            zmq.MAXMSGSIZE: _LARGEST_BYTES,
            zmq.LINGER: 500,
        }
        routing: Options = {**shared, zmq.ROUTER_HANDOVER: 1, zmq.ROUTER_MANDATORY: 1}
        centre = sockets.open(zmq.ROUTER, Link(address.listen, True, is_foreign=True), routing)
        socket = sockets.open(
            zmq.DEALER, Link(address.unit), {**shared, zmq.IDENTITY: CENTRE_IDENTITY}
        )
        unit = _Unit(address.id, socket, centre)
        self._watch(socket, lambda frames: self._from_unit(unit, frames))
        self._watch(centre, lambda frames: self._from_centre(unit, frames))
        return unit

    def _pass(self, socket: Socket, frames: Sequence[bytes], way: str) -> None:
        """Never waits: a full queue or an absent centre costs that one message, as without us."""
        self._touched[socket] = None
        try:
            for frame in frames[:-1]:
                _send(socket, frame, _NOW | _MORE)
            _send(socket, frames[-1], _NOW)
            self._gauges.forwarded[way] += 1
        except zmq.ZMQError:
            self._gauges.dropped[way] += 1
            log.warning(
                "a message to the %s was dropped: it is not connected, or does not read", way
            )

    def _from_centre(self, unit: _Unit, frames: list[bytes]) -> None:
        unit.identity = frames[0]
        self._pass(unit.socket, frames[1:], "unit")
        if len(frames) == 4 and messages.type_of(frames[3]) is not None:
            unit.mode = frames[2]
        else:
            self._gauges.malformed["centre"] += 1

    def _from_unit(self, unit: _Unit, frames: list[bytes]) -> None:
        kind = messages.type_of(frames[1]) if len(frames) == 2 else None
        may_withhold = kind == Type.times and self._handover.is_wanted
        if not may_withhold:
            self._pass(unit.centre, [unit.identity, *frames], "centre")
            if kind == Type.times and not self._has_backlog:
                time.sleep(_GIVE_WAY_S)
        found = messages.read_times(frames[1]) if kind == Type.times else None
        withheld = False
        if found:
            (stamps_ns, unit.encoding), now_s = found, time.monotonic()
            self._feed(unit.id, stamps_ns)
            self._gauges.heard(unit.id, len(stamps_ns), now_s)
            withheld = may_withhold and self._handover.take(
                int(stamps_ns[0]) // 10**9, (unit, frames), now_s, self._is_fed
            )
        elif kind in (None, Type.times):
            self._gauges.malformed["unit"] += 1
            log.warning("unit %d sent a malformed message, which was passed on", unit.id)
        if may_withhold and not withheld:
            self._pass(unit.centre, [unit.identity, *frames], "centre")

    def _feed(self, antenna: int, stamps_ns: Integers) -> None:
        """A unit reports whole seconds, so an empty batch after its hits vouches for the rest."""
        stamps_ns = np.sort(stamps_ns)
        parts = [
            (int(stamps_ns[0]), stamps_ns[i : i + MAX_HITS])
            for i in range(0, len(stamps_ns), MAX_HITS)
        ]
        self._touched[self._hits] = None
        for t0_ns, part in (*parts, ((int(stamps_ns[-1]) // 10**9 + 1) * 10**9, stamps_ns[:0])):
            packet = {"antenna": antenna, "t0_ns": t0_ns, "time_ns": (part - t0_ns).tolist()}
            _send(self._hits, pack(packet | {"seq": self._seq, "sent_ns": time.time_ns()}), _NOW)
            self._seq += 1

    def _note_subscription(self, frames: list[bytes]) -> None:
        """libzmq reports the first subscriber, and the end of the last."""
        self._is_fed = frames[0][:1] == b"\x01"
        self._review()

    def _from_service(self, frames: list[bytes]) -> None:
        stream = self._stream
        if not (message := stream.take(frames)):
            return
        if frames[0] == HEARTBEAT:
            self._gauges.service_heard_s = time.monotonic()
            self._handover.hear(message, stream.missed, stream.restarts, time.monotonic())
            self._review()
        else:
            self._gauges.accepted += 1
            self._request(message)

    def _request(self, tag: Message) -> None:
        """With the stamps as the units gave them: they answer only what is exactly equal."""
        try:
            stamps_ns = np.sort(np.array(tag["time_ns"], np.int64))
            second, within_ns = divmod(int(stamps_ns[0]), 10**9)
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            return
        # Most hits' second: that of one on another clock would not be known.
        second = (
            int(stamps_ns[len(stamps_ns) // 2]) // 10**9
            if stamps_ns[-1] - stamps_ns[0] > 10**6
            else second
        )
        if (since_s := self._handover.claim(second, time.monotonic())) is None:
            return
        self._number += 1
        wanted = Request(stamps_ns, _FIRST_NUMBER + self._number % _FIRST_NUMBER, len(stamps_ns))
        payloads = {encoding: messages.request(wanted, encoding) for encoding in Encoding}
        for unit in self._units:
            if unit.encoding and unit.mode:
                self._pass(unit.socket, (DELIMITER, unit.mode, payloads[unit.encoding]), "unit")
        self._gauges.requested(since_s + 1.0 - within_ns / 1e9)

    def _review(self, obstacle: str | None = None) -> None:
        if not obstacle and not any(unit.mode for unit in self._units):
            obstacle = "the centre has not spoken yet, so the DAQ's mode is unknown"
        elif mode := next((unit.mode for unit in self._units if unit.mode), None):
            for unit in self._units:
                unit.mode = unit.mode or mode
        handover, gauges = self._handover, self._gauges
        for unit, frames in handover.review(time.monotonic(), self._is_fed, obstacle):
            self._pass(unit.centre, [unit.identity, *frames], "centre")
        gauges.cause, gauges.fail_opens, gauges.returned = (
            handover.cause,
            handover.fail_opens,
            handover.returned,
        )

    def _serve(self, socket: Socket) -> None:
        for _ in range(_TURN):
            if not socket.get(_EVENTS) & _READABLE:  # type: ignore[operator]
                return
            frames, frame = [], None
            while frame is None or frame.more:
                frames.append((frame := _receive(socket, _NOW, False)).bytes)
            self._readers[socket](frames)
        self._touched[socket] = None

    def run(self, stop: Callable[[], bool]) -> None:
        supervisor, due_s = Supervisor(), 0.0
        supervisor.ready()
        while not stop():
            ready = self._selector.select(0 if self._touched else _CHORES_S)
            self._has_backlog = len(ready) > 2
            for key, _ in ready:
                self._touched[key.data] = None
            turn, self._touched = self._touched, {}
            for socket in turn:
                self._serve(socket)
            if (now_s := time.monotonic()) > due_s:
                due_s, self._gauges.loop_s = now_s + _CHORES_S, now_s
                self._stream.watch(now_s)
                self._touched |= dict.fromkeys(self._stream.sockets)
                self._review()
                supervisor.alive()
        self._review("the bridge is stopping")
