"""Who triggers each second: wavetag or the DAQ's centre, and never both.

A second belongs to whoever was in charge when its first times came. Those of ours are held until a
service's heartbeat says that it has tagged that far, and only then is anything requested. If every
service fails first, they go to the centre after all. So a handover loses nothing.
"""

import logging
import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.wire.format import Message
from wavetag_kernels.aliases import Integers

log = logging.getLogger("wavetag")

NO_CENTRE = "no centre is connected"
_SILENT_S = 2.5
# A service has shown that it keeps up once it has finished so many seconds in a row in time. That
# is the delay that the stores can bear, within these limits. The centre's own is about 1.5 s.
_PROOFS, _IN_TIME_S = 2, (1.0, 3.0)
# It is behind at this many times that. One that took over between two runs has shown nothing yet.
_BEHIND, _BEHIND_UNPROVEN = 1.5, 0.7
_REMEMBERED_S, _MAX_SECONDS = 120.0, 4096
_CREDIBLE_REPORTS = 3  # one unit's wild clock makes a second that no service will ever reach
_REPORTED_S = 0.3  # units report a second within this of each other, as a rule
_TIMED_SECONDS = 5  # the delay is the median of so many


class Part(NamedTuple):
    """The hits of a T2 that lie in one second. `whole` is the T2, if it has no others."""

    stamps_ns: Integers
    hits: NDArray[np.void]
    whole: bytes | None


@dataclass
class Second:
    number: int
    opened_s: float
    ours: bool
    awaited: bool  # the services have its times, and none has finished it yet
    since_s: float = 0.0  # when it became credible
    reports: int = 0
    held: dict[int, list[Part]] = field(default_factory=dict)  # by unit
    chosen: list[list[tuple[int, int]]] = field(default_factory=list)  # events: units and stamps
    periodic: dict[int, int] = field(default_factory=dict)

    def is_overdue(self, due_s: float) -> bool:
        return self.awaited and self.reports >= _CREDIBLE_REPORTS and self.since_s < due_s


@dataclass
class _Service:
    beat: Message = field(default_factory=dict)
    heard_s: float = -math.inf
    losses: tuple[int, ...] = ()
    whole_since_s: float = math.inf  # since then it has had every hit, and we every tag
    last_fault: str = "the service is silent"
    finished: int = 0  # the last second
    proofs: int = 0

    def fault(self, now_s: float, is_fed: bool) -> str | None:
        if now_s - self.heard_s > _SILENT_S:
            return "the service is silent"
        if "tagged_until_ns" not in self.beat:
            return "the service does not build events from hits; start it with --hits"
        if not (is_fed and self.beat.get("input_connected")):
            return "the service is not connected to the bridge's output"
        if self.beat.get("blind"):
            return f"the service is blind: {str(self.beat['blind'])[:200]}"
        return None

    def review(self, now_s: float, is_fed: bool) -> None:
        if fault := self.fault(now_s, is_fed):
            self.whole_since_s, self.last_fault, self.proofs = math.inf, fault, 0
        else:
            self.whole_since_s = min(self.whole_since_s, now_s)


