"""The DAQ's own trigger and its units' limits, as its source has them.

The stand-ins follow these rules, the demo takes them as its baseline, and the bridge holds the
centre to them.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from wavetag_kernels.aliases import Floats, Integers

STORE_HITS = 1722  # of a unit of 1.2.7 or 1.3.1
RING_HITS = 21_682  # of a unit of 2026
TIMER_S = 1.8  # from a second's first hit at a centre of 2026 until that judges it
LEAST_UNITS = 5
_LIGHT_M_PER_NS, _CAUSAL_NS, _UNTESTED_UNITS = 0.299702547, 100, 20
_LEAST_CORRELATION = 0.6
_DUPLICATE_PAIRS, _DUPLICATE_NS, _DUPLICATES_KEPT = 5, 20, 20
Event = list[tuple[int, int]]  # its stamps and their units, in order of time


def windows(
    stamps_ns: Integers, units: Integers, window_ns: int, least: int = LEAST_UNITS
) -> Iterator[Integers]:
    """The rows of each sliding window with enough units. Its hits are then used up."""
    order = np.argsort(stamps_ns, kind="stable")
    ends, taken = stamps_ns[order].searchsorted(stamps_ns[order] + window_ns, "right"), 0
    for start in np.flatnonzero(ends - np.arange(len(ends)) >= least):
        rows = order[start : ends[start]]
        if start >= taken and len(set(units[rows].tolist())) >= least:
            taken = ends[start]
            yield rows


class Trigger:
    """That of versions 1.2.7 and 1.3.1."""

    window_ns = 14_000

    def events(self, stamps_ns: Integers, units: Integers, correlation: Floats) -> Iterator[Event]:
        """Of one second. A window is judged only when a later hit lies beyond it."""
        for rows in windows(stamps_ns, units, self.window_ns):
            if stamps_ns.max() > stamps_ns[rows[0]] + self.window_ns:
                yield list(zip(stamps_ns[rows].tolist(), units[rows].tolist(), strict=True))


def _largest_set(agrees: list[set[int]], chosen: list[int], left: set[int]) -> list[int]:
    """In which each agrees with each."""
    best = chosen
    for first in sorted(left):
        if len(chosen) + len(left) <= len(best):
            break
        left = left - {first}
        best = max(best, _largest_set(agrees, [*chosen, first], left & agrees[first]), key=len)
    return best


@dataclass
class Trigger2026(Trigger):
    """Without `position_m`, by unit, the causal step is off. `duplicates` are those it rejected."""

    position_m: Mapping[int, Floats] | None = None
    matches_template: bool = True
    drops_duplicates: bool = True
    duplicates: deque[Event] = field(default_factory=lambda: deque(maxlen=_DUPLICATES_KEPT))
    _last: Event = field(default_factory=list)
    window_ns = 23_000

    def _causal(self, event: Event) -> list[int]:
        if not self.position_m or len({unit for _, unit in event}) >= _UNTESTED_UNITS:
            return list(range(len(event)))
        stamps_ns, units = np.array(event).T
        places_m = np.array([self.position_m[unit] for unit in units.tolist()])
        light_ns = np.linalg.norm(places_m[:, None] - places_m, axis=2) / _LIGHT_M_PER_NS
        fits = np.abs(stamps_ns[:, None] - stamps_ns) <= light_ns + _CAUSAL_NS
        agrees = [set(np.flatnonzero(row).tolist()) for row in fits & (units[:, None] != units)]
        return _largest_set(agrees, [], set(range(len(event))))

    def _is_duplicate(self, event: Event) -> bool:
        now = {unit: stamp for stamp, unit in event}
        for reference in (self._last, *self.duplicates):
            then = {unit: stamp for stamp, unit in reference}
            alike = sum(
                abs(abs(now[a] - now[b]) - abs(then[a] - then[b])) < _DUPLICATE_NS
                for a, b in combinations(now.keys() & then.keys(), 2)
            )
            if alike >= _DUPLICATE_PAIRS:
                return True
        return False

    def events(self, stamps_ns: Integers, units: Integers, correlation: Floats) -> Iterator[Event]:
        for rows in windows(stamps_ns, units, self.window_ns):
            event = list(zip(stamps_ns[rows].tolist(), units[rows].tolist(), strict=True))
            kept = self._causal(event)
            event, rows = [event[i] for i in kept], rows[kept]
            is_unlike = self.matches_template and correlation[rows].mean() <= _LEAST_CORRELATION
            if len(event) < LEAST_UNITS or is_unlike:
                continue
            if self.drops_duplicates and self._is_duplicate(event):
                self.duplicates.append(event)
            else:
                self._last = event
                yield event
