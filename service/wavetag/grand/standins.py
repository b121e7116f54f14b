"""Stand-ins for the DAQ's own programs, for the demo and the tests. Call `step` often."""

import contextlib
import time
from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import zmq

from wavetag.grand import blocks, messages
from wavetag.grand.messages import CENTRE_IDENTITY, DELIMITER, Encoding, Request, Type
from wavetag.net.sockets import Link, Socket, Sockets
from wavetag_kernels.aliases import Integers

STORE_RECORDS, _SAMPLES = 1700, 1024
WAVEFORM_BYTES = 16 + blocks.HEAD.itemsize + 8 * _SAMPLES
WINDOW_NS, WINDOW_UNITS, _PATIENCE_S = 14_000, 5, 1.0
START = (b"STOP\0", b"TERM\0", b"INIT\0", b"CONF\0", b"STAR\0")


def _waiting(socket: Socket) -> Iterator[list[bytes]]:
    while socket.poll(0):
        yield socket.recv_multipart()


def time_windows(stamps_ns: Integers, units: Integers) -> Iterator[Request]:
    """The DAQ's own rule, on one second's hits: enough units within a sliding window."""
    order = np.argsort(stamps_ns, kind="stable")
    stamps_ns, units, taken = stamps_ns[order], units[order], 0
    ends = stamps_ns.searchsorted(stamps_ns + WINDOW_NS, "right")
    for start in np.flatnonzero(ends - np.arange(len(ends)) >= WINDOW_UNITS):
        if (
            start >= taken
            and (count := len(set(units[start : ends[start]].tolist()))) >= WINDOW_UNITS
        ):
            taken = ends[start]
            yield Request(stamps_ns[start:taken], 0, count)


class Unit(contextlib.ExitStack):
    """Reports a second's times when it has a hit in a later one, and answers requests for them."""

    def __init__(
        self, endpoint: str, encoding: Encoding = Encoding.text, running: bool = False
    ) -> None:
        super().__init__()
        self._socket = self.enter_context(Sockets()).open(
            zmq.ROUTER, Link(endpoint, True), {zmq.ROUTER_HANDOVER: 1}
        )
        self._encoding, self.running, self._peer = encoding, running, CENTRE_IDENTITY
        self._reported_second = 0
        self._store, self._batch = OrderedDict[int, int](), list[int]()
        self._previous, self._counter, self._traces = b"", 0, np.zeros((4, _SAMPLES), np.int16)

    def _send(self, payload: bytes) -> None:
        self._socket.send_multipart([self._peer, DELIMITER, payload])

    def _report(self) -> None:
        if self._batch:
            self._previous = messages.times(np.array(self._batch), self._encoding, self._previous)
            self._send(self._previous)
            self._reported_second, self._batch = self._batch[-1] // 10**9, []

    def takes(self, time_ns: int) -> bool:
        """A real one needs seconds to start again, and so never reports one second twice."""
        return self.running and time_ns // 10**9 > self._reported_second

    def hit(self, time_ns: int) -> None:
        if self.takes(time_ns):
            if self._batch and time_ns // 10**9 != self._batch[-1] // 10**9:
                self._report()
            self._batch.append(time_ns)
            self._store[time_ns], self._counter = self._counter, self._counter + 1
            if len(self._store) > STORE_RECORDS:
                self._store.popitem(last=False)

    def step(self) -> None:
        for self._peer, *_, payload in _waiting(self._socket):  # noqa: B020
            if wanted := messages.read_request(payload):
                for stamp in dict.fromkeys(wanted.stamps_ns.tolist()):
                    if stamp in self._store:
                        block = blocks.new_block(self._store[stamp], stamp, self._traces)
                        self._send(messages.waveform(payload, block))
            elif (command := payload[8:13]) in (b"STAR\0", b"STOP\0"):
                self._report()
                self.running = command == b"STAR\0"


class Stored(NamedTuple):
    number: int
    unit: int
    stamp_ns: int
    size: int


class Centre(contextlib.ExitStack):
    """Starts a run, triggers each second a second after its last times, and stores what comes."""

    def __init__(self, endpoints: Mapping[int, str], mode: int = 2) -> None:
        super().__init__()
        sockets, identity = self.enter_context(Sockets()), {zmq.IDENTITY: CENTRE_IDENTITY}
        self._sockets = {
            unit: sockets.open(zmq.DEALER, Link(where), identity)
            for unit, where in endpoints.items()
        }
        self._mode, self._encodings = (
            messages.mode_frame(mode),
            dict.fromkeys(endpoints, Encoding.text),
        )
        self._seconds, self._heard_s = (
            defaultdict[int, list[tuple[int, Integers]]](list),
            dict[int, float](),
        )
        self.stored, self.seconds_triggered, self._number = list[Stored](), list[int](), 0
        self.tell_all(messages.message(Type.greeting))
        for command in START:
            self.tell_all(messages.message(Type.command, command))

    def tell_all(self, payload: bytes) -> None:
        for socket in self._sockets.values():
            socket.send_multipart([DELIMITER, self._mode, payload])

    @property
    def is_idle(self) -> bool:
        return not self._seconds

    def _trigger(self, second: int) -> None:
        batches = self._seconds.pop(second)
        units = np.concatenate([np.full(len(stamps), unit) for unit, stamps in batches])
        self.seconds_triggered.append(second)
        for wanted in time_windows(np.concatenate([stamps for _, stamps in batches]), units):
            self._number += 1
            payloads = {
                e: messages.request(wanted._replace(number=self._number), e) for e in Encoding
            }
            for unit, socket in self._sockets.items():
                socket.send_multipart([DELIMITER, self._mode, payloads[self._encodings[unit]]])

    def step(self) -> None:
        for unit, socket in self._sockets.items():
            for *_, payload in _waiting(socket):
                kind = messages.type_of(payload)
                if kind == Type.times and (found := messages.read_times(payload)):
                    stamps_ns, self._encodings[unit] = found
                    self._seconds[second := int(stamps_ns[0]) // 10**9].append((unit, stamps_ns))
                    self._heard_s[second] = time.monotonic()
                elif kind == Type.waveform:
                    number, stamp_ns = (
                        int.from_bytes(payload[8:12], "little"),
                        blocks.stamp_ns(blocks.head_of(payload[16:])),
                    )
                    self.stored.append(Stored(number, unit, stamp_ns, len(payload)))
        for second in [
            s for s in self._seconds if time.monotonic() - self._heard_s[s] > _PATIENCE_S
        ]:
            self._trigger(second)
