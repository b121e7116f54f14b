"""Showers kept against false events a day: for `accept`, the score, hindsight and GRAND's cone."""

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from wavetag.analysis.exposure.probing import Probed
from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label, new_figure
from wavetag.analysis.samples import Sample
from wavetag.analysis.validation.efficiency import Background, inject
from wavetag.events.blocks import Block, HitRows, Times
from wavetag.ranking.false_rate import DAY_S
from wavetag.readers.source import Source
from wavetag.simulation.dirt import Dirt
from wavetag.simulation.events import Simulator
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag_kernels.aliases import Floats

_STEADY_HZ = 30.0
_GRANDS_CONE = {
    "enabled": True,
    "method": "cone",
    "radius_deg": 5.0,
    "window_s": 5.0,
    "max_chance": 1.0,
}
_LEVELS = (0.95, 0.9)
AT_ONCE, HINDSIGHT = "score at once", "score in hindsight"


class Scores(NamedTuple):
    """Minus infinity for an event that is rejected."""

    showers: Floats
    background: Floats

    def passing(self, least: float) -> tuple[float, int]:
        """The share of the showers that score this well, and the number of false events."""
        least = max(least, -np.finfo(float).max)
        return float(np.mean(self.showers >= least)), int(np.sum(self.background >= least))

    def keeping(self, share: float) -> tuple[float, int]:
        return self.passing(np.quantile(self.showers, 1.0 - share, method="lower"))


class Rejection(NamedTuple):
    background: str
    events: int
    live_s: float
    curves: dict[str, Scores]
    cone: Scores

    @property
    def showers(self) -> int:
        return len(self.cone.showers)

    def per_day(self, false: int) -> float:
        return false * DAY_S / self.live_s

    def rows(self) -> list[tuple[str, float, int]]:
        return [
            ("GRAND's cone", *self.cone.passing(-np.inf)),
            ("accept", *self.curves[AT_ONCE].passing(-np.inf)),
            *((name, *s.keeping(level)) for name, s in self.curves.items() for level in _LEVELS),
        ]

    def summary(self) -> str:
        rows = {name: (kept, false) for name, kept, false in reversed(self.rows())}
        parts = (
            f"{name} passes {false} and keeps {kept:.0%}"
            for name, (kept, false) in reversed(rows.items())
        )
        return f"of {self.events:,} false events, and of the showers: {'; '.join(parts)}"


def simulated_background(
    layout: Layout, config: Config, seconds: float, seed: int, dirt: Dirt
) -> Source:
    """The simulator's hard sky, without showers."""
    sigma_ns = config.fit.sigma_ns
    simulator = Simulator(layout, seed, 0.0, sigma_ns=sigma_ns, config=config, hard=True, dirt=dirt)
    first = next(stream := simulator.events(_STEADY_HZ))
    events = [first, *itertools.takewhile(lambda e: e.t0_ns - first.t0_ns < seconds * 1e9, stream)]
    ids, antenna = (
        np.concatenate(c)
        for c in zip(*((np.full(len(e.antenna), e.event), e.antenna) for e in events), strict=True)
    )
    whole_ns = np.concatenate([event.t0_ns + event.time_ns for event in events])
    hits = HitRows(np.arange(len(ids)), ids, *Times.of(whole_ns, np.zeros(len(ids))), antenna)
    return Source("a simulated hard sky", [Block.of_runs(hits)], layout=layout)


def measure_rejection(
    sample: Sample, ours: Probed, background: Background, config: Config, seed: int
) -> Rejection:
    """`ours` is what became of the sample under `config`."""
    cone = config.model_copy(update={"veto": config.veto.model_copy(update=_GRANDS_CONE)})
    theirs = inject(sample, background, cone, seed)
    at_once, later = map(Scores, ours.scores, ours.background)
    return Rejection(
        background.reopen().name,
        background.survey.events,
        background.survey.conditions.live_s,
        {AT_ONCE: at_once, HINDSIGHT: later},
        Scores(theirs.scores.at_once, theirs.background.at_once),
    )


def rejection_plot(rejection: Rejection) -> Figure:
    figure = new_figure(8.5, 5.0)
    axes, one_a_day = figure.subplots(), rejection.per_day(1)
    for (name, scores), colour in zip(rejection.curves.items(), (BLUE, GREEN), strict=True):
        # Just above the k-th best false event, k − 1 pass.
        false = np.sort(scores.background[np.isfinite(scores.background)])[::-1]
        kept = (
            1.0
            - np.sort(scores.showers).searchsorted(np.r_[false, -np.inf], "right")
            / rejection.showers
        )
        counts = np.maximum(np.arange(len(false) + 1), 0.5)
        axes.step(one_a_day * counts, 100 * kept, where="post", color=colour, label=name)
    for (name, share, count), colour, marker in zip(
        rejection.rows(), (ORANGE, "black"), "so", strict=False
    ):
        axes.plot(one_a_day * max(count, 0.5), 100 * share, marker, color=colour, label=name)
    axes.axvline(
        one_a_day, color=GREY, linewidth=1, linestyle=":", label="one event in this sample"
    )
    axes.set(xscale="log", ylim=(None, 101))
    axes.legend(loc="lower center", fontsize=9)
    label(
        axes,
        "false events a day",
        "showers kept (%)",
        f"{rejection.showers} showers among {rejection.events:,} other events",
    )
    return figure
