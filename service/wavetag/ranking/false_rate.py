"""How often a stream's background scores as well as a candidate, found without any label.

The histogram of scores is fitted as a sum of two shapes. Background falls steeply and smoothly
toward high scores, and showers make a bump there. The fit begins at scores that no shower has, so
those fix the background's height however many showers there are. Each event thus gets a probability
of being background, and those probabilities are added up from the best score down.
"""

from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats

# Under the first score all is taken for background. No event reaches the second.
_LOWEST, _HIGHEST, _STEP = -9.0, 14.0, 0.5
_FINE_EDGES = np.arange(-60.0, _HIGHEST + 0.01, 0.01)  # for the count above each score
_EDGES = np.arange(_LOWEST, _HIGHEST + _STEP, _STEP)
_MIDDLES = _EDGES[:-1] + _STEP / 2
# Background: ln n = −λ x − c x², with x the score above _PIVOT. Simulated skies show these means
# and spreads of λ and c.
_PIVOT, _SLOPE, _SLOPE_SPREAD, _BEND, _BEND_SPREAD = -6.5, 0.27, 0.1, 0.045, 0.009
_SLOPES, _BENDS = np.linspace(0.0, 0.6, 9), np.linspace(0.015, 0.075, 5)
# Showers: Gumbel's distribution up to its peak, and an exponential above, where the large showers
# are. It has any of these peaks and widths.
_PEAKS, _WIDTHS = np.arange(-2.0, 8.0, 1.0), np.array([1.0, 1.5, 2.2])
_LEAST_SHOWER_SCORE = -6.5
_MISFIT = 0.45  # no shape is truer than this in one bin, so a full bin does not rule the fit
_ROUNDS = 30
_TAIL_SPREAD = 0.25  # of the background's logarithm about any smooth shape, as sources come and go
DAY_S = 86_400.0


class Shares(NamedTuple):
    """Of the background in each bin, by each pair of shapes; and how probable each pair is."""

    share: Floats
    weights: Floats


def _fit(counts: Floats) -> Shares:
    grid = np.meshgrid(_SLOPES, _BENDS, _PEAKS, _WIDTHS)
    slope, bend, peak, width = (each.reshape(-1, 1) for each in grid)
    x, z = _MIDDLES - _PIVOT, (_MIDDLES - peak) / width
    background = np.exp(-slope * x - bend * x * x)
    showers = np.exp(np.where(z < 0, z - np.exp(z), -1.0 - z)) * (_MIDDLES > _LEAST_SHOWER_SCORE)
    shapes = np.array([s / s.sum(axis=1, keepdims=True) for s in (background, showers)])

    # Expectation and maximisation of the two heights, with half an event more of each kind.
    trust = 1.0 / (1.0 + _MISFIT**2 * counts)
    heights, room = np.ones((2, len(slope), 1)), (shapes @ trust)[..., None]
    for _ in range(_ROUNDS):
        parts = heights * shapes
        both = parts.sum(axis=0)
        heights = ((parts / both) @ (trust * counts) + 0.5)[..., None] / room
    log_posterior = (counts * np.log(both) - both) @ trust
    log_posterior -= 0.5 * ((slope[:, 0] - _SLOPE) / _SLOPE_SPREAD) ** 2
    log_posterior -= 0.5 * ((bend[:, 0] - _BEND) / _BEND_SPREAD) ** 2
    weights = np.exp(log_posterior - log_posterior.max())
    return Shares(np.minimum.accumulate(parts[0] / both, axis=1), weights / weights.sum())


class FalseCounts(NamedTuple):
    expected: Floats
    low: Floats  # the ends of its 68% interval
    high: Floats


class ScoreCounts:
    """A histogram of the candidates' scores."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(_FINE_EDGES))

    @staticmethod
    def _bins(scores: Floats) -> np.ndarray:
        return np.maximum(_FINE_EDGES.searchsorted(scores, "right") - 1, 0)

    def add(self, scores: Floats) -> None:
        np.add.at(self._counts, self._bins(scores[~np.isnan(scores)]), 1.0)

    def histogram(self, edges: Floats = _EDGES) -> Floats:
        return np.histogram(_FINE_EDGES, edges, weights=self._counts)[0]

    def false_shares(self, scores: Floats) -> Floats:
        """The probability that an event with each of these scores is background."""
        share, weights = _fit(self.histogram())
        return np.asarray(np.interp(scores, _MIDDLES, weights @ share, left=1.0))

    def false_counts(self, scores: Floats) -> FalseCounts:
        """How many events of background are expected to have scored as well as each of these."""
        share, weights = _fit(counts := self.histogram())
        each = self._counts * np.interp(_FINE_EDGES, _MIDDLES, weights @ share, left=1.0)
        expected = np.where(np.isnan(scores), np.nan, each[::-1].cumsum()[::-1][self._bins(scores)])

        # The variance of its logarithm: among the shapes, about any shape, and of Poisson's law.
        above = np.log((share * counts)[:, ::-1].cumsum(axis=1)[:, ::-1] + 1e-300)
        among = weights @ (above - weights @ above) ** 2
        variance = np.interp(
            scores, _EDGES[:-1], among * (counts[::-1].cumsum()[::-1] > 0), left=0.0
        )
        variance += _TAIL_SPREAD**2 * (scores > _LEAST_SHOWER_SCORE) + 1.0 / (1.0 + expected)
        factor = np.exp(np.sqrt(variance))
        return FalseCounts(expected, expected / factor, expected * factor)
