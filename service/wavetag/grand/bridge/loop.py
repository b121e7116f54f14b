"""The bridge between the detector units and their centre, which also feeds the service."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from wavetag.client import Stream
from wavetag.grand.bridge.feed import Feed
from wavetag.grand.bridge.handover import Handover, Part
from wavetag.grand.bridge.health import Health
from wavetag.grand.bridge.ledger import Ledger
from wavetag.grand.bridge.memory import Memory
from wavetag.grand.bridge.metrics import Gauges
from wavetag.grand.bridge.relay import Frames, Relay, Unit
from wavetag.grand.bridge.requests import Requests
from wavetag.grand.bridge.units import Address
from wavetag.grand.daq import messages
from wavetag.grand.daq.messages import Encoding, Type
from wavetag.net.sockets import Link
from wavetag.net.standby import Heard
from wavetag.processes import Supervisor
from wavetag.wire.format import HEARTBEAT, Message
from wavetag_kernels.aliases import Integers

log = logging.getLogger("wavetag")

_CHORES_S = 0.05
# On a shared core, libzmq's thread would send only after our parsing. A yield does not let it in.
_GIVE_WAY_S = 1e-4
_REPORTING_S = 5.0  # a unit that has been silent for longer was not in the run
_RATE_GAIN = 0.3  # a unit's rate is the mean of its last few seconds
_LONGEST_GAP_S = 86_400  # a longer one, across a restart, is between two runs
_UNSAFE = (
    "version 1.3.1 of the DAQ is unsafe in trigger mode: its units free their stores only when "
    "they are asked for a waveform, and crash when that is rare"
)


class Bridge(contextlib.ExitStack):
    """With several links for `tags`, the services stand by for each other."""

    def __init__(
        self,
        addresses: Sequence[Address],
        triggers: bool,
        hits: Link,
        tags: Sequence[Link],
        gauges: Gauges,
        memory: Memory,
    ) -> None:
        super().__init__()
        self._gauges, self._memory = gauges, memory
        self._handover, self._ledger = Handover(triggers, len(tags)), Ledger(gauges)
        self._running_since_s: float | None = None
        self._done_before, self._gap_s = memory.done_until, 0  # across a restart of the bridge
        try:
            relay = Relay(addresses, gauges, memory, self._from_unit, self._from_centre)
            self._relay, self._health = self.enter_context(relay), Health(relay.units)
            self._feed, self._requests = Feed(relay, hits), Requests(relay, self._ledger)
            relay.watch(self._feed.socket, self._note_subscription)
            self._stream = self.enter_context(Stream(tags, "tag.accept", standby=len(tags) > 1))
            for which, reader in enumerate(self._stream.sockets):
                relay.watch(reader, functools.partial(self._from_service, which))
        except BaseException:
            self.close()
            raise

    def _from_centre(self, unit: Unit, payload: bytes) -> None:
        now_s, command = time.monotonic(), messages.command_of(payload)
        if command:
            self._running_since_s = now_s if command == messages.BEGIN else None
            self._done_before = self._handover.latest = None
        if command == messages.STOP:
            unit.may_flush = now_s - unit.heard_s < _REPORTING_S
            self._ledger.see_stop(now_s)
        elif messages.type_of(payload) == Type.greeting:  # which only a new centre sends
            self._ledger.see_no_centre(now_s)
        elif self._ledger.awaits_requests and (request := messages.read_request(payload)):
            self._ledger.see_request(unit.id, request, now_s)

    def _from_unit(self, unit: Unit, frames: Frames) -> None:
        kind = messages.type_of(frames[1]) if len(frames) == 2 else None
        has_times = kind == Type.times and not messages.is_empty(frames[1])
        if not (has_times and self._handover.is_wanted):
            if self._relay.to_centre(unit, *frames) and kind == Type.waveform:
                self._ledger.see_waveform(unit.id, messages.number_of(frames[1]))
            if has_times and not self._relay.has_backlog:
                time.sleep(_GIVE_WAY_S)
        if kind == Type.unrequested_waveform:
            self._memory.likely_mode = 3
        if has_times and (found := messages.read_times(frames[1], unit.encoding)):
            self._take_times(unit, frames[1], *found)
        elif has_times or kind is None:
            unit.unreadable += 1
            self._gauges.malformed["unit"] += 1
            log.warning("unit %d sent a malformed message, which was passed on", unit.id)
            if has_times and self._handover.is_wanted:
                self._relay.to_centre(unit, *frames)

    def _take_times(
        self, unit: Unit, payload: bytes, stamps_ns: Integers, encoding: Encoding
    ) -> None:
        now_s, handover = time.monotonic(), self._handover
        unit.encoding, unit.unreadable = encoding, 0
        unit.rate_hz += (len(stamps_ns) - unit.rate_hz) * (_RATE_GAIN if unit.rate_hz else 1.0)
        self._feed.send(unit, stamps_ns, messages.correlations_in(payload, encoding), now_s)
        self._gauges.heard(unit.id, len(stamps_ns), now_s)
        if self._running_since_s is None and not self._relay.is_stopped:
            self._running_since_s = now_s
        if not handover.is_wanted:
            handover.report(int(stamps_ns[0]) // 10**9, now_s)
            return
        if encoding is Encoding.binary and not self._gauges.caution:
            self._gauges.caution = _UNSAFE
            log.error("%s", _UNSAFE)

        # A T2 is not always of one second, and each second has its own owner.
        numbers, within_ns = np.divmod(stamps_ns, 10**9)
        hits, theirs = messages.hits_of(payload, encoding), list[Part]()
        for number in (distinct := np.unique(numbers).tolist()):
            own = numbers == number
            part = Part(stamps_ns[own], hits[own], payload if len(distinct) == 1 else None)
            if not (second := handover.report(number, now_s)) or not second.ours:
                theirs.append(part)
            elif second.awaited:
                second.held.setdefault(unit.id, []).append(part)
                for stamp_ns in stamps_ns[own & (within_ns < messages.PERIODIC_NS)].tolist():
                    second.periodic[unit.id] = stamp_ns
        if len(theirs) == len(distinct):
            self._requests.give(unit, payload, now_s)
        elif theirs:
            self._requests.give_parts(unit, theirs, now_s)
        elif encoding is Encoding.matched:  # so that the centre sees that the unit lives
            self._requests.give(unit, messages.times_of(b""), now_s)

    def _note_subscription(self, frames: Frames) -> None:
        """libzmq reports the first subscriber, and the end of the last."""
        self._handover.is_fed = frames[0][:1] == b"\x01"
        self._review(time.monotonic())

    def _from_service(self, which: int, frames: Frames) -> None:
        self._follow(self._stream.receive(which, frames))

    def _follow(self, heard: Iterable[Heard]) -> None:
        for topic, message, which, losses in heard:
            now_s = time.monotonic()
            if topic == HEARTBEAT:
                self._gauges.service_heard_s = now_s
                for second in self._handover.hear(which, message, losses, now_s):
                    self._requests.finish(second, now_s)
                self._review(now_s)
            else:
                self._gauges.accepted += 1
                self._request(message, now_s)

    def _request(self, tag: Message, now_s: float) -> None:
        try:
            hits = [(int(a), int(t)) for a, t in zip(tag["antenna"], tag["time_ns"], strict=True)]
            # The second of most hits: that of one on another clock would not be known.
            number, within_ns = divmod(sorted(stamp for _, stamp in hits)[len(hits) // 2], 10**9)
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            return
        if (second := self._handover.seconds.get(number)) and second.ours:
            self._requests.make(second, hits, now_s)
            self._gauges.requested(now_s - second.since_s + 1.0 - within_ns / 1e9)

    def _review(self, now_s: float, obstacle: str | None = None) -> None:
        handover, gauges = self._handover, self._gauges
        obstacle = obstacle or self._health.obstacle(now_s, self._ledger.recent)
        if not obstacle and not any(unit.encoding or unit.is_greeted for unit in self._units):
            obstacle = "the centre has not connected yet"
        for second in handover.review(now_s, obstacle):
            self._requests.give_back(second, now_s)
        gauges.cause, gauges.delay_s = handover.cause, handover.delay_s
        gauges.fail_opens, gauges.returned = handover.fail_opens, handover.returned
        gauges.seconds_lost = handover.lost + self._gap_s
        gauges.disagreements = self._stream.disagreements

    @property
    def _units(self) -> Iterable[Unit]:
        return self._relay.units.values()

    def _remember(self) -> None:
        """How far all is done. The first second after a restart then shows what was missed."""
        if (latest := self._handover.latest) is None:
            self._memory.done_until = self._done_before
            return
        if self._done_before and 0 < latest - self._done_before < _LONGEST_GAP_S:
            self._gap_s = latest - self._done_before
            said = "the seconds %d to %d were lost, wholly or in part, while the bridge was down"
            log.error(said, self._done_before + 1, latest)
        held = (s.number for s in self._handover.seconds.values() if s.held and s.reports > 1)
        earliest = min(latest, self._ledger.earliest_second, *held)
        self._done_before = None
        self._memory.done_until = None if self._relay.is_stopped else int(earliest) - 1

    def _chores(self, now_s: float) -> None:
        relay, handover, ledger = self._relay, self._handover, self._ledger
        self._gauges.loop_s = now_s
        self._stream.watch(now_s)
        self._follow(self._stream.due(now_s))
        for socket in self._stream.sockets:
            relay.touch(socket)
        relay.look_after_units(now_s)
        if relay.is_stopped:
            self._feed.close_run(now_s)
        if not any(unit.has_centre for unit in self._units):
            ledger.see_no_centre(now_s)
        ledger.settle(now_s)
        self._review(now_s)
        if handover.cause is None:
            self._requests.nudge(now_s)
        # The modes without T2s may be silent for long.
        has_times = (self._memory.mode or b"2")[:1] in (b"2", b"3")
        running_since_s = self._running_since_s if has_times else None
        self._health.update(
            now_s, running_since_s, ledger.recent, handover.delay_s * handover.is_wanted
        )
        self._gauges.troubles = self._health.troubles
        self._remember()

    def run(self, stop: Callable[[], bool]) -> None:
        supervisor, due_s = Supervisor(), 0.0
        supervisor.ready()
        while not stop():
            self._relay.turn(_CHORES_S)
            if (now_s := time.monotonic()) > due_s:
                due_s = now_s + _CHORES_S
                self._chores(now_s)
                supervisor.alive()
        self._review(time.monotonic(), "the bridge is stopping")
        self._remember()
