"""How many showers the selection keeps as their events get dirtier."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from wavetag.analysis.exposure.probing import KEPT
from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label, new_figure
from wavetag.analysis.samples import Sample, angular_error_deg
from wavetag.analysis.validation.efficiency import Efficiency, alone, tags_alone
from wavetag.analysis.validation.study_plots import kept_bars
from wavetag.simulation.dirt import Dirt
from wavetag.site.layout import Layout
from wavetag.site.settings import Config

_RATES_HZ = 0.0, 100.0, 400.0, 1000.0, 3000.0
_RATES_BY_SIZE_HZ = 0.0, 400.0, 1000.0
NEAR_DEG = 1.0


class Dirtiness(NamedTuple):
    """Here a shower is kept only if it is accepted near the direction that it has when clean."""

    dirt: Dirt  # that the user gave
    antennas: int
    by_rate: dict[float, Efficiency]

    def summary(self) -> str:
        shares = {rate: each.overall() for rate, each in self.by_rate.items()}
        listed = ", ".join(f"{b.kept / b.size:.1%} at {rate:g} Hz" for rate, b in shares.items())
        return f"among random hits, kept within {NEAR_DEG:g}°: {listed}"


def measure_dirtiness(
    showers: Sample, layout: Layout, config: Config, dirt: Dirt, seed: int
) -> Dirtiness:
    clean, by_rate = tags_alone(showers, config), {}
    clean_deg = np.column_stack([clean.zenith_deg, clean.azimuth_deg])
    for rate_hz in sorted({*_RATES_HZ, dirt.random_hz}):
        sample = showers.with_dirt(dirt._replace(random_hz=rate_hz), layout, seed)
        tags, efficiency = tags_alone(sample, config), alone(sample, config)
        is_near = angular_error_deg(tags.zenith_deg, tags.azimuth_deg, clean_deg) < NEAR_DEG
        fates = np.where(tags.accept & ~is_near, "moved", efficiency.fates)
        by_rate[rate_hz] = efficiency._replace(fates=fates.tolist())
    return Dirtiness(dirt, int(np.sum(~layout.masked)), by_rate)


def dirtiness_plot(dirtiness: Dirtiness) -> Figure:
    figure = new_figure(9.5, 4.0)
    left, right = figure.subplots(1, 2, sharey=True)
    rates = [f"{rate:,g}" for rate in dirtiness.by_rate]
    kept_bars(left, rates, [each.overall() for each in dirtiness.by_rate.values()], color=BLUE)
    label(left, "each antenna's random hits (Hz)", f"{KEPT} within {NEAR_DEG:g}° (%)")
    shown_hz = sorted({*_RATES_BY_SIZE_HZ, dirtiness.dirt.random_hz})
    for turn, (rate_hz, colour) in enumerate(
        zip(shown_hz, (GREY, BLUE, ORANGE, GREEN), strict=False)
    ):
        bins = dirtiness.by_rate[rate_hz].by_size()
        places = np.arange(len(bins)) + 0.12 * (turn - (len(shown_hz) - 1) / 2)
        kept_bars(right, places, bins, color=colour, label=f"{rate_hz:,g} Hz")
        right.set_xticks(range(len(bins)), [f"{b.name}\n({b.size})" for b in bins])
    label(right, "the shower's own hits, and (showers)", "")
    right.legend(loc="lower right")
    return figure
