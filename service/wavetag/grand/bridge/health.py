"""Whether data reaches the centre, whoever triggers, and if not, whose fault that is."""

import logging
import math
import statistics
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from wavetag.errors import listed
from wavetag.grand.bridge.ledger import Wanted
from wavetag.grand.bridge.relay import Unit
from wavetag.grand.bridge.stores import lost_share

log = logging.getLogger("wavetag")

_NO_DATA_S = 8.0  # a unit needs some seconds to start, and then reports every second
_IDLE_S, _IDLE_HITS = 4.0, 15.0  # a unit is idle after so long, and so many hits at its rate
_FROZEN_S = 3.0  # six pings
_IN_A_ROW = 3  # T2s, for one may just be damaged or late; and whole events, which end a shortfall
_LEAST_EVENTS = 5  # for a verdict on who loses more
# A shortfall is this share of all waveforms, or half of one unit's and at least this many.
_SHORTFALL, _LEAST_LOST = 0.1, 3
_UNBEARABLE = 0.2  # of a unit's waveforms, that the delay is expected to cost
_OWN_DELAY_S = 1.5  # a centre of 1.2 requests between 1 and 2 s after a second's times
# After handing back, the bridge tries again after the first of these, and then ever less often.
_LEAST_REST_S, _MOST_REST_S = 60.0, 3600.0


class Signs(NamedTuple):
    """What the other parts have seen."""

    running_since_s: float | None  # None unless a run with T2s is known to be going on
    lacks_centre: bool  # in the middle of a run
    centre_silent_s: float
    unanswered: int  # seconds in a row, in which the centre passed over a coincidence
    is_ours: bool  # wavetag triggers
    delay_s: float  # of whoever does
    late: Counter[int]  # by unit, T2s in a row that came too late
    recent: Collection[Wanted]


def _tally(
    events: Iterable[Wanted], ignored: Collection[int] = ()
) -> tuple[Counter[int], Counter[int]]:
    """Each unit's waveforms that were wanted, and those that were lost."""
    wanted, lost = Counter[int](), Counter[int]()
    for event in events:
        units = event.stamps_ns.keys() - ignored
        wanted.update(units)
        lost.update(units - event.passed)
    return wanted, lost


def _unreadable(units: Collection[Unit]) -> list[int]:
    return [unit.id for unit in units if unit.unreadable >= _IN_A_ROW]


def _is_idle(unit: Unit, now_s: float) -> bool:
    patience_s = _IDLE_S + _IDLE_HITS / max(unit.rate_hz, 1e-3)
    return unit.reported_s > -math.inf and now_s - unit.reported_s > patience_s


def _of_centre(signs: Signs) -> str | None:
    if signs.lacks_centre:
        return "the centre has gone in the middle of a run, so nothing is stored"
    if signs.centre_silent_s > _FROZEN_S:
        return "the centre is connected, but frozen: it answers no ping"
    if signs.unanswered:
        return (
            f"the centre triggers by itself, but has requested nothing in {signs.unanswered} "
            "seconds that had coincidences; it may be overloaded"
        )
    return None


