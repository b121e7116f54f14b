"""Many candidates at once: their scores, their energies and their places among the stars."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from wavetag.analysis.plots.figures import BLUE, GREY, ORANGE, label, new_figure
from wavetag.ranking.false_rate import ScoreCounts
from wavetag_kernels.aliases import Floats, Integers

LIKELY = 0.5  # a candidate is likely a shower if its chance of being false is under this
_SCORE_EDGES = np.arange(-20.0, 12.1, 0.5)
_CELL_DEG, _BLUR_DEG = 3.0, 7.0
_SIDEREAL_DAY_NS = 86_164_090_500_000
_SHUFFLED, _MOST_POINTS = 100_000, 2000


def histograms_figure(counts: ScoreCounts, best: NDArray[Any]) -> Figure:
    scores, energies = (figure := new_figure(10, 3.6)).subplots(1, 2)
    found, middles = counts.histogram(_SCORE_EDGES), _SCORE_EDGES[:-1] + 0.25
    scores.stairs(found, _SCORE_EDGES, color=BLUE, linewidth=2, label="all candidates")
    false = found * counts.false_shares(middles)
    scores.stairs(
        false, _SCORE_EDGES, color=GREY, fill=True, alpha=0.4, label="background, as fitted"
    )
    scores.set(yscale="log", ylim=(0.5, 4 * max(found.max(), 1)))
    scores.legend(frameon=False, ncols=2)
    label(scores, "score in hindsight", "candidates")
    if len(best := best[best["energy_eev"] > 0]):
        steps = 10 * np.log10(best["energy_eev"])
        edges = 10 ** (np.arange(np.floor(steps.min()), np.ceil(steps.max()) + 1.5) / 10)
        real = 1.0 - counts.false_shares(best["score"])
        energies.hist(
            best["energy_eev"],
            edges,
            histtype="step",
            color=BLUE,
            linewidth=2,
            label="the best candidates",
        )
        energies.hist(
            best["energy_eev"],
            edges,
            weights=real,
            color=ORANGE,
            alpha=0.5,
            label="showers among them",
        )
        energies.set_xscale("log")
        energies.legend(frameon=False)
    else:
        energies.text(0.5, 0.5, "No candidate has an energy.", ha="center")
    label(energies, "electromagnetic energy (EeV)", "candidates")
    return figure


def shuffled_in_time(best: NDArray[Any], stretches_ns: Integers) -> tuple[Floats, Floats]:
    """Where on the sky their directions on the ground point at other live times."""
    rng, lengths_ns = np.random.default_rng(0), np.diff(stretches_ns)[:, 0] + 1
    own = rng.choice(best, _SHUFFLED)
    which = rng.choice(len(lengths_ns), _SHUFFLED, p=lengths_ns / lengths_ns.sum())
    later_ns = stretches_ns[which, 0] + rng.integers(lengths_ns[which]) - own["first_hit_ns"]
    return (own["ra_deg"] + 360.0 * later_ns / _SIDEREAL_DAY_NS) % 360.0, own["dec_deg"]


def _blurred(ra_deg: Floats, dec_deg: Floats, weights: Any) -> tuple[Floats, Floats, Floats]:
    """The edges of a grid in RA and in dec, and the density by solid angle in each of its cells."""
    edges = np.arange(0, 360.1, _CELL_DEG), np.arange(-90, 90.1, _CELL_DEG)
    sums = np.histogram2d(ra_deg, dec_deg, edges, weights=weights)[0]
    ra, dec = np.meshgrid(*(np.radians(e[:-1] + _CELL_DEG / 2) for e in edges), indexing="ij")
    cells = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=2)
    filled, sharpness = cells[sums > 0].T, np.radians(_BLUR_DEG) ** -2
    density = np.array([np.exp(sharpness * (row @ filled - 1.0)) @ sums[sums > 0] for row in cells])
    return *edges, density / density.max()


def sky_figure(
    ra_deg: Floats, dec_deg: Floats, seen_ra_deg: Floats, seen_dec_deg: Floats, weights: Any = None
) -> Figure:
    """The candidates, over a sample of the directions to which the array was exposed."""
    axes = (figure := new_figure(10, 4.8)).add_subplot(projection="mollweide")
    ra_edges, dec_edges, density = _blurred(seen_ra_deg, seen_dec_deg, weights)
    grid = np.radians(180.0 - ra_edges), np.radians(dec_edges), density.T  # east is to the left
    shades = axes.pcolormesh(*grid, cmap="Blues", vmin=0, rasterized=True)
    places = np.radians(180.0 - ra_deg[:_MOST_POINTS]), np.radians(dec_deg[:_MOST_POINTS])
    axes.plot(*places, ".", color=ORANGE, markersize=4 if len(ra_deg) > 100 else 8)
    axes.set_xticks(np.radians(ticks := np.arange(-120, 121, 60)), [f"{180 - x}°" for x in ticks])
    axes.set(xlabel="right ascension", ylabel="declination")
    axes.grid(alpha=0.3)
    figure.colorbar(shades, shrink=0.7, label="relative exposure")
    return figure
