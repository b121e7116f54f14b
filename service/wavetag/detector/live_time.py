"""The time in which the array took data, by the best evidence that there is.

It is the sum of the steps from each event to the next within a run, less the pauses that were
outages. Heartbeats show those. Without them, an outage is a pause that stands far out from the
rest.
"""

import math
from typing import NamedTuple

import numpy as np

from wavetag.metrics.spells import OUTAGE, Spell
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.health.state import NO_RUN

_LATE_S = 2.0  # a step back by less is an event out of order. By more, the clock was set back
_LEAST_PAUSE_S = 0.25  # no outage is shorter
# An outage is this many times as long as the next shorter pause, and as their mean. The pauses of a
# bursty stream grow gradually: in TREND's run each is under twice the one before.
_STANDS_OUT, _TIMES_MEAN = 3.0, 15.0
_LEAST_RUN_S, _LEAST_RUN_STEPS = 5.0, 4  # on average. Shorter stretches are bursts, and not runs
_NO_RUN_PAUSES_S = 6 * 3600.0  # unless that is the stream's usual pace
_EDGES_S = np.r_[0.0, np.geomspace(1e-6, 1e12, 601)]
_KEPT = 50_000  # pauses, and stretches
_SLACK_S = 2.0  # heartbeats come once a second
_NO_EVENT, _NO_RUN = "no event came", "no run was being taken"


class Absence(NamedTuple):
    """What heartbeats tell: for this long, between two events' times, no data reached the tags."""

    after_ns: int
    before_ns: int
    length_s: float
    cause: str


def seconds_within(stretches_ns: Integers, start_ns: int, stop_ns: int) -> float:
    """The live time between two times."""
    return 1e-9 * float(np.diff(np.clip(stretches_ns, start_ns, max(stop_ns, start_ns))).sum())


def _without_strays(times_ns: Integers) -> Integers:
    """One event with a wrong time, between two that are in order."""
    before, own, after = times_ns[:-2], times_ns[1:-1], times_ns[2:]
    slack_ns = _LATE_S * 1e9
    is_stray = (before <= after) & ((own < before - slack_ns) | (own > after + slack_ns))
    return np.delete(times_ns, 1 + np.flatnonzero(is_stray))


