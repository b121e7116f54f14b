"""The picture of an offline run: the sky and the cut flow, or a single event's footprint."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wavetag.analysis.figures import BLUE, GREY, ORANGE, check_format, label, new_figure
from wavetag.errors import Notes
from wavetag.files.saving import replacing
from wavetag.offline.tags import Tags
from wavetag.site.layout import AXES

_MAX_POINTS = 20_000  # of each decision: a random sample keeps the memory flat


class RunPlot:
    def __init__(self, path: Path, note: Notes) -> None:
        check_format(path)
        self._note = note
        self._path, self._random = path, random.Random(0)
        self._points: dict[bool, list[list[float]]] = {False: [], True: []}
        self._seen = {False: 0, True: 0}
        self._single: Tags | None = None
        self._count = 0

    def add(self, tags: Tags) -> None:
        self._count += len(tags)
        self._single = tags if len(tags) == 1 and tags.n_antennas[0] else self._single
        tags = tags[np.isfinite(tags.zenith_deg)]
        for accept, *point in zip(
            tags.accept.tolist(), tags.zenith_deg, tags.azimuth_deg, strict=True
        ):
            self._seen[accept] += 1
            if self._seen[accept] <= _MAX_POINTS:
                self._points[accept].append(point)
            elif (slot := self._random.randrange(self._seen[accept])) < _MAX_POINTS:
                self._points[accept][slot] = point

    def save(self, events: int, cuts: Sequence[tuple[str, int, int]]) -> None:
        single = self._single if self._count == 1 else None
        with replacing(self._path, self._note) as target:
            (_footprint(single) if single else self._overview(events, cuts)).savefig(target)

    def _overview(self, events: int, cuts: Sequence[tuple[str, int, int]]) -> Figure:
        figure = new_figure(11, 5.4)
        sky: Any = figure.add_subplot(1, 2, 1, projection="polar")
        for accept, name, colour, size in (
            (False, "rejected", GREY, 7),
            (True, "accepted", BLUE, 18),
        ):
            zenith, azimuth = np.reshape(self._points[accept], (-1, 2)).T
            text = f"{name} ({self._seen[accept]:,})"
            sky.scatter(
                np.radians(azimuth), zenith, size, colour, alpha=0.7, linewidths=0, label=text
            )
        sky.set_theta_zero_location("N")
        sky.set_thetagrids(range(0, 360, 90), ["N 0°", "W 90°", "S 180°", "E 270°"])
        sky.tick_params(axis="x", pad=12)
        sky.set_ylim(
            0, max([92.0, *(z + 2 for points in self._points.values() for z, _ in points)])
        )
        sky.set_rgrids([30, 60, 90], ["30°", "60°", "90°"])
        sky.set_title("Where the waves come from (zenith at the centre)", fontsize=11)
        figure.legend(loc="outside lower left", ncols=2)
        flow = figure.add_subplot(1, 2, 2)
        left = events - np.cumsum([0, *(first for _, _, first in cuts)])
        bars = flow.barh(["all events", *(name for name, _, _ in cuts)], left, color=BLUE)
        flow.bar_label(bars, [f"{count:,}" for count in left], padding=3)
        flow.invert_yaxis()
        flow.margins(x=0.12)
        label(flow, "events left", "", "Cut flow")
        return figure


def _footprint(tags: Tags) -> Figure:
    tag, hits, layout = tags[0], tags.hits, tags.layout
    figure = new_figure(7.5, 6.2)
    axes, east_north = figure.subplots(), np.array([[0, 1e-3], [-1e-3, 0], [0, 0]])
    km, used = np.column_stack([hits[axis] for axis in AXES]) @ east_north, hits.used
    if layout:
        axes.plot(
            *(layout.position_m @ east_north).T, "+", color=GREY, markersize=4, label="antenna"
        )
    time_us = (hits.time_ns[used] - hits.time_ns[used].min()) / 1000
    dots = axes.scatter(km[used, 0], km[used, 1], c=time_us, s=90, cmap="viridis", zorder=3)
    figure.colorbar(dots, label="time after the first hit (µs)")
    if hits.dropped.any():
        axes.plot(*km[hits.dropped].T, "x", color=ORANGE, markersize=11, label="dropped hit")
    title = f"Event {tag['event']}: {tag['status']}"
    if tag["zenith_deg"] is not None:
        azimuth, centre = np.radians(tag["azimuth_deg"]), km[used].mean(axis=0)
        step = 0.25 * np.ptp(km[used], axis=0).max() * np.array([-np.sin(azimuth), np.cos(azimuth)])
        arrow = {"arrowstyle": "-|>", "color": ORANGE, "linewidth": 2}
        axes.annotate("", centre - step, centre + step, arrowprops=arrow, zorder=4)
        axes.plot([], [], color=ORANGE, label="direction of travel")
        angles = f"zenith {tag['zenith_deg']:.2f}°, azimuth {tag['azimuth_deg']:.2f}°"
        title = f"Event {tag['event']}: {angles}, {'accepted' if tag['accept'] else 'rejected'}"
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=9)
    axes.set_aspect("equal", adjustable="datalim")
    label(axes, "east (km)", "north (km)", title)
    return figure
