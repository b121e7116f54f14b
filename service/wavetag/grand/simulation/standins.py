"""Stand-ins for the DAQ's own programs, with their limits and faults. Call `step` often.

The `Encoding` chooses the version: 1.2.7, 1.3.1 or that of 2026.
"""

import contextlib
import math
import struct
import time
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zmq

from wavetag.grand.daq import blocks, messages, rules
from wavetag.grand.daq.messages import CENTRE_IDENTITY, DELIMITER, START, Encoding, Request, Type
from wavetag.grand.formats import dat
from wavetag.net.sockets import Link, Socket, Sockets
from wavetag_kernels.aliases import Floats, Integers

_OLD_PATIENCE_S = 1.0
_OLD_COST_S = 2e-7  # for each pair of a second's hits, on a loaded machine
_BLANK_EVERY = 3557  # answers
_FILE_BYTES = 1_000_003
_IDLE_GAP_S, _LONGEST_S, _CLOSED_S, _BUILDER_S = 0.15, 2.0, 10.0, 8.0  # of the centre of 2026


def _waiting(socket: Socket) -> Iterator[list[bytes]]:
    while not socket.closed and socket.poll(0):
        yield socket.recv_multipart()


def _samples(encoding: Encoding) -> int:
    return 512 if encoding is Encoding.matched else 1024


def waveform_bytes(encoding: Encoding) -> int:
    return 16 + 8 * (encoding is Encoding.matched) + blocks.HEAD.itemsize + 8 * _samples(encoding)


class Unit(contextlib.ExitStack):
    """Reports a second's times when it has a hit in another one, and answers requests for them.

    It sends to whoever spoke last. Like any plain ROUTER, it ignores a second of one identity.
    """

    def __init__(
        self, endpoint: str, encoding: Encoding = Encoding.text, running: bool = False
    ) -> None:
        super().__init__()
        self._socket = self.enter_context(Sockets()).open(zmq.ROUTER, Link(endpoint, True), {})
        self._encoding, self.running, self.has_crashed = encoding, running, False
        self.peer, self.mode, self.correlation = b"", 2, 0.9
        self._store, self._batch = OrderedDict[int, int](), list[int]()
        self._previous, self._counter = b"", 0
        self.blank_every, self._answers = _BLANK_EVERY, 0
        self._traces = np.zeros((4, _samples(encoding)), np.int16)

    def _send(self, payload: bytes) -> None:
        if self.peer:
            self._socket.send_multipart([self.peer, DELIMITER, payload])

    def _report(self) -> None:
        stamps_ns, self._batch = np.array(self._batch, np.int64), []
        self._previous = messages.times(stamps_ns, self._encoding, self._previous, self.correlation)
        self._send(self._previous)

    def _keep(self, time_ns: int) -> bool:
        """Returns whether the store of 1.2.7 was full, and so dropped all that was reported."""
        self._store[time_ns], self._counter = self._counter, self._counter + 1
        if self._encoding is Encoding.matched:
            if len(self._store) > rules.RING_HITS:
                self._store.popitem(last=False)
        elif len(self._store) >= rules.STORE_HITS:
            if self._encoding is Encoding.binary:
                self.running, self.has_crashed = False, True
                return False
            self._store = OrderedDict((t, self._counter) for t in (*self._batch, time_ns))
            return True
        return False

    def hit(self, time_ns: int, is_periodic: bool = False) -> None:
        if not self.running:
            return
        if is_periodic and self.mode == 3 and self._encoding is Encoding.matched:
            block = blocks.new_block(self._counter, time_ns, self._traces)
            self._send(messages.message(Type.unrequested_waveform, block))
            return
        is_full = self._keep(time_ns)
        is_new = bool(self._batch) and time_ns // 10**9 != self._batch[0] // 10**9
        joins = is_full or (self._encoding is Encoding.matched and time_ns % 10**9 == 0)
        if is_new and not joins:
            self._report()
        self._batch.append(time_ns)
        if is_new and joins:
            self._report()

    def _answer(self, payload: bytes, wanted: Request) -> None:
        for stamp in dict.fromkeys(wanted.stamps_ns.tolist()):
            if stamp in self._store:
                block = blocks.new_block(self._store[stamp], stamp, self._traces)
                self._answers += 1
                if self._answers % self.blank_every == 0:
                    block = bytes(len(block))
                matched = stamp.to_bytes(8, "little") * (self._encoding is Encoding.matched)
                self._send(messages.waveform(payload, matched + block))
                while self._encoding is Encoding.binary and next(iter(self._store)) != stamp:
                    self._store.popitem(last=False)  # the only way in which 1.3.1 frees its store

    def step(self) -> None:
        for peer, _, mode, payload in _waiting(self._socket):
            if self.has_crashed:
                continue
            self.peer, self.mode = peer, int(mode.rstrip(b"\0"))
            if wanted := messages.read_request(payload):
                self._answer(payload, wanted)
            elif (command := messages.command_of(payload)) in (messages.STOP, messages.BEGIN):
                flushes = self.mode == 2 or self._encoding is not Encoding.matched
                if self.running and flushes:
                    self._report()
                self.running = command == messages.BEGIN


