"""What the cleaning found in each unit's traces, gathered over a run."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import WARNING, listed
from wavetag.events.cleaning import ARMS
from wavetag_kernels.aliases import Integers

LINE, DEAD, CLIPPED, SPIKE, CHANNELS = "line", "dead arm", "clipping", "edge spike", "channels"
_ARM_NAMES = "north", "west", "up"
_BINS_PER_MHZ, _SAME_LINE_MHZ, _NAMED_LINES = 10, 0.7, 8
# Noise feigns a line, or a dead arm, now and then. A real one is in this share of a unit's traces.
_LEAST_SHARE = 0.2


class Finding(NamedTuple):
    run: int
    antenna: int
    kind: str
    value: float  # a line's frequency in MHz, an arm's number, or the channel that is spare
    traces: int
    start_ns: int
    stop_ns: int


class Findings:
    def __init__(self) -> None:
        self._traces = Counter[tuple[int, int]]()
        self._seen: dict[tuple[str, int, int, int], tuple[int, int, int]] = {}

    def _count(self, kind: str, keys: Integers, times_ns: Integers) -> None:
        order = np.lexsort(keys.T)
        firsts = np.flatnonzero(np.r_[True, np.diff(keys[order], axis=0).any(axis=1)])
        starts, stops = (
            f.reduceat(times_ns[order], firsts).tolist() for f in (np.minimum, np.maximum)
        )
        counts = np.diff(firsts, append=len(order)).tolist()
        for key, count, start, stop in zip(
            keys[order[firsts]].tolist(), counts, starts, stops, strict=True
        ):
            old = self._seen.get((kind, key[0], key[1], key[2]), (0, start, stop))
            self._seen[kind, key[0], key[1], key[2]] = (
                old[0] + count,
                min(old[1], start),
                max(old[2], stop),
            )

    def add(self, pulses: NDArray[Any], runs: Integers) -> None:
        self._traces.update(zip(runs.tolist(), pulses["antenna"].tolist(), strict=True))
        spare, lines_mhz = pulses["spare_channel"][:, None], pulses["lines_mhz"]
        has_dead = pulses["missing_arms"][:, None] >> np.arange(ARMS) & 1
        for kind, is_found, values in (
            (LINE, ~np.isnan(lines_mhz), np.rint(_BINS_PER_MHZ * lines_mhz)),
            (DEAD, has_dead, np.indices(has_dead.shape)[1]),
            (CHANNELS, spare, spare),
            (CLIPPED, pulses["clipped"][:, None], 0 * spare),
            (SPIKE, pulses["has_spike"][:, None], 0 * spare),
        ):
            if len((where := np.nonzero(is_found))[0]):
                keys = np.c_[runs[where[0]], pulses["antenna"][where[0]], values[where].astype(int)]
                self._count(kind, keys, pulses["trigger_ns"][where[0]])

    def _frequencies_mhz(self) -> dict[int, float]:
        """For each bin, the line that it belongs to. The fullest bins found the lines."""
        counts, found = Counter[int](), dict[int, float]()
        for (kind, _, _, value), (traces, _, _) in self._seen.items():
            counts[value] += traces * (kind == LINE)
        reach = round(_BINS_PER_MHZ * _SAME_LINE_MHZ)
        for value, _ in counts.most_common():
            for near in range(value - reach, value + reach + 1) if value not in found else ():
                found.setdefault(near, value / _BINS_PER_MHZ)
        return found

    def all(self) -> list[Finding]:
        lines_mhz, joined = self._frequencies_mhz(), defaultdict(list)
        for (kind, run, antenna, value), seen in self._seen.items():
            joined[run, antenna, kind, lines_mhz[value] if kind == LINE else value].append(seen)
        found = []
        for key, parts in sorted(joined.items()):
            counts, starts_ns, stops_ns = zip(*parts, strict=True)
            least = (
                math.ceil(_LEAST_SHARE * self._traces[key[:2]])
                if key[2] in (LINE, DEAD, CHANNELS)
                else 1
            )
            if sum(counts) >= least:
                found.append(Finding(*key, sum(counts), min(starts_ns), max(stops_ns)))
        return found


def in_words(kind: str, value: float) -> str:
    if kind == LINE:
        return f"a line at {value:g} MHz"
    if kind == DEAD:
        return f"a dead {_ARM_NAMES[int(value)]} arm"
    if kind == CHANNELS:
        return f"the arms on channels {listed(c for c in range(ARMS + 1) if c != value)}"
    return "clipped pulses" if kind == CLIPPED else "spikes at the edges"


def sentences_on(findings: list[Finding], source: str) -> Iterator[str]:
    """One for each run and kind."""
    units = defaultdict[tuple[int, str], dict[float, list[int]]](dict)
    for each in findings:
        units[each.run, each.kind].setdefault(each.value, []).append(each.antenna)
    for (run, kind), by_value in units.items():
        values = sorted(by_value, key=lambda value: -len(by_value[value]))
        parts = [
            f"{in_words(kind, v)} in unit {listed(by_value[v], 40)}" for v in values[:_NAMED_LINES]
        ]
        parts += [f"and {len(values) - _NAMED_LINES} more"] * (len(values) > _NAMED_LINES)
        where = f"{source}, run {run}" if run >= 0 else source
        yield f"{WARNING * (kind == DEAD)}{where}: found {'; '.join(parts)}"
