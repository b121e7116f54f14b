"""The counters as Prometheus metrics."""

import itertools
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from wavetag.metrics.counters import (
    BLIND_CAUSES,
    BUCKETS_NS,
    HISTOGRAMS,
    SCALARS,
    SCORE_BUCKETS,
    Counters,
)
from wavetag.metrics.spells import ANTENNA_STATES, STATE_OF
from wavetag.wire.format import DECISIONS

_PREFIX = "wavetag_"
_BOUNDS = [*(repr(bound / 1e9) for bound in BUCKETS_NS.tolist()), "+Inf"]


class Description(NamedTuple):
    """What the exporter must be told, since it does not load the service's modules."""

    instance: str
    version: str
    flags: list[str]
    stuck_after_s: float
    max_antennas: int


def seconds_since(monotonic_ns: int) -> float:
    return max(time.clock_gettime_ns(time.CLOCK_MONOTONIC) - int(monotonic_ns), 0) / 1e9


def _labelled(name: str, text: str, label: str, counts: Iterable[tuple[str, int]]) -> Metric:
    family = CounterMetricFamily(_PREFIX + name, text, labels=[label])
    for value_name, value in counts:
        family.add_metric([value_name], int(value))
    return family


class TriggerCollector(Collector):
    def __init__(self, counters: Counters, description: Description) -> None:
        self._counters, self._about = counters, description

    def collect(self) -> Iterator[Metric]:
        now, about = self._counters.array.copy()[0], self._about
        for field, (name, text) in SCALARS.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            yield kind(_PREFIX + name, text, int(now[field]))
        yield _labelled(
            "tags_total", "Tags published.", "decision", zip(DECISIONS, now.tags, strict=True)
        )
        cuts = self._counters.cut_rows()
        marks = self._counters.marks().items()
        for name, text, counts in (
            ("cut_failures_total", "Events that failed each cut.", [(n, f) for n, f, _ in cuts]),
            (
                "cut_flow_total",
                "Events by the first cut they failed.",
                [(n, f) for n, _, f in cuts],
            ),
            (
                "cut_marks_total",
                "Events that each shadow cut marked.",
                [(n, m[0]) for n, m in marks],
            ),
            (
                "cut_marks_passing_total",
                "Those of them that failed no other cut.",
                [(n, m[1]) for n, m in marks],
            ),
        ):
            yield _labelled(name, text, "reason", counts)
        flags = zip(about.flags, now.flags, strict=False)
        yield _labelled("flags_total", "Tags that carry each flag.", "flag", flags)
        for field, (name, text) in HISTOGRAMS.items():
            buckets = list(zip(_BOUNDS, itertools.accumulate(now[field].tolist()), strict=True))
            yield HistogramMetricFamily(_PREFIX + name, text, buckets, now[f"{field}_sum_ns"] / 1e9)
        bounds = [*map(repr, SCORE_BUCKETS.tolist()), "+Inf"]
        buckets = list(zip(bounds, itertools.accumulate(now.scores.tolist()), strict=True))
        yield HistogramMetricFamily(
            _PREFIX + "score", "Scores of the events that got one.", buckets
        )
        for name, text, value in (
            ("sky_vetoed_ratio", "Share of the sky under the veto on repeats.", now["sky_vetoed"]),
            (
                "last_packet_age_seconds",
                "The time since the last packet, or since the start.",
                seconds_since(now["packet_ns"]),
            ),
            (
                "loop_age_seconds",
                "The time since the trigger loop last showed life.",
                seconds_since(now["loop_ns"]),
            ),
        ):
            yield GaugeMetricFamily(_PREFIX + name, text, float(value))
        text = "Sources that the veto knows. The heartbeat describes each."
        sources = GaugeMetricFamily(_PREFIX + "sources", text, labels=["kind"])
        sources.add_metric(["fixed"], int(now["source_count"] - now["moving_sources"]))
        sources.add_metric(["moving"], int(now["moving_sources"]))
        yield sources
        text = "1 while the trigger can accept little or nothing, for this cause."
        blind = GaugeMetricFamily(_PREFIX + "blind", text, labels=["cause"])
        for bit, cause in enumerate(BLIND_CAUSES):
            blind.add_metric([cause], int(now["blind"]) >> bit & 1)
        yield blind
        faults = self._counters.antennas["fault"][: now["antenna_count"]]
        states = Counter(STATE_OF[fault] for fault in faults[faults > 0].tolist())
        for state in ANTENNA_STATES:
            text = f"Antennas that are {state} now."
            yield GaugeMetricFamily(f"{_PREFIX}{state}_antennas", text, states[state])
        labels = {
            "name": about.instance,
            "version": about.version,
            "config": now["digest"].decode(),
        }
        info = GaugeMetricFamily(_PREFIX + "info", "What is running.", labels=list(labels))
        info.add_metric(list(labels.values()), 1)
        yield info

    def antenna_text(self) -> bytes:
        """The antennas' health, in the text format. prometheus-client takes over ten times as
        long for each sample, and here are thousands, all plain numbers."""
        count = min(int(self._counters.record["antenna_count"]), self._about.max_antennas)
        rows = self._counters.antennas[:count].copy()
        masked, rows = rows[rows["masked"] != 0], rows[rows["masked"] == 0]
        residuals = {"_count": rows["residuals"], "_sum": rows["residual_sum_ns"] / 1e9}
        lines, wrong = [], rows[(rows["outliers"] > 0) & (abs(rows["outlier_ns"]) < 1e30)]
        for name, kind, text, owners, series in (
            ("hits_total", "counter", "Hits received.", rows, {"": rows["hits"]}),
            ("outliers_total", "counter", "Hits left out of a fit.", rows, {"": rows["outliers"]}),
            (
                "outlier_seconds",
                "gauge",
                "Time behind the front, of the latest hit that was left out.",
                wrong,
                {"": wrong["outlier_ns"] / 1e9},
            ),
            (
                "residual_seconds",
                "summary",
                "Time behind the front, in good fits.",
                rows,
                residuals,
            ),
            (
                "masked",
                "gauge",
                "1 for an antenna that the layout masks.",
                masked,
                {"": masked["masked"]},
            ),
        ):
            name = f"{_PREFIX}antenna_{name}"
            lines += [f"# HELP {name} {text}", f"# TYPE {name} {kind}"]
            for suffix, values in series.items():
                pairs = zip(owners["id"].tolist(), values.tolist(), strict=True)
                lines += [f'{name}{suffix}{{antenna="{owner}"}} {value}' for owner, value in pairs]
        name = f"{_PREFIX}antenna_fault"
        lines += [f"# HELP {name} 1 for an antenna that is in this state.", f"# TYPE {name} gauge"]
        for owner, fault in rows[rows["fault"] > 0][["id", "fault"]].tolist():
            lines.append(f'{name}{{antenna="{owner}",state="{STATE_OF[fault]}"}} 1')
        return "\n".join([*lines, ""]).encode()