class Health:
    """`troubles` maps each cause that holds now to a sentence."""

    def __init__(self, units: dict[int, Unit]) -> None:
        self._units, self.troubles = units, dict[str, str]()
        self._rest_s, self._rest_until_s, self._judged_s = _LEAST_REST_S / 2, -math.inf, -math.inf
        self._losing = ""
        self._state: object = None  # who triggers, and who is at fault
        self._changed_s = -math.inf

    def _shortfall(self, signs: Signs, idle: list[int]) -> str | None:
        """Only since things last changed, and not of units that are named anyway."""
        events = sorted(
            (e for e in signs.recent if e.opened_s > self._changed_s), key=lambda e: e.opened_s
        )
        wanted, lost = _tally(events, idle)
        failing = []
        for unit, count in lost.items():
            latest = [event for event in events if unit in event.stamps_ns][-_IN_A_ROW:]
            if count >= max(_LEAST_LOST, wanted[unit] / 2) and any(
                unit not in e.passed for e in latest
            ):
                failing.append(unit)
        is_over = len(events) >= _IN_A_ROW and not _tally(events[-_IN_A_ROW:], idle)[1]
        if not failing and (
            is_over or lost.total() <= max(_SHORTFALL * wanted.total(), _LEAST_LOST - 1)
        ):
            return None
        said = (
            f"{lost.total()} of the last {wanted.total()} wanted waveforms did not reach the centre"
        )
        expected = statistics.mean(lost_share(self._units[unit], signs.delay_s) for unit in wanted)
        if refused := sum(event.is_refused for event in events):
            return f"{said}: the centre refused {refused} events, so check its filters"
        if expected > 0.5 * lost.total() / wanted.total():
            party = "the service decides" if signs.is_ours else "the centre requests them"
            return f"{said}: {party} only after {signs.delay_s:.1f} s"
        return f"{said}: the units {listed(sorted(failing or lost))} give no sound answer"

    def update(self, now_s: float, signs: Signs) -> None:
        units, idle = self._units.values(), list[int]()
        found = {"centre": _of_centre(signs)}
        if signs.running_since_s is not None and not signs.lacks_centre:
            heard_s = max(signs.running_since_s, *(unit.heard_s for unit in units))
            if now_s - heard_s > _NO_DATA_S:
                found["no_data"] = "a run is going on, but no unit sends any data"
            elif idle := [unit.id for unit in units if _is_idle(unit, now_s)]:
                found["idle"] = (
                    f"the units {listed(idle)} have stopped reporting, or are idle after a restart"
                )
            if late := [u.id for u in units if signs.is_ours and signs.late[u.id] >= _IN_A_ROW]:
                found["late"] = (
                    f"the units {listed(late)} report so late that their hits are not used"
                )
            busy = [
                u.id for u in units if signs.is_ours and lost_share(u, signs.delay_s) > _UNBEARABLE
            ]
            if busy := [unit for unit in busy if unit not in idle]:
                found["delay"] = (
                    f"the service takes {signs.delay_s:.1f} s to decide, which is more than the "
                    f"stores of the units {listed(busy)} can bear at their rates"
                )
        if strange := _unreadable(units):
            found["format"] = f"the times of the units {listed(strange)} are in an unknown format"
        state = signs.is_ours, signs.running_since_s, bool(found["centre"]), idle
        if state != self._state:
            self._state, self._changed_s = state, now_s
        if found["centre"] or "no_data" in found:
            self._judged_s = now_s
        found["shortfall"] = self._shortfall(signs, idle)
        troubles = {cause: sentence for cause, sentence in found.items() if sentence}
        for cause in troubles.keys() - self.troubles.keys():
            log.error("%s", troubles[cause])
        for cause in self.troubles.keys() - troubles.keys():
            log.info("this is over: %s", self.troubles[cause])
        self.troubles = troubles
        if signs.unanswered:  # whatever we lose, the centre loses more
            self._rest_until_s = min(self._rest_until_s, now_s)

    def _loses_more(self, events: list[Wanted]) -> str | None:
        """Than the DAQ's own trigger would. That would lose a broken unit's waveforms too, so the
        median unit is judged. It would also lose what its filters refuse, unless that is all."""
        if len(events) >= _LEAST_EVENTS and all(e.is_refused for e in events):
            return "the centre has refused all of our latest events"
        if len(events := [e for e in events if not e.is_refused]) < _LEAST_EVENTS:
            return None
        wanted, lost = _tally(events)
        ours = statistics.median(lost[unit] / count for unit, count in wanted.items())
        own = statistics.median(lost_share(self._units[unit], _OWN_DELAY_S) for unit in wanted)
        if ours <= own + _SHORTFALL:
            return None
        return f"wavetag lost {ours:.0%} of the waveforms, where the DAQ would lose {own:.0%}"

    def obstacle(self, now_s: float, recent: Collection[Wanted]) -> str | None:
        """Why the centre must trigger, however well the service is."""
        units = self._units.values()
        if 2 * len(_unreadable(units)) > sum(unit.heard_s > -math.inf for unit in units):
            return "most units' times are in an unknown format"
        fresh = [e for e in recent if e.is_ours and e.opened_s > self._judged_s]
        if losing := self._loses_more(fresh):
            has_been_well = now_s - self._rest_until_s > _MOST_REST_S
            self._rest_s = _LEAST_REST_S if has_been_well else min(2 * self._rest_s, _MOST_REST_S)
            self._losing, self._judged_s, self._rest_until_s = losing, now_s, now_s + self._rest_s
        return self._losing if now_s < self._rest_until_s else None
