"""How often a stream's background scores as well as a candidate, found without any label.

The histogram of scores is fitted as a sum of two shapes. Background falls steeply and smoothly
toward high scores, and showers make a bump there. That gives each event a probability of being
background, and those probabilities are added up from the best score down.
"""

import numpy as np

from wavetag_kernels.aliases import Floats

# Under the first score all is taken for background. No event reaches the second.
_LOWEST, _HIGHEST, _STEP = -6.5, 14.0, 0.25
_FINE_EDGES = np.arange(-60.0, _HIGHEST + 0.01, 0.01)  # for the count above each score
_EDGES = np.arange(_LOWEST, _HIGHEST + _STEP, _STEP)
_MIDDLES = _EDGES[:-1] + _STEP / 2
# Background: ln n = −λ x − c x², with x the score above the lowest. These are what simulated skies
# show for c, and for the mean and the spread of λ.
_BEND, _SLOPE, _SLOPE_SPREAD = 0.033, 0.3, 0.15
_SLOPES = np.linspace(0.0, 0.8, 17)
# Showers: Gumbel's distribution, with its tail toward low scores, at any of these peaks and widths.
_PEAKS, _WIDTHS = np.arange(-1.5, 8.0, 0.5), np.array([1.6, 2.0, 2.5])
_ROUNDS = 60
DAY_S = 86_400.0


def background_share(counts: Floats) -> Floats:
    """In each bin, averaged over all the pairs of shapes by how well each fits."""
    slope, peak, width = (g.reshape(-1, 1) for g in np.meshgrid(_SLOPES, _PEAKS, _WIDTHS))
    x, z = _MIDDLES - _LOWEST, (_MIDDLES - peak) / width
    shapes = np.exp(-slope * x - _BEND * x * x), np.exp(z - np.exp(z)) + 1e-300
    background, showers = (shape / shape.sum(axis=1, keepdims=True) for shape in shapes)

    # Expectation and maximisation of the background's fraction f, with one more event of each kind.
    f = np.full_like(slope, 0.5)
    for _ in range(_ROUNDS):
        both = f * background + (1.0 - f) * showers
        share = f * background / both
        f = ((share @ counts)[:, None] + 1.0) / (counts.sum() + 2.0)
    log_posterior = np.log(both) @ counts - 0.5 * ((slope[:, 0] - _SLOPE) / _SLOPE_SPREAD) ** 2
    weights = np.exp(log_posterior - log_posterior.max())
    falling: Floats = np.minimum.accumulate(weights @ share / weights.sum())
    return falling


class ScoreCounts:
    """A histogram of the candidates' scores."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(_FINE_EDGES))

    @staticmethod
    def _bins(scores: Floats) -> np.ndarray:
        return np.maximum(_FINE_EDGES.searchsorted(scores, "right") - 1, 0)

    def add(self, scores: Floats) -> None:
        np.add.at(self._counts, self._bins(scores[~np.isnan(scores)]), 1.0)

    def false_counts(self, scores: Floats) -> Floats:
        """How many events of background are expected to have scored as well as each of these."""
        share = background_share(np.histogram(_FINE_EDGES, _EDGES, weights=self._counts)[0])
        expected = self._counts * np.interp(_FINE_EDGES, _MIDDLES, share, left=1.0)
        return np.where(np.isnan(scores), np.nan, expected[::-1].cumsum()[::-1][self._bins(scores)])
