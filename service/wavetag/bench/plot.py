"""The plots of a measurement."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label
from wavetag.bench.results import Samples

_TICKS: Mapping[float, str] = {1: "0", 2: "50", 10: "90", 100: "99", 1e3: "99.9", 1e4: "99.99"}


def _in_microseconds(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def draw_percentiles(axes: Axes, service: Samples, relay: Samples, title: str) -> None:
    curves = [("wavetag", service.latency, BLUE, "-"), ("bare relay", relay.latency, ORANGE, "-")]
    if len(service.background):
        curves.append(("showers alone", service.showers, GREEN, "-"))
    if len(relay.latency):
        curves.append(("generator's lateness, included", service.lateness, GREY, ":"))
    for name, histogram, colour, style in curves:
        if count := len(histogram):
            times_us, below = histogram.curve()
            rarity = count / (count + 1 - below)
            axes.semilogx(rarity, np.maximum(times_us, 1.0), style, color=colour, label=name)
    shown = {tick: text for tick, text in _TICKS.items() if tick <= service.sent}
    axes.set_xticks(list(shown), list(shown.values()))
    axes.set_xticks([], minor=True)
    _in_microseconds(axes)
    label(axes, "percentile", "round trip from the scheduled time (µs)", title)
    if len(service.latency):
        axes.legend(loc="lower right", fontsize=9)


def draw_timeline(axes: Axes, service: Samples, deadline_us: float | None) -> None:
    rows = service.details()["timeline"]
    edges_s = service.interval_s * np.arange(len(rows) + 1)
    for key, name, colour in (("max_us", "slowest", GREY), ("p50_us", "median", BLUE)):
        axes.stairs([row[key] for row in rows], edges_s, baseline=None, color=colour, label=name)
    if starts_s := [row["start_s"] for row in rows if row["missing"]]:
        spans = [(start_s, service.interval_s) for start_s in starts_s]
        whole = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=whole, color=ORANGE, alpha=0.3, label="no tag")
    if deadline_us:
        axes.axhline(deadline_us, color="black", linestyle="--", linewidth=1, label="deadline")
    _in_microseconds(axes)
    label(axes, "time (s)", "latency (µs)", f"In each {service.interval_s:g} s")
    axes.legend(loc="upper right", fontsize=9)
