"""A clock's offset over time: a level, a steady drift, a random walk and steps.

    offset(x) = level + drift × (x − ½) + Σ walk_k × ramp_k(x) + Σ size_s × [x ≥ x_s]

x runs from 0 to 1 over the events. All is linear in the parameters, and each has a Gaussian prior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from wavetag_kernels.aliases import Floats, Integers

LEVEL, DRIFT, WALK, STEP = range(4)


@dataclass(frozen=True)
class ClockModel:
    """Its *values* are each antenna's offset at the knots, without the steps, and then the steps'
    sizes. A hit depends on few of those."""

    antennas: int
    knots: int  # 1 for clocks that cannot be followed in time
    step_row: Integers  # in order
    step_x: Floats

    @cached_property
    def kinds(self) -> Integers:
        """Of the parameters."""
        own = [LEVEL] + [DRIFT, *[WALK] * (self.knots - 1)] * (self.knots > 1)
        return np.append(np.tile(own, self.antennas), np.full(len(self.step_row), STEP))

    @cached_property
    def rows(self) -> Integers:
        """The antenna of each parameter."""
        each = (len(self.kinds) - len(self.step_row)) // self.antennas
        return np.append(np.repeat(np.arange(self.antennas), each), self.step_row)

    @cached_property
    def values(self) -> Any:
        """The matrix from the parameters to the values."""
        own = np.ones((1, 1))
        if self.knots > 1:
            ramps = np.tri(self.knots, self.knots - 1, -1)
            drift = np.linspace(-0.5, 0.5, self.knots)
            own = np.c_[np.ones(self.knots), drift, ramps - ramps.mean(axis=0)]
        smooth = sparse.kron(sparse.eye_array(self.antennas), own)
        return sparse.block_diag([smooth, sparse.eye_array(len(self.step_row))], "csr")

    def design(self, row: Integers, x: Floats) -> Any:
        """The matrix from the values to these antennas' offsets at these times."""
        place = np.clip(x, 0.0, 1.0) * (self.knots - 1)
        knot = np.minimum(place.astype(int), max(self.knots - 2, 0))
        index, first = np.arange(len(row)), row * self.knots + knot
        entries = [(index, first, 1.0 - place + knot)]
        entries += [(index, first + 1, place - knot)] * (self.knots > 1)
        firsts, ends = (self.step_row.searchsorted(row, side) for side in ("left", "right"))
        for number in range(int(np.max(ends - firsts, initial=0))):
            own = np.flatnonzero(firsts + number < ends)
            own = own[x[own] >= self.step_x[firsts[own] + number]]
            entries.append(
                (own, self.antennas * self.knots + firsts[own] + number, np.ones(len(own)))
            )
        hits, columns, shares = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((shares, (hits, columns)), (len(row), self.values.shape[0]))
