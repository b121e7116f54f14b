"""The picture of one event: its footprint, its time residuals, and its amplitudes' ring."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label, new_figure
from wavetag.arrays.axis import reconstruct_axis
from wavetag.frames.tabular import Columns
from wavetag.site.altitude import zero_altitude_m
from wavetag.site.layout import AXES
from wavetag.site.settings import Config
from wavetag.tags.container import Tags
from wavetag.tags.explaining import explain_row
from wavetag.tags.wording import CUT_HEADINGS, Wording, in_words
from wavetag_kernels.aliases import Floats
from wavetag_kernels.pointing.ring import KNOTS

_MOST_LABELS = 12  # for the hits that miss by most; more would cover each other
_LABEL_SIZE = 0.11, 0.045  # as shares of a panel
_LINE_IN, _LINE_CHARACTERS = 0.2, 130


def _text_lines(words: Wording) -> list[tuple[str, bool]]:
    """Each with whether it is of a cut that failed."""
    rows = [CUT_HEADINGS, *words.cuts] if words.cuts else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [("  ".join(map(str.ljust, row, widths)), row[1] == "FAILED") for row in rows]
    sentences = (line for text in words.sentences for line in textwrap.wrap(text, _LINE_CHARACTERS))
    return [
        (words.headline, False),
        ("", False),
        *table,
        ("", False),
        *((s, False) for s in sentences),
    ]


def event_figure(tags: Tags, config: Config, with_words: bool = True) -> Figure:
    """Of the first tag, and with its explanation below."""
    tag = tags[0]
    panels = 1 + (tag["zenith_deg"] is not None) + ("axis_zenith_deg" in tag)
    lines = _text_lines(in_words(explain_row(tags, 0))) if with_words else []
    heights_in = 5.4, _LINE_IN * (len(lines) + 1)
    figure = new_figure(1.5 + 5.2 * max(panels, 2), sum(heights_in))
    grid = figure.add_gridspec(2, 1, height_ratios=heights_in)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for row, (line, failed) in enumerate(lines, 1):
        style: dict[str, Any] = {
            "color": ORANGE if failed else "black",
            "family": "monospace",
            "fontsize": 10,
        }
        below.text(0.03, 1 - row / (len(lines) + 1), line, parse_math=False, **style)
    axes = above.subplots(1, panels, squeeze=False)[0]
    _footprint(axes[0], tags)
    if panels > 1:
        _residuals(axes[1], tags)
    if panels > 2:
        _ring(axes[2], tags, config)
    return figure


def _left_out(hits: Columns) -> list[tuple[NDArray[np.bool_], dict[str, Any]]]:
    """The hits of each cause that occurs, and how to draw them."""
    kinds = (
        (hits.dropped & ~hits.unconfirmed & ~hits.other_front, "x", ORANGE, "off the front"),
        (hits.unconfirmed, "D", ORANGE, "too far to confirm"),
        (hits.other_front, "s", GREEN, "on another front"),
        (np.isfinite(_misses_ns(hits)) & ~hits.used & ~hits.dropped, "^", "black", "other pulse"),
    )
    style = {"linestyle": "", "markersize": 9, "markerfacecolor": "none", "zorder": 5}
    return [
        (chosen, style | {"marker": marker, "color": colour, "label": cause})
        for chosen, marker, colour, cause in kinds
        if chosen.any()
    ]


def _after_first_ns(hits: Columns) -> Floats:
    return np.ma.filled((hits.time_ns - hits.time_ns[hits.used].min()).astype(float), np.nan)


def _misses_ns(hits: Columns) -> Floats:
    """Behind the plane. An antenna's other pulses have no residual, so theirs is worked out."""
    miss_ns: Floats = hits.residual_ns.copy()
    fitted = np.isfinite(miss_ns)
    if "antenna" in hits and fitted.any():
        time_ns = _after_first_ns(hits)
        plane_ns = dict(zip(hits.antenna[fitted], (time_ns - miss_ns)[fitted], strict=True))
        for row in np.flatnonzero(~fitted):
            miss_ns[row] = time_ns[row] - plane_ns.get(hits.antenna[row], np.nan)
    return miss_ns


