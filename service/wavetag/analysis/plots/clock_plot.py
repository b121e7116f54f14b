"""What `align` found: each clock over time, and the residuals before and after."""

import numpy as np
from matplotlib.figure import Figure

from wavetag.analysis.calibration.alignment import Alignment
from wavetag.analysis.plots.figures import BLUE, GREY, label, new_figure
from wavetag.tags.wording import shown_time

_COLUMNS, _MOST_CLOCKS = 8, 160


def clock_figure(result: Alignment) -> Figure:
    """Of a large array, the clocks that change most."""
    histories, layout = result.histories, result.layout
    rows = sorted(
        sorted(histories, key=lambda row: -np.ptp(histories[row].offset_ns))[:_MOST_CLOCKS]
    )
    lines = max(-(-len(rows) // _COLUMNS), 1)
    figure = new_figure(13, 3.6 + 1.25 * lines)
    above, below = np.array(figure.subfigures(2, 1, height_ratios=[3, 0.6 + 1.25 * lines]))
    axes, residuals_ns = above.subplots(), np.hstack(result.residuals_ns)
    most_ns = np.quantile(np.abs(residuals_ns[0]), 0.9) * 2
    edges_ns = np.linspace(-1, 1, 81) * min(most_ns, 30 * np.std(residuals_ns[1]))
    for own_ns, name, colour in zip(residuals_ns, ("before", "after"), (GREY, BLUE), strict=True):
        text = f"{name}: {np.sqrt(np.mean(own_ns**2)):.1f} ns rms"
        axes.hist(own_ns, edges_ns.tolist(), histtype="step", linewidth=2, color=colour, label=text)
    axes.legend()
    label(axes, "residual (ns)", "hits", "Events that were kept out of the fit")

    start_ns, stop_ns = result.span_ns or (0, 1)
    hours = (stop_ns - start_ns) / 3600e9
    panels = below.subplots(lines, _COLUMNS, sharex=True, squeeze=False).ravel()
    for axes, row in zip(panels, rows, strict=False):
        times_ns, offset_ns, error_ns = histories[row]
        times_ns = np.r_[start_ns, np.clip(times_ns[1:], start_ns, stop_ns), stop_ns]
        shown = np.diff(times_ns) > 0
        edges = np.r_[times_ns[:-1][shown], stop_ns] - start_ns
        offset_ns, error_ns = offset_ns[shown], error_ns[shown]
        axes.stairs(
            offset_ns + error_ns,
            edges / 3600e9,
            baseline=offset_ns - error_ns,
            fill=True,
            alpha=0.3,
        )
        axes.stairs(offset_ns, edges / 3600e9, baseline=None, color=BLUE)
        axes.set_title(layout.name_of(layout.ids[row]), fontsize=9, pad=2, parse_math=False)
        axes.tick_params(labelsize=7, labelbottom=bool(result.span_ns) and row in rows[-_COLUMNS:])
        axes.use_sticky_edges = False
        axes.set(xlim=(0, hours), ymargin=0.2)
    for axes in panels[len(rows) :]:
        axes.set_visible(False)
    below.supylabel("change of the offset (ns)", fontsize=10)
    if result.span_ns:
        below.supxlabel(f"hours after {shown_time(start_ns, layout.clock)}", fontsize=10)
    return figure
