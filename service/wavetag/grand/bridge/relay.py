"""The bridge's connections, to each detector unit and to the centre.

A unit binds a ROUTER, and sends to whoever spoke to it last. The bridge dials it under the centre's
own identity, and for the centre it binds a ROUTER in the unit's place. A unit ignores a second peer
of that identity, even after the first has left. So a unit is dialled only once the centre has come
over to us. If it then stays silent, a spare connection is tried beside the first. The unit ignores
one of the two, and the other is kept. For the same reason, a unit is let go when its centre has
left.
"""

import contextlib
import functools
import logging
import math
import selectors
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import zmq

from wavetag.grand.bridge.memory import Memory
from wavetag.grand.bridge.metrics import Gauges
from wavetag.grand.bridge.pulse import PINGS, Pulse
from wavetag.grand.bridge.units import Address
from wavetag.grand.daq import messages
from wavetag.grand.daq.messages import CENTRE_IDENTITY, DELIMITER, Encoding, Type
from wavetag.net.sockets import Link, Options, Socket, Sockets, attach

log = logging.getLogger("wavetag")
Frames = list[bytes]

_TURN = 16  # messages of one socket, before the others have theirs
QUEUE, _LARGEST_BYTES = 4096, 64 << 20
# A new centre greets at once, and a running unit reports every second. Not after this long.
_GREET_S = 1.5
# The spare is tried after the first of these silences, and then anew ever less often. Before each
# call there is a pause, in which the unit can notice that the caller before has left.
_LEAST_PATIENCE_S, _MOST_PATIENCE_S, _PAUSE_S = 3.0, 24.0, 0.15
RELEASE_S = 2.0  # after the centre has left. Its own redialling takes a tenth of that
_NOW, _MORE, _EVENTS, _READABLE, _WRITABLE = (
    int(n) for n in (zmq.DONTWAIT, zmq.SNDMORE, zmq.EVENTS, zmq.POLLIN, zmq.POLLOUT)
)
_receive, _send = zmq.backend.Socket.recv, zmq.backend.Socket.send


@dataclass(slots=True)
class Unit:
    id: int
    link: Link
    sockets: list[Socket]  # the one in use, and the spare
    centre: Socket
    identity: bytes = CENTRE_IDENTITY
    has_centre: bool = False
    held_s: float = -math.inf  # when it last had one
    dialled: int = 0  # how many of the two
    dialled_s: float = -math.inf
    due_s: float = math.inf  # for dialling one more
    heard_s: float = -math.inf
    patience_s: float = _LEAST_PATIENCE_S
    is_greeted: bool = False  # by anyone, on this connection
    start: list[Frames] = field(default_factory=list)  # the centre's commands since its last stop
    encoding: Encoding | None = None
    unreadable: int = 0  # T2s in a row
    rate_hz: float = 0.0
    last_stamp_ns: int = 0
    reported_s: float = -math.inf  # when its last T2 of this run came
    may_flush: bool = False  # after a stop, its next T2 is only part of a second
    unvouched: tuple[int, float] | None = None  # that second, and when its T2 came


