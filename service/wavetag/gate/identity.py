"""Whether a tag is that of an event's data, for ids that may repeat."""

import bisect
import math
from collections import deque
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wavetag.wire.format import NO_CLOCK_NS, Message

_SAME_EVENT_NS = 1_000_000  # no array is 300 km wide
_AFTER_T0_NS = 1_001_000_000  # a DAQ may count its hits from the start of their second
# The DAQ's clock is trusted once so many events in a row have come within this of when it said.
_PACED_EVENTS, PACED_S = 16, 0.05
# So many laps of a counter show its rhythm. They are held against pairings that are up to
# `_SHIFTS` laps off, and must be `_STEADIER` than all of those, which chance does not achieve.
_RHYTHM_LAPS, _SHIFTS, _STEADIER = 24, 8, 6.0
_MARK = 1  # an id that every counter passes on each lap
_LAP_TAGS = 8192  # a counter with a longer lap cannot come round within a usual deadline


class Match(Enum):
    no = 0
    maybe = 1
    sure = 2


def whole(value: object) -> int | None:
    """As the service reads an integer."""
    if type(value) is int:
        return value
    return int(value) if isinstance(value, float) and value.is_integer() else None


def time_of(tag: Message) -> int | None:
    time_ns = whole(tag.get("first_hit_ns"))
    return time_ns if time_ns and abs(time_ns) > NO_CLOCK_NS else None


def _hit_times_ns(header: Message) -> list[Any]:
    times_ns = header.get("time_ns")
    if isinstance(times_ns, bytes) and len(times_ns) % 8 == 0:
        return list(np.frombuffer(times_ns, "<f8").tolist())
    return times_ns if isinstance(times_ns, list) else []


def is_timed(header: Message) -> bool:
    return bool(header.get("t0_ns") or header.get("time_ns"))


def reach_ns(header: Message) -> tuple[float, float]:
    """A tag whose time is outside these is another event's. That is quicker to see than `match`."""
    times_ns = [t for t in _hit_times_ns(header) if isinstance(t, int | float) and math.isfinite(t)]
    if not times_ns:
        return -math.inf, math.inf
    t0_ns = whole(header.get("t0_ns")) or 0
    return t0_ns + min(times_ns) - 2 * _SAME_EVENT_NS, t0_ns + max(times_ns) + 2 * _SAME_EVENT_NS


def _by_time(header: Message, tag: Message) -> Match:
    t0_ns = whole(header.get("t0_ns"))
    if (first_ns := time_of(tag)) is None:
        return Match.maybe
    after_ns = first_ns - (t0_ns or 0)
    if times_ns := _hit_times_ns(header):
        is_a_hit = any(
            isinstance(t, int | float) and abs(t - after_ns) < _SAME_EVENT_NS for t in times_ns
        )
        return Match.sure if is_a_hit else Match.no
    if t0_ns and abs(after_ns) < _SAME_EVENT_NS:
        return Match.sure
    return Match.maybe if not t0_ns or 0 < after_ns < _AFTER_T0_NS else Match.no


def match(header: Message, tag: Message) -> Match:
    """Of two that share their id."""
    found = _by_time(header, tag)
    run = whole(header.get("run"))
    if run is None or run == tag.get("run"):
        return found
    is_unaware = tag.get("run") is None  # as a service of version 0.2 is
    return found if is_unaware and found is Match.sure else Match.no


class Pace:
    """When a tag's data should come, by our own clock. Without times in the data's header, only
    this can tell two events of one id apart."""

    def __init__(self) -> None:
        self._lags_s = deque[float](maxlen=_PACED_EVENTS)
        self._trusted_s: float | None = None  # it outlasts a spell in which nothing can be learnt
        self._marks_s = deque[float](maxlen=_RHYTHM_LAPS)  # by the DAQ's clock
        self._marks_came_s = deque[float](maxlen=_RHYTHM_LAPS + _SHIFTS)

    def see_tag(self, event: int, tag: Message) -> None:
        if event == _MARK and (time_ns := time_of(tag)):
            self._marks_s.append(1e-9 * time_ns)
            self._learn_from_rhythm()

    def see_data(self, event: int, came_s: float, queued_s: float) -> None:
        if event == _MARK:
            self._marks_came_s.append(came_s if queued_s < PACED_S else math.inf)
            self._learn_from_rhythm()

    def _learn_from_rhythm(self) -> None:
        """This is the way out when every id is in doubt. Events come at random, so the laps differ
        in length, and only the right pairing of tags and data has a steady lag."""
        if len(self._marks_s) + len(self._marks_came_s) < 2 * _RHYTHM_LAPS + _SHIFTS:
            return
        pairings_s = sliding_window_view(np.array(self._marks_came_s), _RHYTHM_LAPS)
        lags_s = np.sort(pairings_s - self._marks_s)
        lags_s = lags_s[:, : 3 * _RHYTHM_LAPS // 4]  # a busy machine delays the rest
        if np.isfinite(lags_s).all():
            *shifted_s, spread_s = np.ptp(lags_s, axis=1)
            if spread_s < min(PACED_S, min(shifted_s) / _STEADIER):
                self._trusted_s = float(lags_s[-1, 0])

    def learn(self, tag: Message, came_s: float) -> None:
        """From a tag and the data that must be its own."""
        if time_ns := time_of(tag):
            lags_s = self._lags_s
            lags_s.append(came_s - 1e-9 * time_ns)
            if len(lags_s) == _PACED_EVENTS and max(lags_s) - min(lags_s) <= PACED_S:
                self._trusted_s = min(lags_s)

    def expected_s(self, tag: Message) -> float | None:
        if (time_ns := time_of(tag)) is None or self._trusted_s is None:
            return None
        return 1e-9 * time_ns + self._trusted_s


@dataclass(slots=True)
class Passing:
    """A tag's place on the DAQ's counter."""

    lap: int
    event: int
    came_s: float
    is_matched: bool = False  # it has met data that must be its own


class Laps:
    """Follows the ids of the tags round a counter that wraps."""

    def __init__(self) -> None:
        self._recent = deque[Passing](maxlen=_LAP_TAGS)
        self.fell_s = -math.inf  # when an id last failed to rise

    def add(self, event: int, now_s: float) -> Passing:
        lap = 0
        if self._recent:
            last = self._recent[-1]
            if event <= last.event:
                self.fell_s = now_s
            # After a smaller fall, the events are merely out of order.
            lap = last.lap + (event == last.event or 2 * event <= last.event)
        self._recent.append(Passing(lap, event, now_s))
        return self._recent[-1]

    def is_open_since(self, own: Passing, since_s: float) -> bool:
        """The lap before passed this id since then, and its tag was lost or found no data."""
        if self._recent[0].lap >= own.lap:
            return False
        place = own.lap - 1, own.event
        before = self._recent[bisect.bisect_left(self._recent, place, key=_place)]
        return before.came_s >= since_s and not (before.is_matched and _place(before) == place)


def _place(passing: Passing) -> tuple[int, int]:
    return passing.lap, passing.event
