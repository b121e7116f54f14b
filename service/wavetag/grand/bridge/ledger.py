"""The waveforms that were wanted, by the bridge or by the centre, against those that passed to the
centre."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

from wavetag.errors import listed
from wavetag.grand.bridge.metrics import Gauges
from wavetag.grand.daq.messages import Request

log = logging.getLogger("wavetag")

# A unit answers within 2 s as a rule, and a centre of 2026 requests within 2 s. It then keeps
# answers for 8 s.
_PATIENCE_S, _BUILDER_S = 5.0, 8.0
# Health is judged by this many events, of at most this age.
_RECENT_EVENTS, _RECENT_S = 20, 600.0
_ANSWERED_S = 1.0  # what a unit has not sent by then, it has as a rule forgotten


@dataclass(eq=False)
class Wanted:
    """An event's waveforms."""

    stamps_ns: dict[int, int]  # by unit
    opened_s: float
    due_s: float
    is_steered: bool  # the centre is to request them, and not we
    is_ours: bool  # we chose it, and not the centre
    requests: list[tuple[int, int]] = field(default_factory=list)  # the unit, and the number
    passed: set[int] = field(default_factory=set)

    @property
    def is_refused(self) -> bool:
        return not self.requests


class Ledger:
    """`recent` are the events that were settled last, but for those around a run's end or a
    centre's."""

    def __init__(self, gauges: Gauges) -> None:
        self._gauges, self._open = gauges, dict[Wanted, None]()
        self._by_stamp, self._by_request = (dict[tuple[int, int], Wanted]() for _ in range(2))
        self._stopped_s = self._absent_s = -math.inf
        self.recent = deque[Wanted](maxlen=_RECENT_EVENTS)

    @property
    def earliest_second(self) -> float:
        """Of the events that are neither whole nor counted as incomplete."""
        return min((min(w.stamps_ns.values()) // 10**9 for w in self._open), default=math.inf)

    def want(
        self, stamps_ns: dict[int, int], number: int | None, now_s: float, is_ours: bool = True
    ) -> None:
        """`number` is that of the request, or None if the centre is to make one."""
        wanted = Wanted(stamps_ns, now_s, now_s + _PATIENCE_S, number is None, is_ours)
        self._open[wanted] = None
        self._gauges.wanted.update(stamps_ns.keys())
        for unit, stamp_ns in stamps_ns.items():
            if number is None:
                self._by_stamp[unit, stamp_ns] = wanted
            else:
                self._expect(wanted, unit, number)

    def _expect(self, wanted: Wanted, unit: int, number: int) -> None:
        wanted.requests.append((unit, number))
        self._by_request[unit, number] = wanted

    @property
    def awaits_requests(self) -> bool:
        return bool(self._by_stamp)

    def see_request(self, unit: int, request: Request, now_s: float) -> None:
        """One of the centre's, on its way to this unit."""
        for stamp_ns in request.stamps_ns.tolist():
            if wanted := self._by_stamp.pop((unit, stamp_ns), None):
                self._expect(wanted, unit, request.number)
                wanted.due_s = now_s + _BUILDER_S

    def see_waveform(self, unit: int, number: int) -> None:
        if wanted := self._by_request.pop((unit, number), None):
            wanted.passed.add(unit)
            if len(wanted.passed) == len(wanted.stamps_ns):
                self._close(wanted)

    def see_stop(self, now_s: float) -> None:
        """A centre of 2026 then writes what it has, and forgets its requests."""
        self._stopped_s = now_s
        for wanted in [w for w in self._open if w.is_steered]:
            self._close(wanted)

    def see_no_centre(self, now_s: float) -> None:
        """One of 2026 has then lost the events that it was still building."""
        self._absent_s = now_s
        for wanted in [w for w in self._open if w.is_steered]:
            wanted.passed.clear()
            self._close(wanted)

    def settle(self, now_s: float) -> None:
        for wanted in [w for w in self._open if w.due_s < now_s]:
            self._close(wanted)
        while self.recent and self.recent[0].opened_s < now_s - _RECENT_S:
            self.recent.popleft()

    def _close(self, wanted: Wanted) -> None:
        del self._open[wanted]
        for key in wanted.stamps_ns.items():
            self._by_stamp.pop(key, None)
        for key in wanted.requests:
            self._by_request.pop(key, None)
        gauges, missing = self._gauges, sorted(wanted.stamps_ns.keys() - wanted.passed)
        gauges.passed.update(wanted.passed)
        gauges.lost.update(missing)
        had_centre = self._absent_s < wanted.opened_s - _ANSWERED_S
        if not missing or (had_centre and self._stopped_s < wanted.opened_s - _PATIENCE_S):
            self.recent.append(wanted)
        if missing:
            gauges.incomplete = gauges.incomplete + 1
            gauges.refused = gauges.refused + wanted.is_refused
            why = "the centre did not request them" if wanted.is_refused else "they did not pass"
            at_ns, units = min(wanted.stamps_ns.values()), listed(missing)
            log.warning("the event at %d ns lacks the waveforms of %s: %s", at_ns, units, why)
