"""What the gate counts, and when it is unwell."""

import bisect
import itertools
import time
from collections import deque
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from wavetag.gate.matching import ACCEPTED, DISCARDED, OUTCOMES
from wavetag.net.http import Reply

_PREFIX = "wavetag_gate_"
_HELD_S = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 1.0, 3.0, 10.0)
_STUCK_S, _HELD_BACK_S = 5.0, 1.0
_WINDOW_S, _MOST_UNJUDGED = 10, 0.01


class GateCounts(Collector):
    def __init__(self) -> None:
        self.events = dict.fromkeys(OUTCOMES, 0)
        self._bytes = dict.fromkeys(OUTCOMES, 0)
        self._held = [0] * (len(_HELD_S) + 1)
        self._held_sum_s = 0.0
        self._seconds = deque([(0.0, 0, 0)], _WINDOW_S)  # each with the judged, and all, until then
        self.waiting_bytes = self.queued_bytes = 0
        self.held_back_s = 0.0
        self.held_back_since_s: float | None = None
        self.loop_s = time.monotonic()
        self.has_daq = False
        self.services_heard = 0
        self.why_unjudged = ""
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def count(self, outcome: str, size: int, held_s: float) -> None:
        self.events[outcome] += 1
        self._bytes[outcome] += size
        self._held[bisect.bisect_left(_HELD_S, held_s)] += 1
        self._held_sum_s += held_s

    def _totals(self) -> tuple[int, int]:
        events = dict(self.events)
        return events[ACCEPTED] + events[DISCARDED], sum(events.values())

    def turn(self, now_s: float) -> None:
        self.loop_s = now_s
        if now_s >= self._seconds[-1][0] + 1.0:
            self._seconds.append((now_s, *self._totals()))

    @property
    def unjudged_share(self) -> float:
        _, judged_before, all_before = self._seconds[0]
        judged, total = self._totals()
        return 1.0 - (judged - judged_before) / (total - all_before) if total > all_before else 0.0

    def collect(self) -> Iterator[Metric]:
        for name, text, counts in (
            ("events_total", "Messages of data, each counted once.", self.events),
            ("bytes_total", "Their bytes. Those that are discarded are the saving.", self._bytes),
        ):
            family = CounterMetricFamily(_PREFIX + name, text, labels=["outcome"])
            for outcome in OUTCOMES:
                family.add_metric([outcome], counts[outcome])
            yield family
        buckets = list(
            zip([*map(repr, _HELD_S), "+Inf"], itertools.accumulate(self._held), strict=True)
        )
        text = "From the arrival of data until its outcome."
        yield HistogramMetricFamily(_PREFIX + "held_seconds", text, buckets, self._held_sum_s)
        text = "The time for which slow storage has held the DAQ back."
        yield CounterMetricFamily(_PREFIX + "backpressure_seconds_total", text, self.held_back_s)
        for name, text, value in (
            (
                "unjudged_ratio",
                "The share kept without a verdict, in the last ten seconds.",
                self.unjudged_share,
            ),
            ("waiting_bytes", "Data that waits for its tag.", self.waiting_bytes),
            ("queued_bytes", "Data that waits for the storage.", self.queued_bytes),
            ("services_heard", "Services heard in the last three seconds.", self.services_heard),
            ("data_connected", "1 while the DAQ is connected.", self.has_daq),
            (
                "loop_age_seconds",
                "The time since the gate last showed life.",
                time.monotonic() - self.loop_s,
            ),
        ):
            yield GaugeMetricFamily(_PREFIX + name, text, float(value))

    def faults(self) -> dict[str, str]:
        now_s, faults = time.monotonic(), {}
        if (since_s := self.held_back_since_s) and now_s - since_s > _HELD_BACK_S:
            faults["storage"] = "the storage is slow or absent, and holds the DAQ back"
        if (share := self.unjudged_share) > _MOST_UNJUDGED:
            faults["unjudged"] = f"{share:.0%} of the events are kept unjudged{self.why_unjudged}"
        return faults

    def readiness(self) -> Reply:
        if (age_s := time.monotonic() - self.loop_s) > _STUCK_S:
            return Reply(503, f"the gate's loop has not turned for {age_s:.1f} s\n".encode())
        return Reply(200, b"ok\n")

    def health(self) -> Reply:
        if (reply := self.readiness()).status != 200 or not (faults := self.faults()):
            return reply
        return Reply(503, f"{'; '.join(faults.values())}\n".encode())
