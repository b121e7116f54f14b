"""Who triggers each second: wavetag or the DAQ's centre, and never both.

A second belongs to whoever was in charge when its first times came. Those of ours are held until a
service's heartbeat says that it has tagged that far. If every service fails first, they go to the
centre after all, unless a request was already made for that second.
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

_SILENT_S, _BEHIND_S = 2.5, 4.5
_REMEMBERED_S, _MAX_SECONDS = 120.0, 4096
_CREDIBLE_REPORTS = 3  # one unit's wild clock makes a second that no service will ever reach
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
    requested: bool = False
    held: dict[int, list[Part]] = field(default_factory=dict)  # by unit
    chosen: list[dict[int, int]] = field(default_factory=list)  # events, as each unit's stamp
    periodic: dict[int, int] = field(default_factory=dict)


@dataclass
class _Service:
    beat: Message = field(default_factory=dict)
    heard_s: float = -math.inf
    losses: tuple[int, ...] = ()
    whole_since_s: float = math.inf  # since then it has had every hit, and we every tag
    last_fault: str = "the service is silent"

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
            self.whole_since_s, self.last_fault = math.inf, fault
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
        self.fail_opens = self.returned = self.lost = 0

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
            service.whole_since_s = math.inf
            service.last_fault = (
                "the service has restarted" if has_restarted else "tags or hits were lost"
            )
        service.beat, service.heard_s, service.losses = beat, now_s, counts
        service.review(now_s, self.is_fed)
        if not isinstance(until_ns := beat.get("tagged_until_ns"), int):
            return []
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

    def _trouble(self, now_s: float) -> str | None:
        for service in self._services:
            service.review(now_s, self.is_fed)
        best, trouble = min(self._services, key=lambda service: service.whole_since_s), None
        for second in self.seconds.values():
            if second.awaited and second.opened_s < best.whole_since_s:  # none will finish it
                trouble = trouble or (best.last_fault if second.ours else None)
                second.awaited = second.ours
            elif second.awaited and second.reports >= _CREDIBLE_REPORTS:
                is_late = now_s - second.since_s > _BEHIND_S
                trouble = trouble or ("the service is behind" if is_late else None)
        return best.last_fault if best.whole_since_s == math.inf else trouble

    def review(self, now_s: float, obstacle: str | None) -> list[Second]:
        """Returns the withheld seconds that now go to the centre, in order."""
        self.seconds = {n: s for n, s in self.seconds.items() if now_s - s.opened_s < _REMEMBERED_S}
        trouble = self._trouble(now_s)
        cause = obstacle or trouble if self.is_wanted else self.cause
        if cause and self.cause is None:
            self.fail_opens += 1
            log.error("the centre triggers again: %s", cause)
        elif cause != self.cause:
            said = f"the centre triggers: {cause}" if cause else "wavetag triggers from now on"
            log.info("%s", said)
        self.cause, given_back = cause, []
        for second in self.seconds.values() if cause else ():
            if second.ours and second.awaited and second.requested:
                second.awaited, second.held, self.lost = False, {}, self.lost + 1
                log.error(
                    "second %d was only partly triggered, and the rest is lost", second.number
                )
            elif second.ours and second.awaited:
                second.ours, self.returned = False, self.returned + 1
                given_back.append(second)
        return given_back
