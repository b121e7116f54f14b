"""The gate's sockets: data comes in, tags are heard, and what is kept goes out."""

import contextlib
import fcntl
import logging
import os
import socket
import termios
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import zmq

from wavetag.client import Stream
from wavetag.errors import RunError
from wavetag.gate.identity import whole
from wavetag.gate.matching import DISCARDED, FULL, LATE, Held, Matcher
from wavetag.gate.metrics import GateCounts
from wavetag.net.sockets import Link, Socket, Sockets
from wavetag.net.standby import Heard
from wavetag.net.watching import Doorman
from wavetag.processes import Supervisor, until_interrupted
from wavetag.wire.format import HEARTBEAT, MAX_PACKET_BYTES, Message, pack, unpack

log = logging.getLogger("wavetag")

_QUEUE = 16  # messages in each of libzmq's own queues, which no metric sees and a kill loses
_OVERHEAD_BYTES = 2000  # of Python's objects for each message
_CHORES_S = 0.05
_LOOK_S = 0.01  # how often it looks whether data is queueing
_MOST_AT_ONCE = 256  # from one socket, before the deadlines and the chores have their turn
_LAST_DATA_S = 2.0
# pyzmq's own wrappers and enums would cost as much as all the rest.
_receive, _send, _get = zmq.backend.Socket.recv, zmq.backend.Socket.send, zmq.backend.Socket.get
_NOW, _MORE, _EVENTS = int(zmq.DONTWAIT), int(zmq.SNDMORE), int(zmq.EVENTS)
_IN, _OUT = int(zmq.POLLIN), int(zmq.POLLOUT)


def _is_ready(own: Socket, way: int) -> bool:
    return bool(int(_get(own, _EVENTS)) & way)


