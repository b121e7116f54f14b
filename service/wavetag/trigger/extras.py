"""A DAQ's own numbers, summed up over the hits in the fit."""

import math

from wavetag.site.extra import STATISTICS
from wavetag.trigger.state import State
from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.table import VARIANCE

_MEDIAN, _MEAN, _MIN, _MAX = map(STATISTICS.index, ("median", "mean", "min", "max"))


@inline
def _sort(values: Floats, count: int) -> None:
    """Shell's sort, which needs no memory."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for i in range(gap, count):
            value = values[i]
            at = i
            while at >= gap and values[at - gap] > value:
                values[at] = values[at - gap]
                at -= gap
            values[at] = value


@inline
def _statistic(kind: int, values: Floats, count: int) -> float:
    _sort(values, count)
    if kind == _MEDIAN:
        return float(0.5 * (values[(count - 1) // 2] + values[count // 2]))
    if kind in (_MIN, _MAX):
        return float(values[0 if kind == _MIN else count - 1])
    total = 0.0
    for i in range(count):
        total += values[i]
    return total / count if kind == _MEAN else total


@kernel
def measure_extras(state: State, size: int) -> None:
    """A hit without a finite value is passed over."""
    packet = state.scratch[0].packet
    values = state.scratch[0].amplitude[:]
    for extra in range(packet.extra_count):
        count = 0
        for i in range(size if packet.has_extras else 0):
            values[count] = packet.extras[state.hits[i].index, extra]
            count += math.isfinite(values[count]) and state.table[i, VARIANCE] < math.inf
        kind = int(state.settings[0].statistics[extra])
        state.tag[0].extras[extra] = _statistic(kind, values, count) if count else math.nan
