"""Two or more services on one DAQ, heard as one: each event once, from whichever answers first."""

import math
import time
from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from wavetag.wire.format import DECISIONS, HEARTBEAT, Message, Tag

# An answer that comes after so many others is taken for a new event. So is one that comes later
# than this, unless the event has a date to know it by.
_KEPT_S, _KEPT_EVENTS = 60.0, 100_000
_DATED_NS = 10**15  # a smaller time may count from the start of each run
_KEPT_PER_KEY = 1000  # bounds the search, for a DAQ that gives all its events one id
# Two services' times for one event differ by an outlier or a clock's offset, and so by less.
_SAME_EVENT_NS = 1_000_000
# A service is a learner while it is this young, and has under half as many tags as another.
# Its veto does not know the sources yet, so its tags wait this long for those of the other.
_LEARNING_S, _HOLD_S = 600.0, 0.5
_ALIVE_S = 1.5  # a heartbeat comes every second
_TOGETHER_S = 3.0  # two services' gaps within this time may be of the same events


class Heard(NamedTuple):
    topic: bytes
    message: Tag
    service: int  # the number of its endpoint
    losses: tuple[int, int]  # that service's restarts so far, and its tags that we missed


@dataclass
class _Service:
    heard_s: float = -math.inf
    tags: int = 0
    age_s: float = 0.0
    gap: tuple[float, int] = (-math.inf, 0)  # when it last had one, and its size
    held: deque[tuple[float, Heard]] = field(default_factory=deque)


@dataclass(slots=True, eq=False)
class _Event:
    keys: list[Hashable]
    at_s: float
    time_ns: int | None
    run: object
    accept: object
    services: int  # a bit for each that has answered

    def is_stale(self, now_s: float) -> bool:
        is_awaited = self.keys and (self.time_ns or 0) > _DATED_NS
        return not is_awaited and self.at_s < now_s - _KEPT_S


def _keys_of(tag: Message) -> list[Hashable]:
    """Each service numbers the events that it builds itself, so those are known by their hits."""
    antennas, times_ns = tag.get("antenna"), tag.get("time_ns")
    if isinstance(antennas, list) and isinstance(times_ns, list) and antennas:
        hits = zip(antennas, times_ns, strict=False)
        return list({(a, t): 0 for a, t in hits if isinstance(a, int) and isinstance(t, int)})
    event = tag.get("event")
    return [event if isinstance(event, int) else None]


class Standby:
    """`missed` counts the tags that came from no service, as far as their numbers show."""

    def __init__(self, services: int) -> None:
        self._services = [_Service() for _ in range(services)]
        self._events, self._by_key = deque[_Event](), dict[Hashable, list[_Event]]()
        self.disagreements = self.missed = 0

    def _others(self, own: _Service, now_s: float) -> list[_Service]:
        return [s for s in self._services if s is not own and now_s - s.heard_s < _ALIVE_S]

    def _is_learner(self, own: _Service, now_s: float) -> bool:
        is_young = own.age_s < _LEARNING_S
        return is_young and any(2 * own.tags + 1 < s.tags for s in self._others(own, now_s))

    def note_gap(self, which: int, size: int, now_s: float) -> int:
        """Returns how many of these tags no other service can have given."""
        own = self._services[which]
        gaps = [s.gap[1] * (now_s - s.gap[0] < _TOGETHER_S) for s in self._others(own, now_s)]
        own.gap, self.missed = (now_s, size), self.missed + (lost := min([size, *gaps]))
        return lost

    def add(self, heard: Heard, now_s: float) -> Iterator[Heard]:
        """What is due. A heartbeat stays behind its service's tags."""
        own, message = self._services[heard.service], heard.message
        own.heard_s, seq = now_s, message.get("seq")
        if isinstance(seq, int):
            own.age_s, own.tags = own.age_s if seq >= own.tags else 0.0, seq
        times_ns = message.get("time_ns"), message.get("started_ns")
        if isinstance(times_ns[0], int) and isinstance(times_ns[1], int):
            own.age_s = (times_ns[0] - times_ns[1]) / 1e9
        own.held.append((now_s, heard))
        return self.due(now_s)

    def due(self, now_s: float) -> Iterator[Heard]:
        for own in self._services:
            hold_s = _HOLD_S if own.held and self._is_learner(own, now_s) else 0.0
            while own.held:
                at_s, heard = own.held[0]
                if heard.topic != HEARTBEAT and self._is_repeat(heard, now_s):
                    own.held.popleft()
                    continue
                if heard.topic != HEARTBEAT:
                    if now_s < at_s + hold_s:
                        break
                    self._keep(heard, now_s)
                yield own.held.popleft()[1]

    def _is_repeat(self, heard: Heard, now_s: float) -> bool:
        """A DAQ may use an id again, so each event takes one answer from each service."""
        tag, bit, keys = heard.message, 1 << heard.service, _keys_of(heard.message)
        unanswered = [e for key in keys for e in self._by_key.get(key, ()) if not e.services & bit]
        if isinstance(time_ns := tag.get("first_hit_ns"), int):
            # While a service is away, hundreds pile up for each id of a short counter.
            low_ns, high_ns = time_ns - _SAME_EVENT_NS, time_ns + _SAME_EVENT_NS
            unanswered = [
                e for e in unanswered if e.time_ns is None or low_ns <= e.time_ns <= high_ns
            ]
        for event in unanswered:
            is_other_run = None not in (event.run, tag.get("run")) and event.run != tag["run"]
            if event.is_stale(now_s) or is_other_run:
                continue
            shared = len(keys) if keys == event.keys else len(set(keys).intersection(event.keys))
            if 2 * shared > min(len(keys), len(event.keys)):
                event.services |= bit
                self.disagreements += tag.get("accept") != event.accept
                if event.services.bit_count() == len(self._services):
                    self._forget(event)
                return True
        return False

    def _forget(self, event: _Event) -> None:
        for key in event.keys:
            (others := self._by_key[key]).remove(event)
            if not others:
                del self._by_key[key]
        event.keys = []

    def _keep(self, heard: Heard, now_s: float) -> None:
        tag, events = heard.message, self._events
        time_ns = time_ns if isinstance(time_ns := tag.get("first_hit_ns"), int) else None
        events.append(
            _Event(
                _keys_of(tag), now_s, time_ns, tag.get("run"), tag.get("accept"), 1 << heard.service
            )
        )
        for key in events[-1].keys:
            if len(self._by_key.get(key, ())) == _KEPT_PER_KEY:
                self._forget(self._by_key[key][0])
            self._by_key.setdefault(key, []).append(events[-1])
        while len(events) > _KEPT_EVENTS or events[0].is_stale(now_s):
            self._forget(events.popleft())


class OneService:
    """Numbers a merged stream anew, so that its readers can count their losses as usual. A tag's
    `answered_by` then has the name of the service that made it."""

    def __init__(self) -> None:
        self._counts, self._missed = dict.fromkeys(DECISIONS, 0), 0
        self._started_ns = time.time_ns()

    def renumbered(self, topic: bytes, message: Message, missed: int) -> Message:
        """What was `missed` leaves a gap in the numbers of the rejected events."""
        counts = self._counts
        counts["reject"], self._missed = counts["reject"] + missed - self._missed, missed
        own: Message = {"instance": "standby", "answered_by": message.get("instance")}
        if topic == HEARTBEAT:
            own |= {"topic_seq": dict(counts), "started_ns": self._started_ns}
        elif (decision := topic.decode(errors="replace").rpartition(".")[2]) in counts:
            own["topic_seq"] = counts[decision] = counts[decision] + 1
        return message | own | {"seq": sum(counts.values())}
