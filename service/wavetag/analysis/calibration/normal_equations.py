"""Least squares for many clocks at once, at a cost that grows only as the hits do.

An event's own fit absorbs its time and its source's place. What is left of its residuals is linear
in the offsets:  A = Hᵀ √W (1 − Q Qᵀ) √W H,  with Q an orthonormal basis of what each event absorbs.
A is sparse, since only neighbours share events, and conjugate gradients solve it.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from wavetag.analysis.calibration.pulses import UNKNOWNS, Pulses, Residuals
from wavetag_kernels.aliases import Floats

_MOST_STEPS, _TOLERANCE = 300, 0.01  # in prior widths


class NormalEquations:
    """`design` takes values to hits, and `values` takes parameters to values. The last `shared`
    parameters belong to no one antenna."""

    def __init__(
        self, pulses: Pulses, residuals: Residuals, design: Any, values: Any, shared: int
    ) -> None:
        self._root, self._values, hits = np.sqrt(residuals.weight), values, len(pulses.row)
        columns = (UNKNOWNS * pulses.owners[:, None] + np.arange(UNKNOWNS)).ravel()
        entries = residuals.basis.ravel().copy(), columns, UNKNOWNS * np.arange(hits + 1)
        self._basis = sparse.csr_array(entries, (hits, UNKNOWNS * len(pulses)))
        self._basis.eliminate_zeros()
        self._white = sparse.diags_array(self._root) @ design
        absorbed = self._basis.T.tocsr() @ self._white
        self._information = (self._white.T @ self._white - absorbed.T @ absorbed).tocsr()

        # As if each antenna were alone. That guides the solver.
        own = self._white[:, : design.shape[1] - shared]
        alone = own.T @ sparse.diags_array(np.maximum(residuals.shown, 0.0)) @ own
        rest = sparse.diags_array(
            self._information.diagonal()[own.shape[1] :], shape=(shared, shared)
        )
        self._alone = values.T @ sparse.block_diag([alone, rest]) @ values

    def _pulled_by(self, white: Floats) -> Floats:
        left = white - self._basis @ (self._basis.T @ white)
        return np.asarray(self._values.T @ (self._white.T @ left))

    def pulled_by(self, miss_ns: Floats) -> Floats:
        """The right-hand side for these residuals."""
        return self._pulled_by(self._root * np.where(self._root > 0, miss_ns, 0.0))

    def pulled_by_noise(self, rng: np.random.Generator, count: int) -> Floats:
        return np.column_stack(
            [self._pulled_by(rng.standard_normal(len(self._root))) for _ in range(count)]
        )

    def solve(self, widths: Floats, right: Floats) -> Floats:
        """u from (1 + S A S) u = right, for each column, where S has the priors' widths."""
        scale, widths = sparse.diags_array(widths), widths[:, None]
        guide = linalg.splu((scale @ self._alone @ scale + sparse.eye_array(len(widths))).tocsc())
        u, left = np.zeros_like(right), right.copy()
        step = guess = guide.solve(left)
        size = np.sum(left * guess, axis=0)
        for _ in range(_MOST_STEPS):
            if np.all(np.sum(left**2, axis=0) < _TOLERANCE**2 * len(left)):
                break
            moved = step + widths * (
                self._values.T @ (self._information @ (self._values @ (widths * step)))
            )
            length = size / np.maximum(np.sum(step * moved, axis=0), 1e-300)
            u += length * step
            left -= length * moved
            guess, before = guide.solve(left), size
            size = np.sum(left * guess, axis=0)
            step = guess + size / np.maximum(before, 1e-300) * step
        return u
