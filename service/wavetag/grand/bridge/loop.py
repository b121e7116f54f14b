"""The bridge between the detector units and their centre, which also feeds the service."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from wavetag.client import Stream
from wavetag.grand.bridge.audit import Audit
from wavetag.grand.bridge.feed import Feed
from wavetag.grand.bridge.handover import NO_CENTRE, Handover, Part
from wavetag.grand.bridge.health import Health, Signs
from wavetag.grand.bridge.ledger import Ledger
from wavetag.grand.bridge.losses import Losses
from wavetag.grand.bridge.memory import Memory
from wavetag.grand.bridge.metrics import Gauges
from wavetag.grand.bridge.relay import QUEUE, Frames, Relay, Unit
from wavetag.grand.bridge.requests import Requests
from wavetag.grand.bridge.stores import bearable_s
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
_IN_TIME_SHARE = 0.05  # of the waveforms, which a decision that is in time may cost
_UNWRITTEN_S = 1  # a centre that dies takes the waveforms of so many seconds with it
_CONNECTED_S = 0.3  # so long after the last unit was dialled, all T2s reach us
_NEXT_RUN_S = 5.0  # a new centre's stop is followed by its start within this
_ABSENT_S = 1.0  # a centre redials in a tenth of this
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
        self._audit, self._losses = Audit(), Losses(memory)
        self._centre_s = time.monotonic()  # when it was last there
        self._command_s = -math.inf
        self._requests_seen = dict[bytes, None]()  # of the centre's. Each goes to many units
        try:
            relay = Relay(addresses, gauges, memory, self._from_unit, self._from_centre)
            self._relay, self._health = self.enter_context(relay), Health(relay.units)
            self._feed, self._requests = (
                Feed(relay, hits),
                Requests(relay, self._ledger, self._audit),
            )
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
            self._handover.latest, self._command_s = None, now_s
        if command == messages.STOP:
            unit.may_flush = now_s - unit.heard_s < _REPORTING_S
            unit.reported_s = -math.inf
            self._ledger.see_stop(now_s)
            self._audit.forget(now_s)
        elif messages.type_of(payload) == Type.greeting:  # which only a new centre sends
            self._lose_centre(now_s)
        elif self._ledger.awaits_requests or payload not in self._requests_seen:
            self._see_request(unit, payload, now_s)

    def _see_request(self, unit: Unit, payload: bytes, now_s: float) -> None:
        if not (request := messages.read_request(payload)):
            return
        self._ledger.see_request(unit.id, request, now_s)
        if payload not in self._requests_seen:
            self._requests_seen[payload] = None
            if len(self._requests_seen) > QUEUE:
                del self._requests_seen[next(iter(self._requests_seen))]
            if stamps_ns := self._audit.units_of(request, now_s):
                self._ledger.want(stamps_ns, request.number, now_s, is_ours=False)

    def _lose_centre(self, now_s: float) -> None:
        if not self._relay.is_stopped:
            self._losses.open_gap(_UNWRITTEN_S, "while the centre was gone")
        self._handover.latest = None
        self._ledger.see_no_centre(now_s)
        self._audit.forget(now_s)

    def _from_unit(self, unit: Unit, frames: Frames) -> None:
        kind = messages.type_of(frames[1]) if len(frames) == 2 else None
        has_times = kind == Type.times and not messages.is_empty(frames[1])
        if not (has_times and self._handover.is_wanted):
            has_passed = self._relay.to_centre(unit, *frames)
            if kind == Type.waveform and not messages.is_sound(frames[1], unit.encoding):
                self._gauges.unsound[unit.id] += 1
            elif kind == Type.waveform and has_passed:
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
        span_s = 1e-9 * (int(stamps_ns[-1]) - unit.last_stamp_ns)  # over a second, if it is quiet
        rate_hz = len(stamps_ns) / (
            max(span_s, 1.0) if len(stamps_ns) < 3 and unit.rate_hz else 1.0
        )
        unit.rate_hz += (rate_hz - unit.rate_hz) * (_RATE_GAIN if unit.rate_hz else 1.0)
        unit.last_stamp_ns = int(stamps_ns[-1])
        unit.reported_s = -math.inf if self._relay.is_stopped else now_s
        self._feed.send(unit, stamps_ns, messages.correlations_in(payload, encoding), now_s)
        self._gauges.heard(unit.id, len(stamps_ns), now_s)
        if self._running_since_s is None and not self._relay.is_stopped:
            self._running_since_s = now_s
        if not handover.is_wanted:
            handover.report(int(stamps_ns[0]) // 10**9, now_s)
            self._audit.give(unit, stamps_ns, now_s)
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
            self._requests.give_parts(unit, theirs, now_s, payload)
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
        if not self._relay.has_centre:
            obstacle = NO_CENTRE
        has_times = any(unit.reported_s > -math.inf for unit in self._units)
        is_running = has_times or self._losses.has_gap
        in_time_s = bearable_s(self._units, _IN_TIME_SHARE)
        for second in handover.review(now_s, obstacle, is_running, in_time_s):
            self._requests.give_back(second, now_s)
        gauges.cause, gauges.delay_s = handover.cause, handover.delay_s
        gauges.fail_opens, gauges.returned = handover.fail_opens, handover.returned
        gauges.disagreements = self._stream.disagreements

    @property
    def _units(self) -> Iterable[Unit]:
        return self._relay.units.values()

    def _count_losses(self, now_s: float) -> None:
        handover, losses, relay = self._handover, self._losses, self._relay
        for seconds, cause in (
            (self._audit.lost, "since the centre requested none of their coincidences"),
            (self._audit.split, "since the bridge stalled while it passed on their times"),
        ):
            for number in seconds:
                losses.count(number, number, cause)
            seconds.clear()
        if losses.has_gap and relay.is_stopped and now_s > self._command_s + _NEXT_RUN_S:
            losses.close_gap(None)
        if relay.is_stopped:
            losses.remember(math.inf)
        elif relay.has_centre and (latest := handover.latest) is not None:
            if losses.has_gap and (second := handover.seconds.get(latest)):
                began_s = max(self._command_s, *(unit.dialled_s for unit in self._units))
                is_whole = second.opened_s > began_s + _CONNECTED_S and self._command_s < now_s - 2
                losses.close_gap(latest - is_whole)
            unsettled = handover.earliest_unsettled(now_s), self._ledger.earliest_second
            losses.remember(min(latest + 1, self._audit.earliest_waiting, *unsettled) - 1)
        self._gauges.seconds_lost = losses.seconds

    def _judge_health(self, now_s: float, centre_silent_s: float) -> None:
        handover, audit = self._handover, self._audit
        has_times = (self._memory.mode or b"2")[:1] in (b"2", b"3")  # the other modes are quiet
        is_ours = handover.cause is None
        signs = Signs(
            running_since_s=self._running_since_s if has_times else None,
            lacks_centre=self._losses.has_gap and now_s > self._centre_s + _ABSENT_S,
            centre_silent_s=centre_silent_s,
            unanswered=0 if is_ours else audit.unanswered(now_s),
            is_ours=is_ours,
            delay_s=handover.delay_s if is_ours else audit.delay_s,
            late=self._feed.late,
            recent=self._ledger.recent,
        )
        self._health.update(now_s, signs)
        self._gauges.troubles = self._health.troubles

    def _chores(self, now_s: float) -> None:
        relay, handover = self._relay, self._handover
        self._gauges.loop_s = now_s
        self._stream.watch(now_s)
        self._follow(self._stream.due(now_s))
        for socket in self._stream.sockets:
            relay.touch(socket)
        relay.look_after_units(now_s)
        if relay.is_stopped:
            self._feed.close_run(now_s)
        else:
            self._feed.pass_over_stragglers(now_s)
        if relay.has_centre:
            self._centre_s = now_s
        else:
            self._running_since_s = None
            self._lose_centre(now_s)
        self._ledger.settle(now_s)
        self._audit.settle(now_s)
        self._review(now_s)
        if handover.cause is None:
            self._requests.nudge(now_s)
            self._audit.forgive(now_s)
        centre_silent_s = relay.centre_silent_s(now_s)
        if centre_silent_s < _ABSENT_S:  # what a frozen centre has not read is lost if it dies
            self._count_losses(now_s)
        self._judge_health(now_s, centre_silent_s)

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
        self._count_losses(time.monotonic())