class LiveTime:
    """Give it the events' times, in the order of the stream."""

    def __init__(self) -> None:
        self._open = dict[int, list[int]]()  # by run: the first and the last time of its stretch
        self._closed = list[tuple[int, int]]()
        self._counts, self._sums_ns = np.zeros((2, len(_EDGES_S)))
        self._pauses_ns = np.zeros((0, 2), np.int64)  # the longest: their starts and their ends
        self.absences = list[Absence]()
        self.has_heartbeats = False

    def add(self, times_ns: Integers, runs: Integers | None = None) -> None:
        runs = np.full(len(times_ns), NO_RUN) if runs is None else runs
        order = np.argsort(runs, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(runs[order])) + 1):
            if len(rows):
                self._add_run(int(runs[rows[0]]), times_ns[rows])

    def _add_run(self, run: int, times_ns: Integers) -> None:
        if (
            np.mean(np.diff(times_ns, prepend=times_ns[0]) < -_LATE_S * 1e9) > 0.2
        ):  # a shuffled table
            times_ns = np.sort(times_ns)
        stretch = self._open.setdefault(run, [int(times_ns[0])] * 2)
        times_ns = _without_strays(np.r_[stretch[1], times_ns])
        steps_ns = np.diff(times_ns)
        steps_s = 1e-9 * steps_ns
        for row in np.flatnonzero(steps_s < -_LATE_S):
            self._closed += [(stretch[0], int(times_ns[row]))] * (len(self._closed) < _KEPT)
            stretch[0] = int(times_ns[row + 1])
        stretch[1] = int(times_ns[-1])
        counted = (steps_s >= -_LATE_S) & (steps_s != 0)
        bins = np.maximum(_EDGES_S.searchsorted(steps_s[counted], "right") - 1, 0)
        self._counts += np.bincount(bins, minlength=len(_EDGES_S))
        self._sums_ns += np.bincount(bins, steps_ns[counted], len(_EDGES_S))
        if len(long := np.flatnonzero(steps_s >= _LEAST_PAUSE_S)):
            pauses_ns = np.r_[
                self._pauses_ns, np.column_stack([times_ns[long], times_ns[long + 1]])
            ]
            if len(pauses_ns) > 2 * _KEPT:
                pauses_ns = pauses_ns[np.argsort(pauses_ns[:, 0] - pauses_ns[:, 1])[:_KEPT]]
            self._pauses_ns = pauses_ns

    def _first_outage_bin(self) -> int:
        """Pauses from this bin on are outages."""
        bins = np.flatnonzero(self._counts)
        counts, sums_s = self._counts[bins].cumsum(), 1e-9 * self._sums_ns[bins].cumsum()
        for i in range(1, len(bins)):
            pause_s, outages = _EDGES_S[bins[i]], counts[-1] - counts[i - 1]
            usual_s = max(_TIMES_MEAN * sums_s[i - 1] / counts[i - 1], _LEAST_PAUSE_S)
            stands_out = pause_s > max(_STANDS_OUT * _EDGES_S[bins[i - 1]], usual_s)
            are_runs = sums_s[i - 1] >= _LEAST_RUN_S * outages
            is_rare = counts[i - 1] >= _LEAST_RUN_STEPS * outages
            if (stands_out and are_runs and is_rare) or pause_s > max(usual_s, _NO_RUN_PAUSES_S):
                return int(bins[i])
        return len(_EDGES_S)

    def _pauses_lost(self) -> tuple[dict[int, Spell], float]:
        """The outages within runs by their starts, and the seconds that are left."""
        first = self._first_outage_bin()
        seconds = 1e-9 * float(self._sums_ns[:first].sum())
        starts_ns, stops_ns = self._pauses_ns.T
        lengths_s: Floats = 1e-9 * (stops_ns - starts_ns)
        is_long = lengths_s >= (_EDGES_S[first] if first < len(_EDGES_S) else math.inf)
        found = {
            start: Spell(OUTAGE, None, start, stop, cause=_NO_EVENT)
            for start, stop in self._pauses_ns[is_long].tolist()
        }
        for absence in self.absences:
            rows = np.flatnonzero(
                (starts_ns >= absence.after_ns) & (starts_ns <= absence.before_ns)
            )
            if not len(rows) or lengths_s[row := rows[lengths_s[rows].argmax()]] < _LEAST_PAUSE_S:
                continue
            start, stop = self._pauses_ns[row].tolist()
            if start in found:
                found[start] = found[start]._replace(cause=absence.cause)
                continue
            if lengths_s[row] > absence.length_s + _SLACK_S:  # a slow stream, in a usual pause
                stop = start + round(1e9 * absence.length_s)
            elif lengths_s[row] < absence.length_s / 2 - _SLACK_S:  # its packets waited in a queue
                continue
            found[start] = Spell(OUTAGE, None, start, stop, cause=absence.cause)
            seconds -= 1e-9 * (stop - start)
        return found, max(seconds, 0.0)

    @property
    def seconds(self) -> float:
        return self._pauses_lost()[1]

    def stretches_ns(self) -> Integers:
        """The start and the stop of each stretch of live time, in order. They may overlap."""
        whole = np.array([*self._closed, *self._open.values()], np.int64).reshape(-1, 2)
        whole[:, 1] = whole.max(axis=1)
        lost = self._pauses_lost()[0].values()
        resumed = np.array([(s.stop_ns, s.start_ns) for s in lost], np.int64).reshape(-1, 2)
        return np.sort(np.r_[whole, resumed], axis=0)

    def outages(self) -> list[Spell]:
        """Each time between the first event and the last in which no run was live."""
        starts_ns, stops_ns = self.stretches_ns().T
        causes = {start: spell.cause for start, spell in self._pauses_lost()[0].items()}
        return [
            Spell(OUTAGE, None, start, stop, cause=causes.get(start, _NO_RUN))
            for start, stop in zip(stops_ns[:-1].tolist(), starts_ns[1:].tolist(), strict=True)
            if stop - start >= _LEAST_PAUSE_S * 1e9
        ]

    def overlap_s(self) -> float:
        """For so long two runs claim the same time, as when a clock was set back."""
        starts_ns, stops_ns = self.stretches_ns().T
        return 1e-9 * float(np.maximum(stops_ns[:-1] - starts_ns[1:], 0).sum())

    @property
    def evidence(self) -> str:
        kinds = ["the heartbeats"] * self.has_heartbeats
        kinds += ["the runs' numbers"] * (len(self._open) > 1)
        return ", ".join(kinds) + " and " * bool(kinds) + "the pauses between events"
