"""The plots of the validation report."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavetag.analysis.plots.figures import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    MARKERS,
    ORANGE,
    label,
    new_figure,
)
from wavetag.analysis.samples import LEVELS, contour, wrapped_deg
from wavetag.analysis.validation.efficiency import Bin, Efficiency
from wavetag.analysis.validation.studies import Accuracy, Binned, Scatter
from wavetag_kernels.aliases import Floats

_ZENITH = "true zenith (°)"


def _series(axes: Axes, zenith_deg: Floats, series: Mapping[str, Binned]) -> None:
    nudge = 0.012 * max(np.ptp(zenith_deg), 1.0)
    for index, (name, binned) in enumerate(series.items()):
        x = zenith_deg + (index - 1) * nudge
        axes.errorbar(
            x, binned.mean, binned.error, fmt=MARKERS[index], color=COLOURS[index], label=name
        )
    axes.axhline(0.0, color=GREY, linewidth=1)


def accuracy_plot(zenith_deg: Floats, sets: Mapping[str, Mapping[str, Accuracy]]) -> Figure:
    figure = new_figure(9, 7.5)
    grid = figure.subplots(3, len(sets), sharex=True, sharey="row")
    rows = ("mean zenith residual (°)", "mean azimuth residual (°)", "mean angular error (°)")
    for column, (name, estimators) in enumerate(sets.items()):
        for row, (text, field) in enumerate(zip(rows, Accuracy._fields, strict=False)):
            _series(
                grid[row, column], zenith_deg, {k: getattr(a, field) for k, a in estimators.items()}
            )
            label(grid[row, column], _ZENITH * (row == 2), text * (column == 0), name * (row == 0))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def scatter_plot(scatter: Scatter) -> Figure:
    figure = new_figure(7.5, 5)
    axes, (zenith, azimuth) = figure.subplots(), scatter.truth_deg
    x, y = scatter.fits["zenith_deg"], azimuth + wrapped_deg(scatter.fits["azimuth_deg"] - azimuth)
    reach = 4.2 * np.sqrt(np.diag(scatter.covariance_deg2))
    limits = np.transpose([scatter.truth_deg - reach, scatter.truth_deg + reach])
    image = axes.hist2d(x, y, bins=60, range=limits, cmap="Blues")[3]
    figure.colorbar(image, label="fits in each cell")
    turn = np.linspace(0, 2 * np.pi, 200)
    ellipse = np.linalg.cholesky(scatter.covariance_deg2) @ [np.cos(turn), np.sin(turn)]
    for level, held, style in zip(LEVELS, scatter.coverage, ("-", "--", ":"), strict=True):
        points = scatter.truth_deg[:, None] + ellipse * np.sqrt(contour(level))
        axes.plot(*points, style, color=ORANGE, label=f"predicted {level:.1%}: holds {held:.1%}")
    figure.legend(loc="outside lower center", ncols=3, fontsize=8)
    axes.ticklabel_format(useOffset=False)
    title = f"One plane wave from zenith {zenith:.2f}°, on {scatter.antennas} antennas"
    label(axes, "fitted zenith (°)", "fitted azimuth (°)", title)
    return figure


def coverage_plot(zenith_deg: Floats, sizes: Floats, sets: Mapping[str, Floats]) -> Figure:
    figure = new_figure(9, 3.6)
    for column, (axes, level) in enumerate(zip(figure.subplots(1, 3), LEVELS, strict=True)):
        band = 200 * np.sqrt(level * (1 - level) / sizes)
        high = np.minimum(100 * level + band, 100)
        axes.fill_between(
            zenith_deg, 100 * level - band, high, color=GREY, alpha=0.25, label="target ± 2σ"
        )
        axes.axhline(100 * level, color=GREY, linewidth=1)
        for index, (name, shares) in enumerate(sets.items()):
            axes.plot(
                zenith_deg,
                100 * shares[:, column],
                MARKERS[index],
                color=COLOURS[index],
                label=name,
            )
        label(
            axes, _ZENITH, "truth inside the region (%)" * (column == 0), f"{100 * level:g}% region"
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def index_plot(zenith_deg: Floats, series: Mapping[str, Binned]) -> Figure:
    figure = new_figure(7.5, 3.8)
    axes = figure.subplots()
    _series(axes, zenith_deg, series)
    label(axes, _ZENITH, "mean zenith residual (°)")
    axes.legend()
    return figure


def kept_bars(axes: Axes, places: Any, bins: list[Bin], **style: Any) -> None:
    sizes = np.array([b.size for b in bins])
    kept = np.array([b.kept for b in bins]) / sizes
    # Wilson's interval, which stays true at 100%.
    middle = (kept + 0.5 / sizes) / (1 + 1 / sizes)
    half = np.sqrt(kept * (1 - kept) / sizes + 0.25 / sizes**2) / (1 + 1 / sizes)
    bars = np.abs([kept - middle + half, middle + half - kept])
    axes.errorbar(places, 100 * kept, 100 * bars, fmt="o", **style)


def efficiency_plot(efficiency: Efficiency) -> Figure:
    figure, overall = new_figure(9.5, 5.6), efficiency.overall()
    grid = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(3, 2))
    palette = (ORANGE, BLUE, GREEN, GREY, "#cc79a7", "#e69f00", "#56b4e9", "#000000")
    causes = dict(zip(overall.lost, itertools.cycle(palette)))
    sides = (_ZENITH, efficiency.by_zenith()), ("antennas", efficiency.by_size())
    for (top, bottom), (axis, bins) in zip(grid.T, sides, strict=True):
        names, sizes = [f"{b.name}\n({b.size})" for b in bins], np.array([b.size for b in bins])
        kept_bars(top, names, bins, color=BLUE)
        below = np.zeros(len(bins))
        for cause, colour in causes.items():
            lost = 100 * np.array([b.lost[cause] for b in bins]) / sizes
            bottom.bar(names, lost, bottom=below, color=colour, label=cause)
            below += lost
        first = top is grid[0, 0]
        label(
            top,
            "",
            "kept (%)" * first,
            f"{overall.kept:,} of {overall.size:,} showers kept" * first,
        )
        label(bottom, f"{axis}, and (showers)", "lost (%)" * first)
        bottom.tick_params(axis="x", labelsize=8)
    grid[1, 0].set_ylim(0, max(1.0, grid[1, 0].get_ylim()[1]))
    if causes:
        figure.legend(
            *grid[1, 0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=6,
            title="first cut failed",
        )
    return figure
