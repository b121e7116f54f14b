"""The picture of an offline run: the sky and the cut flow, or a single event."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wavetag.analysis.plots.event_plot import event_figure
from wavetag.analysis.plots.figures import BLUE, GREY, check_format, label, new_figure
from wavetag.errors import Notes
from wavetag.files.saving import replacing
from wavetag.site.settings import Config
from wavetag.tags.container import Tags

_MAX_POINTS = 20_000  # of each decision: a random sample keeps the memory flat


class RunPlot:
    def __init__(self, path: Path, config: Config, note: Notes) -> None:
        check_format(path)
        self._config, self._note = config, note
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
            figure = event_figure(single, self._config) if single else self._overview(events, cuts)
            figure.savefig(target)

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