def _residuals(axes: Axes, tags: Tags) -> None:
    hits = tags.hits
    time_us, miss_ns = _after_first_ns(hits) / 1000, _misses_ns(hits)
    axes.axhline(0, color=GREY, linewidth=1)
    axes.plot(time_us[hits.used], miss_ns[hits.used], "o", color=BLUE)
    for chosen, style in _left_out(hits):
        axes.plot(time_us[chosen], miss_ns[chosen], **style)
    linear_ns = 10 ** np.ceil(np.log10(max(np.abs(miss_ns[hits.used]).max(), 10.0)))
    if np.nanmax(np.abs(miss_ns)) > linear_ns:  # or the hits in the fit would be one line
        axes.set_yscale("symlog", linthresh=linear_ns)
        axes.yaxis.set_major_formatter("{x:,.0f}")
    ids = hits.antenna if "antenna" in hits else hits.row
    axes.margins(x=0.1, y=0.08)
    axes.autoscale_view()
    shares, taken = (
        (axes.transScale + axes.transLimits).transform(np.c_[time_us, miss_ns]),
        list[int](),
    )
    for row in np.argsort(-np.abs(miss_ns))[: min(_MOST_LABELS, np.isfinite(miss_ns).sum())]:
        if (np.abs(shares[taken] - shares[row]) < _LABEL_SIZE).all(axis=1).any():
            continue
        taken.append(row)
        place = time_us[row], miss_ns[row]
        axes.annotate(str(ids[row]), place, (6, 4), textcoords="offset points", fontsize=8)
    names = "antenna" if "antenna" in hits else "row"
    label(axes, "time after the first hit (µs)", "behind the plane (ns)", f"Residuals, by {names}")


def _ring(axes: Axes, tags: Tags, config: Config) -> None:
    hits, layout = tags.hits, tags.layout_then
    used = hits.used
    position_m, amplitude = np.column_stack([hits[a] for a in AXES])[used], hits.amplitude[used]
    time_ns = hits.time_ns[used] - hits.time_ns[used].min()
    if layout and "antenna" in hits:
        rows = layout.rows_of(hits.antenna[used])
        amplitude = amplitude / np.where(rows >= 0, layout.gain[rows], 1.0)
        time_ns = time_ns - np.where(rows >= 0, layout.offset_ns[rows], 0.0)
    origin = (layout and layout.origin) or config.site
    altitude_m = zero_altitude_m(origin.altitude_m, float(position_m[0, 2]))
    fit = config.fit.arguments()
    axis = reconstruct_axis(
        position_m, time_ns, amplitude, altitude_m=altitude_m, settings=config.axis, **fit
    )
    good, middle_m = amplitude > 0, np.median(axis.distance_m)
    scale = np.exp(
        np.mean(np.log(amplitude / axis.expected(config.axis), where=good, out=0 * amplitude)[good])
    )
    angle_deg = np.linspace(0, 1.1 * max(axis.angle_deg.max(), axis.cherenkov_deg), 200)
    curve = np.exp(np.interp(angle_deg / axis.cherenkov_deg, KNOTS, config.axis.profile))
    axes.plot(angle_deg, scale * curve / middle_m, color=ORANGE, label="fitted ring")
    moved = amplitude * axis.distance_m / middle_m
    axes.plot(axis.angle_deg[good], moved[good], "o", color=BLUE, label="hit")
    axes.axvline(axis.cherenkov_deg, color=GREY, linewidth=1, label="Cherenkov angle")
    axes.set_ylim(bottom=0)
    axes.legend(fontsize=9)
    tag = tags[0]
    title = "Axis {axis_zenith_deg:.2f}°, {axis_azimuth_deg:.2f}°; misfit {axis_misfit:.2f}"
    across = f"amplitude, scaled to {middle_m / 1000:.0f} km"
    label(axes, "angle from the axis (°)", across, title.format(**tag))


def _footprint(axes: Axes, tags: Tags) -> None:
    tag, hits, layout = tags[0], tags.hits, tags.layout_then
    east_north = np.array([[0, 1e-3], [-1e-3, 0], [0, 0]])
    km, used = np.column_stack([hits[axis] for axis in AXES]) @ east_north, hits.used
    if layout:
        axes.plot(
            *(layout.position_m @ east_north).T, "+", color=GREY, markersize=4, label="antenna"
        )
    time_us = (hits.time_ns[used] - hits.time_ns[used].min()) / 1000
    dots = axes.scatter(km[used, 0], km[used, 1], c=time_us, s=90, cmap="viridis", zorder=3)
    axes.figure.colorbar(dots, label="time after the first hit (µs)")
    for chosen, style in _left_out(hits):
        axes.plot(*km[chosen].T, **style)
    title = f"Event {tag['event']}: {tag['status']}"
    if tag["zenith_deg"] is not None:
        azimuth, centre = np.radians(tag["azimuth_deg"]), km[used].mean(axis=0)
        step = 0.25 * np.ptp(km[used], axis=0).max() * np.array([-np.sin(azimuth), np.cos(azimuth)])
        arrow = {"arrowstyle": "-|>", "color": ORANGE, "linewidth": 2}
        axes.annotate("", centre - step, centre + step, arrowprops=arrow, zorder=4)
        axes.plot([], [], color=ORANGE, label="direction of travel")
        angles = f"plane {tag['zenith_deg']:.2f}°, {tag['azimuth_deg']:.2f}°"
        title = f"Event {tag['event']}: {angles}, {'accepted' if tag['accept'] else 'rejected'}"
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=9)
    axes.set_aspect("equal", adjustable="datalim")
    label(axes, "east (km)", "north (km)", title)
