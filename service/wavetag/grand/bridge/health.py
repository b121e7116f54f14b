"""Whether the bridge does its job, judged by what reaches the centre."""

import logging
import math
import statistics
from collections import Counter
from collections.abc import Collection, Iterable

from wavetag.errors import listed
from wavetag.grand.bridge.ledger import Wanted
from wavetag.grand.bridge.relay import Unit
from wavetag.grand.daq.messages import Encoding
from wavetag.grand.daq.rules import RING_HITS, STORE_HITS, TIMER_S

log = logging.getLogger("wavetag")

_NO_DATA_S = 8.0  # a unit needs some seconds to start, and then reports every second
_UNREADABLE_TIMES = 3  # one T2 may just be damaged
_LEAST_EVENTS = 5  # for a verdict on who loses more
# A shortfall is this share of all waveforms, or half of one unit's and at least this many.
_SHORTFALL, _LEAST_LOST = 0.1, 3
_UNBEARABLE = 0.2  # of a unit's waveforms, that the delay is expected to cost
_OWN_DELAY_S = 1.5  # a centre of 1.2 requests between 1 and 2 s after a second's times
# After handing back, the bridge tries again after the first of these, and then ever less often.
_LEAST_REST_S, _MOST_REST_S = 60.0, 3600.0


def lost_share(unit: Unit, delay_s: float) -> float:
    """What the unit's store forgets between a second's times and our decision on it."""
    if unit.encoding is Encoding.matched:  # a ring: all or nothing
        return float(unit.rate_hz * (1.0 + delay_s + TIMER_S) > RING_HITS)
    # Whenever the store is full, it drops all that it has reported: share = rate × delay / size.
    return min(unit.rate_hz * delay_s / STORE_HITS, 1.0) if unit.encoding is Encoding.text else 0.0


def _tally(events: Iterable[Wanted]) -> tuple[Counter[int], Counter[int]]:
    """Each unit's waveforms that were wanted, and those that were lost."""
    wanted, lost = Counter[int](), Counter[int]()
    for event in events:
        wanted.update(event.stamps_ns.keys())
        lost.update(event.stamps_ns.keys() - event.passed)
    return wanted, lost


def _shortfall(recent: Collection[Wanted]) -> str | None:
    wanted, lost = _tally(recent)
    units = [unit for unit, count in lost.items() if count >= max(_LEAST_LOST, wanted[unit] / 2)]
    if not units and lost.total() <= _SHORTFALL * wanted.total():
        return None
    refused = sum(event.is_refused for event in recent)
    return (
        f"{lost.total()} of the last {wanted.total()} wanted waveforms did not reach the centre"
        + f"; most of those of the units {listed(sorted(units))}" * bool(units)
        + f"; the centre refused {refused} events, so check its filters" * bool(refused)
    )


def _unreadable(units: Collection[Unit]) -> list[int]:
    return [unit.id for unit in units if unit.unreadable >= _UNREADABLE_TIMES]


class Health:
    """`troubles` maps each cause that holds now to a sentence."""

    def __init__(self, units: dict[int, Unit]) -> None:
        self._units, self.troubles = units, dict[str, str]()
        self._rest_s, self._rest_until_s, self._judged_s = _LEAST_REST_S / 2, -math.inf, -math.inf
        self._losing = ""

    def update(
        self,
        now_s: float,
        running_since_s: float | None,
        recent: Collection[Wanted],
        delay_s: float,
    ) -> None:
        """`running_since_s` is None unless a run is known to be going on."""
        units, found = self._units.values(), dict[str, str]()
        if shortfall := _shortfall(recent):
            found["shortfall"] = shortfall
        heard_s = max((unit.heard_s for unit in units), default=-math.inf)
        if running_since_s is not None and now_s - max(heard_s, running_since_s) > _NO_DATA_S:
            found["no_data"] = "a run is going on, but no unit sends any data"
        if strange := _unreadable(units):
            found["format"] = f"the times of the units {listed(strange)} are in an unknown format"
        if busy := [unit.id for unit in units if lost_share(unit, delay_s) > _UNBEARABLE]:
            found["delay"] = (
                f"a decision takes {delay_s:.1f} s, which is more than the stores of the units "
                f"{listed(busy)} can bear at their rates"
            )
        for cause in found.keys() - self.troubles.keys():
            log.error("%s", found[cause])
        for cause in self.troubles.keys() - found.keys():
            log.info("this is over: %s", self.troubles[cause])
        self.troubles = found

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
        fresh = [e for e in recent if e.is_our_fault and e.opened_s > self._judged_s]
        if losing := self._loses_more(fresh):
            has_been_well = now_s - self._rest_until_s > _MOST_REST_S
            self._rest_s = _LEAST_REST_S if has_been_well else min(2 * self._rest_s, _MOST_REST_S)
            self._losing, self._judged_s, self._rest_until_s = losing, now_s, now_s + self._rest_s
        return self._losing if now_s < self._rest_until_s else None
