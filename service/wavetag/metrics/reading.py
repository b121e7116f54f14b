"""A service's metrics, read back over HTTP."""

import math
from collections.abc import Mapping
from typing import TypeAlias

from prometheus_client.parser import text_string_to_metric_families

from wavetag.net.http import fetch

# By name without "wavetag_", then by the value of the first label, or "" if there is none.
Readings: TypeAlias = dict[str, dict[str, float]]


def read_metrics(address: str, expected: str = "packets_total") -> Readings | None:
    """None unless the `expected` series is there."""
    return parse_metrics(fetch(f"http://{address}/metrics") or "", expected)


def parse_metrics(text: str, expected: str) -> Readings | None:
    readings: Readings = {}
    try:
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                label = next(iter(sample.labels.values()), "")
                readings.setdefault(sample.name.removeprefix("wavetag_"), {})[label] = sample.value
    except ValueError:
        return None
    return readings if expected in readings else None


def quantile(buckets: Mapping[str, float], share: float) -> float:
    """Of a cumulative histogram, interpolated as Prometheus does. NaN if it is empty."""
    rank, low, below = share * buckets.get("+Inf", 0.0), 0.0, 0.0
    for bound, count in buckets.items():
        if count >= rank > 0:
            high = float(bound)
            return (
                low if math.isinf(high) else low + (high - low) * (rank - below) / (count - below)
            )
        low, below = float(bound), count
    return math.nan


def cut_flow(readings: Readings) -> tuple[int, list[tuple[str, int, int]]]:
    """As `Pipeline.cut_flow`."""
    tags, first = readings["tags_total"], readings["cut_flow_total"]
    rows = [(name, int(n), int(first[name])) for name, n in readings["cut_failures_total"].items()]
    return int(tags["accept"] + tags["reject"]), rows


def marks(readings: Readings) -> dict[str, tuple[int, int]]:
    """As `Counters.marks`."""
    passing = readings.get("cut_marks_passing_total", {})
    return {name: (int(readings["cut_marks_total"][name]), int(n)) for name, n in passing.items()}
