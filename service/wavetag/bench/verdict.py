"""Whether a measurement passes: against limits, and against an earlier report."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wavetag.bench.results import Samples
from wavetag.errors import InputError

# Two runs on one quiet host differ by up to these factors, beyond their own intervals.
_RUN_TO_RUN = {"p50": 1.2, "p99": 1.6}
_LOSS_SIGMAS = 3.0


def failures(samples: Samples, max_p99_us: float | None, max_loss: float | None) -> Iterator[str]:
    """An event without a tag misses every limit. An error tag is as good as none."""
    sent, tagged = samples.sent, len(samples.latency)
    if not tagged:
        yield "no event got its tag"
    elif samples.unfitted >= tagged:
        yield "no event was fitted; does the service know these antennas?"
    if max_p99_us is not None and samples.misses[max_p99_us] > 0.01 * sent:
        yield (
            f"p99 is over the limit of {max_p99_us:g} µs: {samples.misses[max_p99_us]:,} of "
            f"{sent:,} events were slower, or had no tag"
        )
    if max_loss is not None and sent - tagged > max_loss * sent:
        yield f"{sent - tagged} of {sent} events were lost, over the share {max_loss:g}"


def read_report(path: Path) -> dict[str, Any]:
    try:
        report: dict[str, Any] = json.loads(path.read_bytes())
        list(regressions(report, report))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(f"{path} is not a report of `wavetag bench --json`") from None
    return report


def _range_us(report: dict[str, Any], percentile: str) -> list[float]:
    value = report["service"]["latency_us"][percentile] or math.nan
    return report["service"].get("interval_us", {}).get(percentile) or [value, value]


def regressions(now: dict[str, Any], before: dict[str, Any]) -> Iterator[str]:
    """A busier host slows the relay too, and is no loss."""
    for name, factor in _RUN_TO_RUN.items():
        floors_us = [r.get("relay", {}).get("latency_us", {}).get(name) for r in (now, before)]
        slower_host = max(1.0, floors_us[0] / floors_us[1]) if all(floors_us) else 1.0
        if _range_us(now, name)[0] > factor * slower_host * _range_us(before, name)[1]:
            ours, theirs = (report["service"]["latency_us"][name] for report in (now, before))
            yield f"{name} has risen from {theirs:,.0f} to {ours:,.0f} µs, beyond the noise"
    (missing, sent), (missed, sent_before) = (
        (own["lost"] + own["errors"], own["sent"]) for own in (now["service"], before["service"])
    )
    expected = missed * sent / max(sent_before, 1)
    if missing > expected + _LOSS_SIGMAS * math.sqrt(expected + 1):
        yield f"{missing:,} of {sent:,} events had no tag, against {missed:,} of {sent_before:,}"
