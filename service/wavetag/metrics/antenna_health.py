"""Which antennas need a look, from their counts. The live page and the night's report share it."""

import math
import statistics
from collections.abc import Mapping
from typing import Any

FAULTS = ("silent", "outliers", "offset")
# Residuals count if their rms is under this. One clock that is wrong by more is an outlier.
FITTING_FRONT_NS = 45.0
_DRIFT_NS, _MIN_RESIDUALS = 15.0, 10
_MIN_OUTLIERS, _OUTLIER_SHARE = 3, 0.2
_MIN_TYPICAL_HITS = 10
# Every antenna's random hits are left out, so a faulty one has this many times the usual number,
# and this many errors of that number more.
_TIMES_TYPICAL, _OUTLIER_SIGMAS = 3.0, 5.0


def lateness(ns: float) -> str:
    """Such as "1 s late"."""
    units = ((1e9, "s"), (1e6, "ms"), (1e3, "µs"), (1.0, "ns"))
    size, unit = next((pair for pair in units if abs(ns) >= 0.9995 * pair[0]), units[-1])
    return f"{float(f'{abs(ns) / size:.3g}'):,.12g} {unit} {'early' if ns < 0 else 'late'}"


def antenna_rows(
    hits: Mapping[Any, float],
    fitted: Mapping[Any, float],
    residual_sum_s: Mapping[Any, float],
    outliers: Mapping[Any, float],
    span_s: float,
) -> list[dict[str, Any]]:
    """Silence counts only once a typical antenna has had enough hits to make it unlikely."""
    busy = bool(hits) and statistics.median(hits.values()) >= _MIN_TYPICAL_HITS
    typical = statistics.median([outliers[antenna] for antenna in hits] or [0])
    least = max(_MIN_OUTLIERS, _TIMES_TYPICAL * typical + _OUTLIER_SIGMAS * math.sqrt(typical))
    rows = []
    for antenna, count in hits.items():
        used, dropped = fitted[antenna], outliers[antenna]
        mean_ns = 1e9 * residual_sum_s[antenna] / used if used else math.nan
        state = "ok" if count else "silent" if busy else "quiet"
        if used >= _MIN_RESIDUALS and abs(mean_ns) > _DRIFT_NS:
            state = "offset"
        if dropped >= max(least, _OUTLIER_SHARE * (used + dropped)):
            state = "outliers"
        figures = {"rate_hz": count / span_s, "residual_ns": mean_ns, "outliers": dropped}
        rows.append({"id": antenna, "state": state, **figures})
    return rows
