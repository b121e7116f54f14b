"""The report of `wavetag bench`, as tables."""

import math
from typing import Any

from rich.console import Console

from wavetag.bench.results import PERCENTILES
from wavetag.cli.output import new_table
from wavetag.tags.cells import printable

_COUNTS = ("sent", "lost", "reordered", "duplicated", "errors", "unfitted")
_SIDES = {"wavetag": "service", "through the gate": "gate", "bare relay": "relay"}
_ROWS = {
    "wavetag": ("service", "latency_us"),
    "  95% interval": ("service", "interval_us"),
    "  showers": ("service", "showers", "latency_us"),
    "  background": ("service", "background", "latency_us"),
    "through the gate": ("gate", "latency_us"),
    "bare relay": ("relay", "latency_us"),
    "ratio": ("ratio",),
    "compiled relay": ("compiled_relay", "latency_us"),
    "generator late (wavetag)": ("service", "generator_lateness_us"),
    "generator late (relay)": ("relay", "generator_lateness_us"),
    "from sending (wavetag)": ("service", "round_trip_us"),
    "from sending (relay)": ("relay", "round_trip_us"),
    "ratio from sending": ("round_trip_ratio",),
}


def _cell(value: Any, is_ratio: bool) -> str:
    if isinstance(value, list):
        return "–".join(f"{end:,.0f}" for end in value)
    return (
        "-" if value is None or math.isnan(value) else format(value, ".2f" if is_ratio else ",.1f")
    )


def print_report(report: dict[str, Any], title: str) -> None:
    about = {key: printable(report[key]) for key in ("software", "config", "host", "processor")}
    print("wavetag {software}, config {config}, on {host} ({processor}),".format(**about), end=" ")
    print(f"from {report['started']}")
    table, console = new_table(title, "µs", *PERCENTILES), Console(markup=False)
    for name, keys in _ROWS.items():
        row = report
        for key in keys:
            row = row.get(key, {})
        cells = [_cell(row.get(percentile), "ratio" in name) for percentile in PERCENTILES]
        if set(cells) != {"-"} and ("relay" in report or "(wavetag)" not in name):
            table.add_row(name, *cells)
    counts = new_table("Events", "", *_COUNTS)
    for name, key in _SIDES.items():
        if key in report:
            counts.add_row(name, *(f"{report[key][count]:,}" for count in _COUNTS))
    console.print(table, counts)
    print("The times are of the events that had a tag. A dash means that there were too few.")
    if deadline := report.get("deadline"):
        sent = report["gate" if "gate" in report else "service"]["sent"]
        print(f"{deadline['missed']:,} of {sent:,} missed the deadline of {deadline['us']:,g} µs.")
    if "sweep" in report:
        sweep = new_table("Rate sweep", "sustained", "offered Hz", "tags/s", "lost", "p99 µs")
        for step in report["sweep"]:
            cells = [f"{step[key]:,.0f}" for key in ("rate_hz", "replies_per_s", "lost")]
            p99 = _cell(step["latency_us"]["p99"], False)
            sweep.add_row("yes" if step["sustained"] else "no", *cells, p99)
        console.print(sweep)
        print(f"Highest rate without loss: {report['max_rate_hz']:,.0f} Hz")
