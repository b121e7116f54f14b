"""One clock's course, as far as a line with steps describes it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wavetag_kernels.aliases import Floats

# A step must lower χ² by this much. A steady clock with long tails does so once in some thousand
# runs.
_STEP_CHI2 = 32.0
_FEWEST_HITS, _MOST_STEPS = 4, 8
_RUNNING, _WRONG_SIGMAS = 7, 4.0  # a hit this far from the median of so many is a wrong one


class Course(NamedTuple):
    cuts: list[int]  # the first hit after each step
    fitted_ns: Floats
    scatter_ns: float


def course_of(x: Floats, y_ns: Floats, weight: Floats, may_change: bool) -> Course:
    """From what its hits say of its offset, in order of their times x."""
    may_change &= len(x) >= 2 * _FEWEST_HITS and x[-1] > x[0]
    running_ns = ndimage.median_filter(y_ns, _RUNNING, mode="mirror")
    pulls = (y_ns - running_ns) * (root := np.sqrt(weight))
    scale = max(float(np.quantile(np.abs(pulls), 0.68)), 1.0)
    white = np.where(np.abs(pulls) > _WRONG_SIGMAS * scale, running_ns, y_ns) * root
    columns, cuts = [root, root * (x - x.mean())][: 1 + may_change], list[int]()
    while True:
        basis = np.linalg.qr(np.column_stack(columns))[0]
        left = white - basis @ (basis.T @ white)

        # A step at hit k lowers χ² by (Σ w r)² / (Σ w − |Σ √w q|²), summed from k on.
        def onward(values: Floats) -> Floats:
            return values[::-1].cumsum(axis=0)[::-1]

        room = onward(weight) - np.sum(onward(root[:, None] * basis) ** 2, axis=1)
        gain = onward(root * left) ** 2 / np.maximum(room, 1e-9 * weight.sum())
        gain[1:][np.diff(x) == 0] = 0.0
        for cut in (0, *cuts, len(x)):
            gain[max(cut - _FEWEST_HITS + 1, 0) : cut + _FEWEST_HITS] = 0.0
        if not may_change or len(cuts) == _MOST_STEPS or not gain.max() > _STEP_CHI2 * scale**2:
            scatter_ns = float(np.median(np.abs(left / root))) / 0.67
            return Course(sorted(cuts), (white - left) / root, scatter_ns)
        cuts.append(int(gain.argmax()))
        columns.append(root * (np.arange(len(x)) >= cuts[-1]))
