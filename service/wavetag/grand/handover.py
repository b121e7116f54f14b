"""Who triggers each second: wavetag or the DAQ's centre, and never both.

A second belongs to whoever was in charge when its first times came. Those of ours are held until
the service's heartbeat says that it has tagged that far. If it fails first, they go to the centre
after all, unless a request was already made for that second.
"""

import logging
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from wavetag.wire.format import Message

log = logging.getLogger("wavetag")
T = TypeVar("T")

_SILENT_S, _BEHIND_S = 2.5, 4.5
_REMEMBERED_S, _MAX_SECONDS = 120.0, 4096
_CREDIBLE_REPORTS = 3  # one unit's wild clock makes a second that no service will ever reach


@dataclass
class _Second(Generic[T]):
    since_s: float
    ours: bool
    awaited: bool  # the service has its times, and has yet to finish it
    reports: int = 0
    requested: bool = False
    held: list[T] = field(default_factory=list)


class Handover(Generic[T]):
    """`cause` says why the centre is in charge, and is None while we are."""

    def __init__(self, wanted: bool) -> None:
        self.is_wanted, self._seconds = wanted, dict[int, _Second[T]]()
        self._beat: Message = {}
        self._heard_s, self._losses = float("-inf"), (0, 0, 0)
        self._loss: str | None = None
        self.cause: str | None = "starting" if wanted else "listening"
        self.fail_opens = self.returned = 0

    def take(self, second: int, message: T, now_s: float, is_fed: bool) -> bool:
        """Returns whether to withhold these times. `is_fed` says that the service was sent them."""
        if second not in self._seconds:
            if len(self._seconds) == _MAX_SECONDS:
                return False
            self._seconds[second] = _Second(now_s, self.cause is None and is_fed, is_fed)
        known = self._seconds[second]
        known.reports += 1
        if known.ours and known.awaited:
            known.held.append(message)
        return known.ours

    def claim(self, second: int, now_s: float) -> float | None:
        """For a request: how long ago that second's first times came; None if it is not ours."""
        if not (known := self._seconds.get(second)) or not known.ours:
            return None
        known.requested = True
        return now_s - known.since_s

    def hear(self, beat: Message, missed: int, restarts: int, now_s: float) -> None:
        losses = restarts, missed, beat.get("packets_lost", 0)
        if self._beat and losses != self._losses:
            self._loss = (
                "the service has restarted"
                if restarts != self._losses[0]
                else "tags or hits were lost"
            )
        self._beat, self._heard_s, self._losses = beat, now_s, losses
        until_ns = beat.get("tagged_until_ns")
        if isinstance(until_ns, int) and not (self._loss or beat.get("blind")):
            for second, known in self._seconds.items():
                if known.awaited and (second + 1) * 10**9 <= until_ns:
                    known.awaited, known.held = False, []

    def _trouble(self, now_s: float, is_fed: bool) -> str | None:
        beat = self._beat
        if now_s - self._heard_s > _SILENT_S:
            return "the service is silent"
        if "tagged_until_ns" not in beat:
            return "the service does not build events from hits; start it with --hits"
        if not (is_fed and beat.get("input_connected")):
            return "the service is not connected to the bridge's output"
        if beat.get("blind"):
            return f"the service is blind: {str(beat['blind'])[:200]}"
        waiting = (
            s for s in self._seconds.values() if s.awaited and s.reports >= _CREDIBLE_REPORTS
        )
        if any(now_s - known.since_s > _BEHIND_S for known in waiting):
            return "the service is behind"
        return None

    def review(self, now_s: float, is_fed: bool, obstacle: str | None) -> list[T]:
        """Returns the withheld times that now go to the centre, in order."""
        self._seconds = {
            s: k for s, k in self._seconds.items() if now_s - k.since_s < _REMEMBERED_S
        }
        cause = (
            self._loss or obstacle or self._trouble(now_s, is_fed) if self.is_wanted else self.cause
        )
        if cause and self.cause is None:
            self.fail_opens += 1
            log.error("the centre triggers again: %s", cause)
        elif cause != self.cause:
            log.info(
                "%s",
                f"the centre triggers: {cause}"
                if cause
                else "wavetag triggers from the next second on",
            )
        given_back: list[T] = []
        for known in self._seconds.values() if cause else ():
            if known.ours and known.awaited and not known.requested:
                known.ours = False
                given_back += known.held
                self.returned += 1
            known.held = []
            known.awaited &= is_fed and not self._loss  # else the service will never finish it
        self.cause, self._loss = cause, None
        return given_back
