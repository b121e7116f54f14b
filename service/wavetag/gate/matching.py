"""Data that waits for its tag, and tags that wait for their data. It owns no socket or clock.

Only a rejecting tag that must be of that very event discards anything. In any doubt, the data is
kept.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from zmq import Frame

from wavetag.gate.identity import (
    PACED_S,
    Laps,
    Match,
    Pace,
    Passing,
    is_timed,
    match,
    reach_ns,
    time_of,
    whole,
)
from wavetag.wire.format import Message

OUTCOMES = ACCEPTED, DISCARDED, LATE, ERROR, FULL = "accepted", "discarded", "late", "error", "full"
_MOST_EARLY, _MOST_OWED = 10_000, 200_000  # about 60 MB each
_EARLY_S = 30.0  # so long a tag waits for data whose time can prove it
_MOST_COMPARED = 256  # bounds the search, for a DAQ that gives all its events one id
Item = TypeVar("Item")


@dataclass(slots=True, eq=False)
class Held:
    header: Message
    frames: Sequence[Frame]
    size: int
    came_s: float
    queued_s: float = 0.0  # the longest that it may have waited before the gate read it


@dataclass(slots=True, eq=False)
class _Early:
    tag: Message
    time_ns: int | None
    passing: Passing
    intake_s: float  # on the clock that stops while the DAQ is held back
    is_doubtful: bool  # it may be of an earlier event, which has left without it


@dataclass(slots=True, eq=False)
class _Owed:
    """An event that left without its tag, which may yet come."""

    came_s: float


class _Waiting(Generic[Item]):
    """In order of arrival, and by id."""

    def __init__(self) -> None:
        self._ids = OrderedDict[Item, Hashable]()
        self._by_id = dict[Hashable, list[Item]]()

    def __len__(self) -> int:
        return len(self._ids)

    def oldest(self) -> Item:
        return next(iter(self._ids))

    def of(self, event: int) -> list[Item]:
        return self._by_id.get(event) or []

    def add(self, event: int, item: Item) -> None:
        self._ids[item] = event
        self._by_id.setdefault(event, []).append(item)

    def remove(self, item: Item) -> None:
        event = self._ids.pop(item)
        self._by_id[event].remove(item)
        if not self._by_id[event]:
            del self._by_id[event]


class Matcher:
    """`settle` is called once for each piece of data, with its outcome and any tag."""

    def __init__(
        self, deadline_s: float, settle: Callable[[Held, str, Message | None], None]
    ) -> None:
        self._deadline_s = deadline_s
        self._settle = settle
        self._held = _Waiting[Held]()
        self._early = _Waiting[_Early]()
        self._owed = _Waiting[_Owed]()
        self._pace = Pace()
        self._laps = Laps()
        self.held_bytes = 0
        self.behind_s = 0.0  # for so long in all, data has been queueing before the gate
        self.expects_tags = False  # a service has been heard

    def __len__(self) -> int:
        return len(self._held)

    def _judge(self, data: Held, tag: Message, passing: Passing, is_its_own: bool) -> None:
        passing.is_matched = is_its_own
        if is_its_own and data.queued_s < PACED_S:
            self._pace.learn(tag, data.came_s)
        if "error" in tag or not isinstance(tag.get("accept"), bool):
            self._settle(data, ERROR, tag)
        elif tag["accept"]:
            self._settle(data, ACCEPTED, tag)
        elif is_its_own:
            self._settle(data, DISCARDED, tag)
        else:
            self._settle(data, LATE, None)

    def _may_be_a_lap_off(self, data: Held, passing: Passing) -> bool:
        """A short counter can come round and bring another tag of this id, while data queues or
        while the DAQ catches up after a stall."""
        times_s = data.came_s - data.queued_s, data.came_s, passing.came_s
        first_s = min(times_s)
        has_queued = max(times_s) - first_s > self._deadline_s and self._laps.fell_s >= first_s
        return has_queued or self._laps.is_open_since(passing, first_s - self._deadline_s)

    def _take(self, data: Held) -> Held:
        self._held.remove(data)
        self.held_bytes -= data.size
        return data

    def _is_fresh(self, early: _Early, now_s: float) -> bool:
        if early.is_doubtful or now_s - self.behind_s - early.intake_s > self._deadline_s:
            return False
        expected_s = self._pace.expected_s(early.tag)
        return expected_s is None or now_s - expected_s <= 2 * PACED_S + self._behind_since(early)

    def _behind_since(self, early: _Early) -> float:
        return self.behind_s - (early.passing.came_s - early.intake_s)

    def _within_reach(self, event: int, data: Held) -> list[_Early]:
        """A quick first look, since the late tags of a short counter pile up after a freeze."""
        waiting = self._early.of(event)[-_MOST_COMPARED:]
        if len(waiting) <= 1:
            return waiting
        if not is_timed(data.header):
            since_s = data.came_s - self.behind_s - self._deadline_s
            return [early for early in waiting if early.intake_s >= since_s]
        low_ns, high_ns = reach_ns(data.header)
        return [e for e in waiting if e.time_ns is None or low_ns < e.time_ns < high_ns]

    def add_data(self, data: Held) -> None:
        if (event := whole(data.header.get("event"))) is None:
            self._settle(data, ERROR, None)
            return
        self._pace.see_data(event, data.came_s, data.queued_s)
        possible = []
        for early in self._within_reach(event, data):
            found = match(data.header, early.tag)
            if found is Match.sure:
                self._early.remove(early)
                self._judge(data, early.tag, early.passing, True)
                return
            if found is Match.maybe and self._is_fresh(early, data.came_s):
                possible.append(early)
        for early in possible:
            self._early.remove(early)
        if len(possible) == 1:
            tag, passing = possible[0].tag, possible[0].passing
            self._judge(data, tag, passing, not self._may_be_a_lap_off(data, passing))
        elif possible:
            self._settle(data, LATE, None)
        else:
            self._held.add(event, data)
            self.held_bytes += data.size

    def _may_be_owed(self, event: int, tag: Message, now_s: float) -> bool:
        """If so, that debt is paid."""
        expected_s = self._pace.expected_s(tag) if self._owed.of(event) else None
        if expected_s is not None and expected_s < now_s + PACED_S:
            # Tags come in order, so those of much earlier events will never come.
            for owed in [o for o in self._owed.of(event) if o.came_s < expected_s - 2 * PACED_S]:
                self._owed.remove(owed)
        if not self._owed.of(event):
            return False
        self._owed.remove(self._owed.of(event)[0])
        return True

    def add_tag(self, tag: Message, now_s: float) -> None:
        if (event := whole(tag.get("event"))) is None:
            return
        self._pace.see_tag(event, tag)
        passing = self._laps.add(event, now_s)
        possible = []
        for data in self._held.of(event)[:_MOST_COMPARED]:
            found = match(data.header, tag)
            if found is Match.sure:
                self._judge(self._take(data), tag, passing, True)
                return
            if found is Match.maybe:
                possible.append(data)
        is_doubtful = self._may_be_owed(event, tag, now_s)
        if possible and not is_doubtful:
            is_its_own = len(possible) == 1 and not self._may_be_a_lap_off(possible[0], passing)
            self._judge(self._take(possible[0]), tag, passing, is_its_own)
        else:
            self._early.add(
                event, _Early(tag, time_of(tag), passing, now_s - self.behind_s, is_doubtful)
            )

    def release_oldest(self, outcome: str) -> None:
        data = self._take(self._held.oldest())
        if self.expects_tags:
            self._owed.add(int(data.header["event"]), _Owed(data.came_s))
        if len(self._owed) > _MOST_OWED:
            self._owed.remove(self._owed.oldest())
        self._settle(data, outcome, None)

    def expire(self, now_s: float) -> float:
        """Returns the time until the next deadline."""
        while self._early and (
            len(self._early) > _MOST_EARLY
            or self._early.oldest().intake_s < now_s - self.behind_s - _EARLY_S
        ):
            self._early.remove(self._early.oldest())
        while self._held:
            if (left_s := self._held.oldest().came_s + self._deadline_s - now_s) > 0:
                return left_s
            self.release_oldest(LATE)
        return self._deadline_s