class Relay(contextlib.ExitStack):
    """Passes on all that the centre says, and then shows it to `on_centre`. What a unit says is
    left to `on_unit`."""

    def __init__(
        self,
        addresses: Sequence[Address],
        gauges: Gauges,
        memory: Memory,
        on_unit: Callable[[Unit, Frames], None],
        on_centre: Callable[[Unit, bytes], None],
    ) -> None:
        super().__init__()
        self._gauges, self._memory = gauges, memory
        self._on_unit, self._on_centre = on_unit, on_centre
        # A poll of hundreds of sockets would cost more than all else. Their descriptors signal
        # only changes, and sending can swallow one: so whatever was touched is looked at again.
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._readers: dict[Socket, Callable[[Frames], None]] = {}
        self._touched: dict[Socket, None] = {}
        self.has_backlog, self.is_stopped = False, False
        self._pulses = dict[int, Pulse]()
        try:
            self.sockets = self.enter_context(Sockets(3 * len(addresses) + 16))
            pinged = addresses[0], addresses[len(addresses) // 2], addresses[-1]
            self.units = {a.id: self._open(a, a in pinged) for a in addresses}
        except BaseException:
            self.close()
            raise
        self._by_centre = {unit.centre: unit for unit in self.units.values()}

    def watch(self, socket: Socket, reader: Callable[[Frames], None]) -> None:
        self._readers[socket], self._touched[socket] = reader, None
        self._selector.register(socket.FD, selectors.EVENT_READ, socket)

    def touch(self, socket: Socket) -> None:
        """After any use of a watched socket."""
        self._touched[socket] = None

    def _open(self, address: Address, is_pinged: bool) -> Unit:
        shared: Options = {
            zmq.SNDHWM: QUEUE,
            zmq.RCVHWM: QUEUE,
            zmq.MAXMSGSIZE: _LARGEST_BYTES,
            zmq.LINGER: 500,
        }
        routing: Options = {**shared, zmq.ROUTER_HANDOVER: 1, zmq.ROUTER_MANDATORY: 1}
        listening = Link(address.listen, True, is_foreign=True)
        centre = self.sockets.new(
            zmq.ROUTER, listening, {**routing, **(PINGS if is_pinged else {})}
        )
        if is_pinged:
            self._pulses[address.id] = Pulse(self.sockets, centre)
        attach(centre, listening)
        link, dialling = Link(address.unit), {**shared, zmq.IDENTITY: CENTRE_IDENTITY}
        sockets = [self.sockets.new(zmq.DEALER, link, dialling) for _ in range(2)]
        unit = Unit(address.id, link, sockets, centre)
        for socket in sockets:
            self.watch(socket, functools.partial(self._from_unit, unit, socket))
        self.watch(centre, lambda frames: self._from_centre(unit, frames))
        return unit

    def _pass(self, socket: Socket, frames: Sequence[bytes], way: str) -> bool:
        """Never waits: a full queue or an absent centre costs that one message, as without us."""
        self._touched[socket] = None
        try:
            for frame in frames[:-1]:
                _send(socket, frame, _NOW | _MORE)
            _send(socket, frames[-1], _NOW)
        except zmq.ZMQError:
            self._gauges.dropped[way] += 1
            log.warning(
                "a message to the %s was dropped: it is not connected, or does not read", way
            )
            return False
        self._gauges.forwarded[way] += 1
        return True

    def to_centre(self, unit: Unit, *frames: bytes) -> bool:
        return self._pass(unit.centre, [unit.identity, *frames], "centre")

    def _to_unit(self, unit: Unit, frames: Frames) -> None:
        if not unit.dialled:
            self._dial(unit)
        unit.is_greeted = True
        self._pass(unit.sockets[0], frames, "unit")
        if unit.dialled == 2:
            self._to_spare(unit, frames)

    def _to_spare(self, unit: Unit, frames: Frames) -> None:
        self._touched[unit.sockets[1]] = None
        with contextlib.suppress(zmq.Again):
            unit.sockets[1].send_multipart(frames, _NOW)

    def tell(self, unit: Unit, payload: bytes) -> None:
        """In the centre's stead. A unit takes the DAQ's mode from every message."""
        if unit.dialled:
            self._to_unit(unit, [DELIMITER, self._memory.mode_frame(), payload])

    def _dial(self, unit: Unit) -> None:
        attach(unit.sockets[unit.dialled], unit.link)
        self._touched[unit.sockets[unit.dialled]] = None
        unit.dialled, unit.dialled_s, unit.due_s = unit.dialled + 1, time.monotonic(), math.inf
        if unit.dialled == 2:  # one that was never heard may never have had the start of the run
            greeting = [DELIMITER, self._memory.mode_frame(), messages.message(Type.greeting)]
            for frames in (greeting, *(unit.start if unit.heard_s == -math.inf else ())):
                self._to_spare(unit, frames)

    def _hang_up_spare(self, unit: Unit) -> None:
        if unit.dialled == 2:
            unit.sockets[1].disconnect(unit.link.endpoint)
            unit.dialled, self._touched[unit.sockets[1]] = 1, None

    def _from_unit(self, unit: Unit, socket: Socket, frames: Frames) -> None:
        unit.heard_s, unit.patience_s, unit.due_s = time.monotonic(), _LEAST_PATIENCE_S, math.inf
        if unit.dialled == 2 and socket is unit.sockets[1]:
            log.warning("unit %d had ignored the bridge, and now answers", unit.id)
            unit.sockets.reverse()
        self._hang_up_spare(unit)
        self._on_unit(unit, frames)

    def _from_centre(self, unit: Unit, frames: Frames) -> None:
        unit.identity, unit.held_s = frames[0], time.monotonic()
        if pulse := self._pulses.get(unit.id):
            pulse.spoke_s = unit.held_s
        self._to_unit(unit, frames[1:])
        if len(frames) != 4 or messages.type_of(frames[3]) is None:
            self._gauges.malformed["centre"] += 1
            return
        self._memory.mode = frames[2]
        if command := messages.command_of(frames[3]):
            unit.start = [*(() if command == messages.STOP else unit.start[-8:]), frames[1:]]
            self.is_stopped = command != messages.BEGIN
            if unit.heard_s == -math.inf:
                unit.dialled_s, unit.patience_s = time.monotonic(), _LEAST_PATIENCE_S
        self._on_centre(unit, frames[3])

    def _release(self, unit: Unit) -> None:
        self._hang_up_spare(unit)
        unit.sockets[0].disconnect(unit.link.endpoint)
        self._touched[unit.sockets[0]] = None
        unit.dialled, unit.due_s, unit.is_greeted, unit.start = 0, math.inf, False, []
        unit.heard_s = unit.reported_s = -math.inf

    @property
    def has_centre(self) -> bool:
        return any(unit.has_centre for unit in self.units.values())

    def centre_silent_s(self, now_s: float) -> float:
        """For so long a centre that is connected has answered no ping."""
        silences_s = [pulse.silent_s(now_s) for pulse in self._pulses.values()]
        return min((s for s in silences_s if s is not None), default=0.0)

    def look_after_units(self, now_s: float) -> None:
        for unit in self.units.values():
            if unit.has_centre:
                unit.held_s = now_s
            elif now_s > unit.held_s + RELEASE_S:
                unit.due_s = math.inf
                if unit.dialled:
                    log.info("the centre has left, so unit %d is free for anyone", unit.id)
                    self._release(unit)
                continue
            silent_s = now_s - max(unit.heard_s, unit.dialled_s)
            if now_s >= unit.due_s:
                self._dial(unit)
            elif silent_s < _GREET_S or self.is_stopped or not (unit.dialled and unit.has_centre):
                continue
            elif not unit.is_greeted:
                self.tell(unit, messages.message(Type.greeting))
            elif silent_s > unit.patience_s:
                self._hang_up_spare(unit)
                unit.dialled_s, unit.due_s = now_s, now_s + _PAUSE_S
                unit.patience_s = min(2 * unit.patience_s, _MOST_PATIENCE_S)

    def _serve(self, socket: Socket) -> None:
        for _ in range(_TURN):
            events = int(socket.get(_EVENTS))
            if unit := self._by_centre.get(socket):
                # A mandatory ROUTER is writable while it has a peer with room.
                unit.has_centre = bool(events & _WRITABLE)
                if unit.has_centre and not unit.dialled:
                    unit.due_s = min(unit.due_s, time.monotonic() + _PAUSE_S)
            if not events & _READABLE:
                return
            frames, frame = [], None
            while frame is None or frame.more:
                frames.append((frame := _receive(socket, _NOW, False)).bytes)
            self._readers[socket](frames)
        self._touched[socket] = None

    def turn(self, timeout_s: float) -> None:
        """Serve the sockets that have something."""
        ready = self._selector.select(0 if self._touched else timeout_s)
        self.has_backlog = len(ready) > 2
        for key, _ in ready:
            self._touched[key.data] = None
        turn, self._touched = self._touched, {}
        for socket in turn:
            self._serve(socket)
