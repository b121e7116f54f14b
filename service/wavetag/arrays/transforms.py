"""Changes of variables that turn the paper's two generalisations into the plain fit."""

import math

import numpy as np
from numpy.typing import ArrayLike

from wavetag.arrays.arguments import floats, spread
from wavetag.arrays.input_checks import widened
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import C_M_PER_NS


def to_vacuum(
    times_ns: Floats, sigmas_ns: Floats, indices: Floats, offsets: Integers
) -> tuple[Floats, Floats, Floats]:
    """Appendix B: times and errors that give Tᵢ = (c/nᵢ)(tᵢ − t̄) under an index of 1.

    Also each event's mean index, which turns its residual back into true nanoseconds.
    """
    count, events = len(times_ns), len(offsets) - 1
    rows = slice(offsets[0], offsets[-1])
    event = np.repeat(np.arange(events), np.diff(offsets))
    usable = np.isfinite(times_ns[rows])
    weight = np.where(usable, sigmas_ns[rows] ** -2.0, 0.0)
    total = np.maximum(np.bincount(event, weight, events), 1e-300)
    for _ in range(2):  # the second pass removes what an epoch rounded off the first mean
        mean = np.bincount(event, weight * np.where(usable, times_ns[rows], 0.0), events) / total
        times_ns = times_ns - spread(mean, offsets, count)
    mean_index = np.bincount(event, weight * indices[rows], events) / total
    return times_ns / indices, sigmas_ns / indices, mean_index


class Whitener:
    """Maps hits with correlated errors to stand-ins with independent errors of one size.

    L⁻¹, from the Cholesky factor, makes the errors independent, but leaves the unknown t₀ with a
    different coefficient in each row. A reflection then makes those equal again.
    """

    def __init__(self, covariance_ns2: Floats) -> None:
        try:
            self._factor = np.linalg.cholesky(covariance_ns2)
        except np.linalg.LinAlgError:
            raise ValueError("covariance_ns2 must be positive definite") from None
        ones = np.linalg.solve(self._factor, np.ones(len(covariance_ns2)))
        self.weights = np.linalg.solve(self._factor.T, ones) / (ones @ ones)
        self.sigma_ns = float(np.sqrt(len(ones) / (ones @ ones)))
        self._sign = 1.0 if ones.sum() >= 0 else -1.0
        axis = ones * self.sigma_ns + self._sign
        self._axis = axis / np.linalg.norm(axis)

    def __call__(self, columns: Floats) -> Floats:
        white = np.linalg.solve(self._factor, columns - self.weights @ columns) * self.sigma_ns
        reflected: Floats = white - 2.0 * np.multiply.outer(self._axis, self._axis @ white)
        return reflected

    def curvature_per_km(
        self, positions_m: Floats, times_ns: Floats, k: Floats
    ) -> tuple[float, float]:
        """The kernels' regression and its error, in vacuum. It needs the true positions."""
        centred = positions_m - self.weights @ positions_m
        transverse = centred - np.outer(centred @ k, k)
        ns_per_m = 1.0 / C_M_PER_NS
        delay = self(np.sum(transverse**2, axis=1) * ns_per_m / 2000.0)
        tilts = self(transverse)
        lever = delay - tilts @ np.linalg.lstsq(tilts, delay, rcond=1e-7)[0]
        if len(times_ns) < 4 or not lever @ lever > 1e-9 * (delay @ delay):
            return np.nan, np.nan
        residual = self(times_ns - ns_per_m * centred @ k)
        return float(lever @ residual / (lever @ lever)), self.sigma_ns / math.sqrt(lever @ lever)


def covariance_matrix(covariance_ns2: ArrayLike, hit_count: int, step_ns: float) -> Floats:
    matrix = floats("covariance_ns2", covariance_ns2, "ns**2")
    if matrix.shape != (hit_count, hit_count):
        raise ValueError(
            f"covariance_ns2 must have shape ({hit_count}, {hit_count}), not {matrix.shape}"
        )
    scale = np.abs(matrix).max(initial=0.0)
    if not np.isfinite(scale) or not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6 * scale):
        raise ValueError("covariance_ns2 must be finite and symmetric")
    if step_ns:
        own_ns = np.sqrt(np.abs(np.diag(matrix)))
        matrix = matrix + np.diag(widened(own_ns, step_ns) ** 2 - own_ns**2)
    return matrix
