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
# A pause is no live time if it is longer than this, and than this many typical pauses.
_LONGEST_PAUSE_S, _TYPICAL_PAUSES = 60.0, 50.0
_PAUSE_EDGES_S = np.r_[0.0, np.geomspace(1e-6, 1e12, 181)]
_KEPT_GAPS = 100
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


class LiveTime:
    """The time in which events came. Stops of the run and jumps of the clock are left out."""

    def __init__(self) -> None:
        self._last_s: float | None = None
        self._counts, self._sums_s = np.zeros((2, len(_PAUSE_EDGES_S)))
        self._gaps = np.zeros((0, 2))

    def add(self, times_s: Floats) -> None:
        times_s = times_s if self._last_s is None else np.r_[self._last_s, times_s]
        if len(times_s):
            self._last_s, steps_s = times_s[-1], np.diff(times_s)
            bins = _PAUSE_EDGES_S.searchsorted(np.abs(steps_s), "right") - 1
            self._counts += np.bincount(bins, minlength=len(self._counts))
            self._sums_s += np.bincount(bins, steps_s, len(self._counts))
            long = np.abs(steps_s) > _LONGEST_PAUSE_S
            gaps = np.r_[self._gaps, np.column_stack([times_s[:-1][long], steps_s[long]])]
            self._gaps = gaps[np.argsort(-np.abs(gaps[:, 1]))[:_KEPT_GAPS]]

    def _bins_live(self) -> int:
        typical_s = _PAUSE_EDGES_S[self._counts.cumsum().searchsorted(self._counts.sum() / 2)]
        return int(_PAUSE_EDGES_S.searchsorted(max(_LONGEST_PAUSE_S, _TYPICAL_PAUSES * typical_s)))

    @property
    def seconds(self) -> float:
        return float(max(self._sums_s[: self._bins_live()].sum(), 0.0))

    @property
    def gaps(self) -> list[list[float]]:
        """The longest pauses that are no live time, in order: each one's start and its length."""
        bins = _PAUSE_EDGES_S.searchsorted(np.abs(self._gaps[:, 1]), "right") - 1
        return sorted(self._gaps[bins >= self._bins_live()].tolist())