class Gate(contextlib.ExitStack):
    """With several links for `tags`, the services stand by for each other."""

    def __init__(
        self, data: Link, tags: Sequence[Link], output: Link, deadline_s: float, buffer_bytes: int
    ) -> None:
        super().__init__()
        self.counts = GateCounts()
        self._buffer_bytes = buffer_bytes
        self._matcher = Matcher(deadline_s, self._settle)
        self._outbox = deque[tuple[bytes, Held]]()
        self._faults = dict[str, str]()
        self._supervisor = Supervisor()
        self._hears_built_events = False
        self._empty_s = time.monotonic()  # when no data was last seen to be queueing
        try:
            sockets = self.enter_context(Sockets())
            self._outlet = sockets.new(zmq.PUSH, output, {zmq.SNDHWM: _QUEUE})
            self._inlet = sockets.new(zmq.PULL, data, {zmq.RCVHWM: _QUEUE})
            self._storage = Doorman(sockets, self._outlet, output)
            self._stream = self.enter_context(Stream(tags, "tag.", standby=len(tags) > 1))
            self._daq = Doorman(sockets, self._inlet, data)
        except BaseException:
            self.close()
            raise
        self._readers = self._stream.sockets

    def _settle(self, data: Held, outcome: str, tag: Message | None) -> None:
        self.counts.count(outcome, data.size - _OVERHEAD_BYTES, time.monotonic() - data.came_s)
        if outcome != DISCARDED:
            label = {"event": whole(data.header.get("event")), "outcome": outcome, "tag": tag}
            self._outbox.append((pack(label), data))
            self.counts.queued_bytes += data.size

    @property
    def _has_room(self) -> bool:
        """The queue for the storage may take half of the buffer. The rest is for judging."""
        return 2 * self.counts.queued_bytes < self._buffer_bytes

    def _take_data(self) -> None:
        frames: list[Any] = [_receive(self._inlet, _NOW, False)]
        while frames[-1].more:
            frames.append(_receive(self._inlet, _NOW, False))
        header = unpack(frames[0].bytes) if len(frames[0]) <= 8 * MAX_PACKET_BYTES else None
        size = sum(map(len, frames)) + _OVERHEAD_BYTES
        matcher = self._matcher
        now_s = time.monotonic()
        matcher.add_data(Held(header or {}, frames, size, now_s, now_s - self._empty_s))
        while matcher.held_bytes + self._queued_share() > self._buffer_bytes and matcher:
            matcher.release_oldest(FULL)
            self._pass_on()

    def _look_at_queue(self, now_s: float) -> None:
        """libzmq's own may be empty while the kernel's is not."""
        with contextlib.suppress(OSError):  # the connection has just ended
            descriptor = self._daq.descriptor
            unread = (
                b"" if descriptor is None else fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4))
            )
            if not (any(unread) or _is_ready(self._inlet, _IN)):
                self._empty_s = now_s

    def _queued_share(self) -> int:
        return min(self.counts.queued_bytes, self._buffer_bytes // 2)

    def _hear(self, heard: Iterable[Heard]) -> None:
        for topic, message, *_ in heard:
            self._matcher.expects_tags = True
            if topic != HEARTBEAT:
                self._hears_built_events = "wait_ns" in message  # those have the service's own ids
                if not self._hears_built_events:
                    self._matcher.add_tag(message, time.monotonic())

    def _take_tags(self, which: int, reader: Socket) -> None:
        frames: Any = _receive(reader, _NOW), _receive(reader, _NOW)
        self._hear(self._stream.receive(which, frames))

    def _pass_on(self) -> None:
        while self._outbox:
            label, data = self._outbox[0]
            try:
                _send(self._outlet, label, _NOW | _MORE)
            except zmq.Again:
                return
            for frame in data.frames[:-1]:
                _send(self._outlet, frame, _MORE, False)
            _send(self._outlet, data.frames[-1], 0, False)
            self._outbox.popleft()
            self.counts.queued_bytes -= data.size

    def _chores(self, now_s: float) -> None:
        counts, stream = self.counts, self._stream
        stream.watch(now_s)
        self._hear(stream.due(now_s))
        self._storage.watch()
        self._daq.watch()
        counts.has_daq = self._daq.descriptor is not None and not self._daq.refusal
        counts.services_heard = stream.heard
        counts.waiting_bytes = self._matcher.held_bytes
        counts.why_unjudged = ""
        if self._hears_built_events:
            counts.why_unjudged = ": the service builds its own events, whose ids are not the DAQ's"
        elif stream.refusal or not stream.heard:
            counts.why_unjudged = f": {stream.refusal or 'no service is heard'}"
        counts.turn(now_s)
        faults = counts.faults() | ({"daq": self._daq.refusal} if self._daq.refusal else {})
        for kind in faults.keys() - self._faults.keys():
            log.warning("%s", faults[kind])
        if self._faults and not faults:
            log.info("the gate is well again")
        self._faults = faults

    def _wait(self, timeout_s: float) -> list[Any]:
        """Returns the sockets that are ready."""
        wanted = [(reader, _IN) for reader in self._readers]
        has_room = self._has_room
        wanted += [(self._inlet, _IN)] * has_room + [(self._outlet, _OUT)] * bool(self._outbox)
        start_s = time.monotonic()
        ready = zmq.zmq_poll(wanted, int(1000 * timeout_s) + 1)
        counts = self.counts
        if has_room:
            if counts.held_back_since_s and 4 * counts.queued_bytes < self._buffer_bytes:
                counts.held_back_since_s = None
        else:
            waited_s = time.monotonic() - start_s
            counts.held_back_since_s = counts.held_back_since_s or start_s
            counts.held_back_s += waited_s
            self._matcher.behind_s += waited_s
        return [own for own, _ in ready]

    def _has_more(self, own: Socket) -> bool:
        return (own is not self._inlet or self._has_room) and _is_ready(own, _IN)

    def _turn(self, timeout_s: float) -> bool:
        """Returns whether it has heard all the tags that have come."""
        ready = self._wait(timeout_s)
        for _ in range(_MOST_AT_ONCE):
            # One message from each in turn, so that a flood of tags cannot starve the data.
            for which, reader in enumerate(self._readers):
                if reader in ready:
                    self._take_tags(which, reader)
            if self._inlet in ready:
                self._take_data()
            self._pass_on()
            ready = [own for own in ready if self._has_more(own)]
            if not ready:
                break
        return not any(reader in ready for reader in self._readers)

    def run(self, stop: Callable[[], bool]) -> None:
        self._supervisor.ready()
        due_s = timeout_s = 0.0
        while not stop():
            is_abreast = self._turn(timeout_s)
            now_s = time.monotonic()
            if now_s > self._empty_s + _LOOK_S:
                self._look_at_queue(now_s)
            if is_abreast or now_s > due_s:
                timeout_s = min(self._matcher.expire(now_s), _CHORES_S)
                self._pass_on()
            if now_s > due_s:
                due_s = now_s + _CHORES_S
                self._chores(now_s)
                self._supervisor.alive()

    def _take_the_last_data(self) -> None:
        """Closing a socket would drop what is on its way. So we end only our half of the
        connection, and read on until the DAQ has ended its own."""
        self._daq.watch()
        if self._daq.descriptor is not None:
            with (
                contextlib.suppress(OSError),
                socket.socket(fileno=os.dup(self._daq.descriptor)) as own,
            ):
                own.shutdown(socket.SHUT_WR)
        give_up_s = time.monotonic() + _LAST_DATA_S
        while self._daq.descriptor is not None and time.monotonic() < give_up_s:
            if self._inlet.poll(1):
                self._take_data()
            self._daq.watch()
        while _is_ready(self._inlet, _IN) and time.monotonic() < give_up_s + _LAST_DATA_S:
            self._take_data()

    def finish(self) -> None:
        """Pass on all that is held, however long the storage takes. A second signal gives up."""
        with until_interrupted() as interrupted:
            self._take_the_last_data()
            self._inlet.disconnect(self._daq.link.endpoint)
            while self._matcher:
                self._matcher.release_oldest(LATE)
            self._pass_on()
            if self._outbox:
                log.info("waiting for the storage to take %d events", len(self._outbox))
            while self._outbox:
                if interrupted():
                    raise RunError(f"{len(self._outbox):,} events never reached the storage")
                self._outlet.poll(100, zmq.POLLOUT)
                self.counts.turn(time.monotonic())
                self._supervisor.alive()
                self._pass_on()
        self._outlet.linger = -1
        log.info("stopping after %s", ", ".join(f"{n} {o}" for o, n in self.counts.events.items()))
        with until_interrupted() as interrupted:  # a signal ends libzmq's wait without an error
            self.close()
            if interrupted():
                raise RunError(f"the last {_QUEUE} events may not have reached the storage")
