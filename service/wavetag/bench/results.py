"""The outcome of a measurement, in bounded memory, and its summary."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag_kernels.aliases import Floats

PERCENTILES = {"p50": 0.5, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
_BINS_PER_E = 500  # so a bin is 0.2% wide
_FIRST_INTERVAL_S, _MOST_INTERVALS = 0.1, 400
_SIGMAS, _TAIL = 1.96, 0.025  # of an interval that holds 95%


class Histogram:
    """Of times. The largest is exact."""

    def __init__(self) -> None:
        self.counts, self.largest_ns = Counter[int](), 0.0

    def __len__(self) -> int:
        return self.counts.total()

    def add(self, times_ns: Floats) -> None:
        times_ns = np.maximum(times_ns[~np.isnan(times_ns)], 1.0)
        self.counts.update(np.rint(_BINS_PER_E * np.log(times_ns)).astype(int).tolist())
        self.largest_ns = float(times_ns.max(initial=self.largest_ns))

    def join(self, other: "Histogram") -> None:
        self.counts.update(other.counts)
        self.largest_ns = max(self.largest_ns, other.largest_ns)

    def curve(self) -> tuple[Floats, Floats]:
        """Each bin's time in µs, and how many are no longer."""
        bins, counts = np.reshape(sorted(self.counts.items()), (-1, 2)).T
        times_ns = np.minimum(np.exp(bins / _BINS_PER_E), self.largest_ns)
        times_ns[-1:] = self.largest_ns
        return times_ns / 1000, counts.cumsum()

    def at_us(self, share: float) -> float:
        times_us, below = self.curve()
        index = int(below.searchsorted(share * len(self), "right"))
        return float(times_us[min(index, len(below) - 1)])

    def percentiles_us(self) -> dict[str, float]:
        """NaN where the samples are so few that the largest could well lie under the true one."""
        count = len(self)
        return {
            name: self.at_us(share) if count and (share == 1 or share**count < _TAIL) else math.nan
            for name, share in PERCENTILES.items()
        }


@dataclass
class Interval:
    """The events that were due in a stretch of time."""

    sent: int = 0
    latency: Histogram = field(default_factory=Histogram)


class Outcomes(NamedTuple):
    """Of some events."""

    due_s: Floats  # from the start
    lateness_ns: Floats  # from then until it was sent, ...
    latency_ns: Floats  # ... and until its reply; NaN without one
    is_shower: NDArray[np.bool_]


class Samples:
    """One target's events. It counts those that miss each of `limits_us` exactly, and writes each
    one's time and latency to `spool`."""

    def __init__(self, limits_us: Iterable[float] = (), spool: BinaryIO | None = None) -> None:
        self.latency, self.lateness, self.round_trip = Histogram(), Histogram(), Histogram()
        self.showers, self.background = Histogram(), Histogram()
        self.intervals, self.interval_s = list[Interval](), _FIRST_INTERVAL_S
        self.misses, self._spool = dict.fromkeys(limits_us, 0), spool
        self.sent = self.reordered = self.duplicated = self.errors = self.unfitted = 0
        self.seconds = 0.0  # from each run's start to its last reply

    @property
    def lost(self) -> int:
        return self.sent - len(self.latency) - self.errors

    def add(self, events: Outcomes) -> None:
        due_s, lateness_ns, latency_ns, is_shower = events
        self.sent += len(due_s)
        self.latency.add(latency_ns)
        self.lateness.add(lateness_ns)
        self.round_trip.add(latency_ns - lateness_ns)
        self.showers.add(latency_ns[is_shower])
        self.background.add(latency_ns[~is_shower])
        for limit_us in self.misses:
            self.misses[limit_us] += int(np.sum(~(latency_ns <= 1000 * limit_us)))
        while due_s.max(initial=0.0) >= _MOST_INTERVALS * self.interval_s:
            self._halve_intervals()
        numbers = (due_s / self.interval_s).astype(int)
        for number in np.unique(numbers).tolist():
            self.intervals += [Interval() for _ in range(number + 1 - len(self.intervals))]
            self.intervals[number].sent += int(np.sum(numbers == number))
            self.intervals[number].latency.add(latency_ns[numbers == number])
        if self._spool:
            self._spool.write(np.column_stack([due_s, latency_ns]).tobytes())

    def _halve_intervals(self) -> None:
        for first, second in zip(self.intervals[::2], self.intervals[1::2], strict=False):
            first.sent += second.sent
            first.latency.join(second.latency)
        self.intervals, self.interval_s = self.intervals[::2], 2 * self.interval_s

    def _range_us(self, share: float, value_us: float) -> list[float]:
        """Slow events come in bunches. So the scatter of their count is taken from the intervals,
        where that exceeds the binomial's."""
        count, edge = len(self.latency), round(_BINS_PER_E * math.log(1000 * value_us))
        over = [sum(n for at, n in i.latency.counts.items() if at > edge) for i in self.intervals]
        expected = [len(i.latency) * sum(over) / count for i in self.intervals]
        variance = max(np.sum(np.subtract(over, expected) ** 2), count * share * (1 - share))
        reach = _SIGMAS * math.sqrt(variance) / count
        return [self.latency.at_us(share - reach), self.latency.at_us(share + reach)]

    def summary(self) -> dict[str, Any]:
        counts = ("sent", "lost", "reordered", "duplicated", "errors", "unfitted")
        latency_us = self.latency.percentiles_us()
        return {
            **{name: getattr(self, name) for name in counts},
            "replies_per_s": (self.sent - self.lost) / max(self.seconds, 1e-9),
            "latency_us": latency_us,
            "interval_us": {
                name: None if math.isnan(value) else self._range_us(PERCENTILES[name], value)
                for name, value in latency_us.items()
                if name != "max"
            },
            "round_trip_us": self.round_trip.percentiles_us(),
            "generator_lateness_us": self.lateness.percentiles_us(),
        }

    def details(self) -> dict[str, Any]:
        kinds = {"showers": self.showers, "background": self.background}
        found: dict[str, Any] = {
            name: {"tagged": len(own), "latency_us": own.percentiles_us()}
            for name, own in kinds.items()
        }
        found["timeline"] = [
            {
                "start_s": round(number * self.interval_s, 3),
                "sent": own.sent,
                "missing": own.sent - len(own.latency),
                "p50_us": own.latency.at_us(0.5) if len(own.latency) else math.nan,
                "max_us": own.latency.at_us(1.0) if len(own.latency) else math.nan,
            }
            for number, own in enumerate(self.intervals)
        ]
        return found


def compare(service: Samples, relay: Samples, compiled: Samples) -> dict[str, Any]:
    ours, floor = service.summary(), relay.summary()
    ratios = {
        name: {
            percentile: ours[key][percentile] / floor[key][percentile] for percentile in ours[key]
        }
        for name, key in (("ratio", "latency_us"), ("round_trip_ratio", "round_trip_us"))
    }
    return {"service": ours, "relay": floor, **ratios, "compiled_relay": compiled.summary()}