class Handover:
    """`cause` says why the centre is in charge, and is None while we are."""

    def __init__(self, wanted: bool, services: int) -> None:
        self.is_wanted, self.seconds = wanted, dict[int, Second]()
        self._services = [_Service() for _ in range(services)]
        self._delays_s = deque([0.0], _TIMED_SECONDS)
        self.cause: str | None = "starting" if wanted else "listening"
        self.latest: int | None = None  # the last second that became credible
        self.is_fed = False  # some service subscribes to our hits
        self.fail_opens = self.returned = 0
        self._in_time_s = _IN_TIME_S[1]
        self._is_proven = False  # some service was, since we last took over

    @property
    def delay_s(self) -> float:
        """From a second's times to the decision on it."""
        return statistics.median_low(self._delays_s)

    def report(self, number: int, now_s: float) -> Second | None:
        """Times of this second have come. None if too many seconds are known already."""
        if number not in self.seconds:
            if len(self.seconds) == _MAX_SECONDS:
                return None
            ours = self.cause is None and self.is_fed
            self.seconds[number] = Second(number, now_s, ours, self.is_fed)
        second = self.seconds[number]
        second.reports += 1
        if second.reports <= _CREDIBLE_REPORTS:
            second.since_s = now_s
        if second.reports == _CREDIBLE_REPORTS:
            self.latest = number
        return second

    def hear(
        self, which: int, beat: Message, losses: tuple[int, int], now_s: float
    ) -> list[Second]:
        """Returns our seconds that are now decided. `losses` are the service's restarts, and its
        tags that we missed."""
        service, counts = self._services[which], (*losses, beat.get("packets_lost", 0))
        if service.losses and counts != service.losses:
            has_restarted = counts[0] != service.losses[0]
            service.whole_since_s, service.proofs = math.inf, 0
            service.last_fault = (
                "the service has restarted" if has_restarted else "tags or hits were lost"
            )
        service.beat, service.heard_s, service.losses = beat, now_s, counts
        service.review(now_s, self.is_fed)
        if not isinstance(until_ns := beat.get("tagged_until_ns"), int):
            return []
        for number, second in self.seconds.items():
            is_new = service.finished < number < until_ns // 10**9
            if is_new and service.whole_since_s <= second.opened_s:
                service.proofs = (service.proofs + 1) * (now_s - second.since_s <= self._in_time_s)
        service.finished = until_ns // 10**9 - 1
        done = [
            second
            for second in self.seconds.values()
            if second.awaited and (second.number + 1) * 10**9 <= until_ns
            if service.whole_since_s <= second.opened_s
        ]
        for second in done:
            second.awaited = False
            self._delays_s.append(now_s - second.since_s)
        return [second for second in done if second.ours]

    def earliest_unsettled(self, now_s: float) -> float:
        """Of the seconds that are held, or whose times may still be coming."""
        credible = (s for s in self.seconds.values() if s.reports > 1)
        unsettled = (s.number for s in credible if s.held or now_s < s.since_s + _REPORTED_S)
        return min(unsettled, default=math.inf)

    def _trouble(self, now_s: float, is_running: bool) -> str | None:
        for service in self._services:
            service.review(now_s, self.is_fed)
        best, trouble = min(self._services, key=lambda service: service.whole_since_s), None
        has_proof = any(service.proofs >= _PROOFS for service in self._services)
        self._is_proven = has_proof or (self._is_proven and self.cause is None)
        most_s = self._in_time_s * (_BEHIND if self._is_proven else _BEHIND_UNPROVEN)
        for second in self.seconds.values():
            if second.awaited and second.opened_s < best.whole_since_s:  # none will finish it
                trouble = trouble or (best.last_fault if second.ours else None)
                second.awaited = second.ours
            elif second.is_overdue(now_s - most_s) and (is_running or second.ours):
                trouble = trouble or "the service is behind"
                for service in self._services:
                    service.proofs = 0
        if self.cause and is_running and not has_proof:
            trouble = trouble or "the service has not yet shown that it keeps up"
        return best.last_fault if best.whole_since_s == math.inf else trouble

    def review(
        self, now_s: float, obstacle: str | None, is_running: bool, bearable_s: float
    ) -> list[Second]:
        """Returns the withheld seconds that now go to the centre, in order."""
        self.seconds = {n: s for n, s in self.seconds.items() if now_s - s.opened_s < _REMEMBERED_S}
        self._in_time_s = min(max(bearable_s, _IN_TIME_S[0]), _IN_TIME_S[1])
        trouble = self._trouble(now_s, is_running)
        cause = obstacle or trouble if self.is_wanted else self.cause
        if cause == NO_CENTRE != self.cause:
            log.info("%s", cause)
        elif cause and self.cause is None:
            self.fail_opens += 1
            log.error("the centre triggers again: %s", cause)
        elif cause != self.cause:
            said = f"the centre triggers: {cause}" if cause else "wavetag triggers from now on"
            log.info("%s", said)
        self.cause, given_back = cause, []
        for second in self.seconds.values() if cause else ():
            if second.ours and second.awaited:
                second.ours, self.returned = False, self.returned + 1
                given_back.append(second)
        return given_back
