"""The outcome of a measurement, and its summary."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wavetag_kernels.aliases import Floats

PERCENTILES = {"p50": 50.0, "p99": 99.0, "p99.9": 99.9, "max": 100.0}


def _percentiles_us(parts: list[Floats]) -> dict[str, float]:
    values = np.concatenate([np.empty(0), *parts]) / 1000
    shares = list(PERCENTILES.values())
    found = (
        np.percentile(values, shares, method="higher") if len(values) else [np.nan] * len(shares)
    )
    return dict(zip(PERCENTILES, map(float, found), strict=True))


@dataclass
class Samples:
    """One target's events, over any number of blocks."""

    latency_ns: list[Floats] = field(default_factory=list)  # from the scheduled time to the reply
    lateness_ns: list[Floats] = field(default_factory=list)  # from the scheduled time to sending
    sent: int = 0
    lost: int = 0
    reordered: int = 0
    duplicated: int = 0
    errors: int = 0
    seconds: float = 0.0  # from each block's start to its last reply

    def add_block(
        self, due_ns: Floats, sent_ns: Floats, order: list[int], reply_ns: list[int]
    ) -> None:
        """`order` holds the index of each reply's event. All times count from the block's start."""
        events, first = np.unique(np.array(order, int), return_index=True)
        arrival = np.array(order, int)[np.sort(first)]
        self.latency_ns.append(np.array(reply_ns, float)[first] - due_ns[events])
        self.lateness_ns.append(sent_ns - due_ns)
        self.sent += len(due_ns)
        self.lost += len(due_ns) - len(events)
        self.duplicated += len(order) - len(events)
        self.reordered += int(np.sum(arrival < np.maximum.accumulate(arrival)))
        self.seconds += max([*reply_ns, due_ns[-1]]) / 1e9

    def summary(self) -> dict[str, Any]:
        counts = ("sent", "lost", "reordered", "duplicated", "errors")
        return {
            **{name: getattr(self, name) for name in counts},
            "replies_per_s": (self.sent - self.lost) / max(self.seconds, 1e-9),
            "latency_us": _percentiles_us(self.latency_ns),
            "generator_lateness_us": _percentiles_us(self.lateness_ns),
        }


def compare(service: Samples, relay: Samples, compiled: Samples) -> dict[str, Any]:
    ours, floor = service.summary(), relay.summary()
    ratio = {name: ours["latency_us"][name] / floor["latency_us"][name] for name in PERCENTILES}
    return {"service": ours, "relay": floor, "ratio": ratio, "compiled_relay": compiled.summary()}


def failures(
    summary: dict[str, Any], max_p99_us: float | None, max_loss: float | None
) -> list[str]:
    """An acceptance test's verdict. An error tag is as good as a loss."""
    p99, missing = summary["latency_us"]["p99"], summary["lost"] + summary["errors"]
    found = []
    if missing == summary["sent"]:
        found.append("no event got its tag")
    if max_p99_us is not None and not p99 <= max_p99_us:
        found.append(f"p99 is {p99:.1f} µs, over the limit of {max_p99_us:g} µs")
    if max_loss is not None and missing > max_loss * summary["sent"]:
        found.append(
            f"{missing} of {summary['sent']} events were lost, over the share {max_loss:g}"
        )
    return found
