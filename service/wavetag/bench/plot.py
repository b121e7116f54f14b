"""The percentile plot."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from wavetag.analysis.plots.figures import BLUE, GREY, ORANGE, label
from wavetag.bench.results import Samples
from wavetag_kernels.aliases import Floats

_TICKS: Mapping[float, str] = {1: "0", 2: "50", 10: "90", 100: "99", 1e3: "99.9", 1e4: "99.99"}


def draw_percentiles(axes: Axes, service: Samples, relay: Samples, title: str) -> None:
    curves: list[tuple[str, list[Floats], str, str]] = [
        ("wavetag", service.latency_ns, BLUE, "-"),
        ("bare relay", relay.latency_ns, ORANGE, "-"),
        ("generator's lateness, included", service.lateness_ns, GREY, ":"),
    ]
    for name, parts, colour, style in curves:
        values_us = np.maximum(np.sort(np.concatenate(parts)) / 1000, 1.0)
        rarity = len(values_us) / (len(values_us) - np.arange(len(values_us)))
        axes.loglog(rarity, values_us, style, color=colour, label=name)
    shown = {tick: text for tick, text in _TICKS.items() if tick <= service.sent}
    axes.set_xticks(list(shown), list(shown.values()))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    label(axes, "percentile", "round trip from the scheduled time (µs)", title)
    axes.legend(loc="lower right", fontsize=9)