class Stored(NamedTuple):
    number: int
    unit: int
    stamp_ns: int
    size: int


@dataclass
class _Second:
    first_s: float
    last_s: float = 0.0
    hits: dict[int, tuple[Integers, Floats]] = field(default_factory=dict)  # a unit's last T2 only


class Centre(contextlib.ExitStack):
    """Starts a run. Before 2026 it has no timer, and it stores every waveform that comes. Its
    trigger is quadratic in the hits of a second."""

    def __init__(
        self,
        endpoints: Mapping[int, str],
        mode: int = 2,
        encoding: Encoding = Encoding.text,
        trigger: rules.Trigger | None = None,
    ) -> None:
        super().__init__()
        sockets, identity = self.enter_context(Sockets()), {zmq.IDENTITY: CENTRE_IDENTITY}
        self._sockets = {
            unit: sockets.open(zmq.DEALER, Link(where), identity)
            for unit, where in endpoints.items()
        }
        self._mode, self._encoding = messages.mode_frame(mode), encoding
        self._trigger, self._seconds = trigger or rules.Trigger(), dict[int, _Second]()
        self.stored, self.seconds_judged, self._number = list[Stored](), list[int](), 0
        self.cost_s, self._busy_until_s = _OLD_COST_S * (encoding is not Encoding.matched), 0.0
        self._due = deque[tuple[float, rules.Event]]()  # events, and when its trigger finds them
        self.records: list[bytes] | None = None  # set a list to keep them
        self.tell(messages.message(Type.greeting))
        self.command(*START)

    def tell(self, payload: bytes, units: Iterable[int] | None = None) -> None:
        for unit in self._sockets if units is None else units:
            self._sockets[unit].send_multipart([DELIMITER, self._mode, payload])

    def command(self, *commands: bytes) -> None:
        for command in commands:
            self.tell(messages.message(Type.command, command))

    def _note(self, second: int, unit: int, stamps_ns: Integers, correlation: Floats) -> None:
        known = self._seconds.setdefault(second, _Second(time.monotonic()))
        known.hits[unit], known.last_s = (stamps_ns, correlation), time.monotonic()

    def _request(self, event: rules.Event) -> None:
        stamps_ns, units = np.array(event).T
        wanted = Request(stamps_ns, self._number, len(set(units.tolist())))
        self.tell(messages.request(wanted, self._encoding))

    def _judge(self, second: int) -> None:
        hits = self._seconds.pop(second).hits
        stamps_ns, correlation = map(np.concatenate, zip(*hits.values(), strict=True))
        units = np.repeat(list(hits), [len(own) for own, _ in hits.values()])
        self.seconds_judged.append(second)
        now_s = time.monotonic()
        self._busy_until_s = max(self._busy_until_s, now_s) + self.cost_s * len(stamps_ns) ** 2
        found = self._trigger.events(stamps_ns, units, correlation)
        self._due += [(self._busy_until_s, event) for event in found]

    def save(self, folder: Path) -> None:
        """Its `records`, in files of a fixed size. So one of them may be split across two."""
        data = b"".join(self.records or ())
        for number, start in enumerate(range(0, len(data), _FILE_BYTES)):
            head = dat.MAGIC.ljust(dat.HEADER_BYTES, b"\0")
            (folder / f"run-{number:04}.dat").write_bytes(head + data[start : start + _FILE_BYTES])

    def _take_times(self, unit: int, payload: bytes) -> None:
        if found := messages.read_times(payload, self._encoding):
            self._note(int(found[0][0]) // 10**9, unit, found[0], np.ones(len(found[0])))
        for second, known in list(self._seconds.items()):
            if time.monotonic() - known.last_s > _OLD_PATIENCE_S:
                self._judge(second)

    def _take_waveform(self, unit: int, payload: bytes) -> None:
        if (head := blocks.head_of(payload[16:])) is not None:
            number = messages.number_of(payload)
            self.stored.append(Stored(number, unit, blocks.stamp_ns(head), len(payload)))

    def step(self) -> None:
        for unit, socket in self._sockets.items():
            for *_, payload in _waiting(socket):
                if (kind := messages.type_of(payload)) == Type.times:
                    self._take_times(unit, payload)
                elif kind == Type.waveform:
                    self._take_waveform(unit, payload)
                    if self.records is not None:
                        self.records.append(
                            struct.pack("<III", len(payload) + 4, 1, unit) + payload[8:]
                        )
        while self._due and self._due[0][0] <= time.monotonic():
            self._number += 1
            self._request(self._due.popleft()[1])


class Centre2026(Centre):
    """A timer closes each second. The builder drops every answer that it did not request."""

    def __init__(
        self, endpoints: Mapping[int, str], mode: int = 2, trigger: rules.Trigger | None = None
    ) -> None:
        super().__init__(endpoints, mode, Encoding.matched, trigger or rules.Trigger2026())
        self._closed_s = dict[int, float]()
        self._pending = dict[int, tuple[float, set[int], list[Stored]]]()
        self.unmatched = self.late = 0

    def _take_times(self, unit: int, payload: bytes) -> None:
        if len(payload) % Encoding.matched.value:
            return
        hits = messages.hits_of(payload, Encoding.matched).view(messages.MATCHED_HIT)
        stamps_ns = hits["stamp_ns"].astype(np.int64)
        for second in np.unique(stamps_ns // 10**9).tolist():
            own = stamps_ns // 10**9 == second
            if time.monotonic() < self._closed_s.get(second, -math.inf) + _CLOSED_S:
                self.late += 1
            else:
                self._note(second, unit, stamps_ns[own], hits["correlation"][own] / 65536)

    def _request(self, event: rules.Event) -> None:
        stamps_ns, units = np.array(event).T
        wanted, asked = Request(stamps_ns, self._number, len(event)), set(units.tolist())
        self.tell(messages.request(wanted, Encoding.matched), asked)
        self._pending[self._number] = time.monotonic() + _BUILDER_S, asked, []

    def _take_waveform(self, unit: int, payload: bytes) -> None:
        _, asked, parts = self._pending.get(number := messages.number_of(payload), (0, set(), []))
        if unit in asked:
            asked.remove(unit)
            if messages.is_sound(payload, Encoding.matched):
                stamp_ns = int.from_bytes(payload[16:24], "little")
                parts.append(Stored(number, unit, stamp_ns, len(payload)))
        else:
            self.unmatched += 1

    def _write(self, now_s: float) -> None:
        for number, (due_s, asked, parts) in list(self._pending.items()):
            if not asked or due_s < now_s:
                self.stored += parts
                del self._pending[number]

    def command(self, *commands: bytes) -> None:
        super().command(*commands)
        if (
            self._seconds or self.seconds_judged
        ):  # a stop writes what has come, and forgets the rest
            self._write(math.inf)
            self._seconds.clear()

    def step(self) -> None:
        super().step()
        now_s = time.monotonic()
        for second, known in list(self._seconds.items()):
            due_s = max(known.first_s + rules.TIMER_S, known.last_s + _IDLE_GAP_S)
            if now_s > min(due_s, known.first_s + _LONGEST_S):
                self._closed_s[second] = now_s
                self._judge(second)
        self._write(now_s)
