"""The second step: hold the tag's numbers against the limits. It sees nothing but the tag."""

import math
from collections.abc import Callable

import numpy as np

from wavetag.site.built_in_cuts import CUTS, Judge
from wavetag.site.cuts import BUILT_IN, CutLimits
from wavetag.site.expressions import FLAG_NAMES
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import MAX_EXTRAS
from wavetag_kernels.aliases import Floats
from wavetag_kernels.expressions import evaluate
from wavetag_kernels.native.compiler import inline, part, shared
from wavetag_kernels.native.memory import reals_of

_BUILT_IN, _FLAGS = len(BUILT_IN), len(FLAG_NAMES)
_Failed = Callable[[TagRecord, CutLimits], int]


@shared
def _none_failed(tag: TagRecord, cuts: CutLimits) -> int:
    return 0


def _and_then(before: _Failed, judge: Judge, bit: int) -> _Failed:
    """Compiled code cannot loop over functions, so each cut is chained to those before it."""

    def failed(tag: TagRecord, cuts: CutLimits) -> int:
        return before(tag, cuts) | int(judge(tag, cuts).failed) << bit

    return shared(failed)


_failed: _Failed = _none_failed
for _bit, _cut in enumerate(CUTS.values()):
    _failed = _and_then(_failed, _cut.judge, _bit)


@part()
def failed_cuts(tag: TagRecord, cuts: CutLimits) -> int:
    """A bit for each built-in cut."""
    return _failed(tag, cuts)


@inline
def gather_variables(tag: TagRecord, variables: Floats) -> None:
    """In the order of `expressions.VARIABLES`. As in the tag, a nil number is NaN."""
    reals = reals_of(tag)
    wholes = (
        float(tag.n_antennas),
        float(tag.n_places),
        float(tag.dropped_count),
        math.nan if tag.status else tag.n_antennas - 3.0,
        float(tag.source) if tag.source else math.nan,
        tag.event + (2.0**64 if tag.event_is_huge else 0.0),
        float(tag.first_hit_ns) if tag.n_antennas else math.nan,
        float(tag.run) if tag.has_run else math.nan,
    )
    for i in range(len(reals)):
        variables[i] = reals[i]
    for i in range(len(wholes)):
        variables[len(reals) + i] = wholes[i]
    for bit in range(_FLAGS):
        variables[len(reals) + len(wholes) + bit] = tag.flags >> bit & 1
    for i in range(MAX_EXTRAS):
        variables[len(reals) + len(wholes) + _FLAGS + i] = tag.extras[i]


@part(variables=np.zeros(1))
def failed_custom_cuts(tag: TagRecord, cuts: CutLimits, variables: Floats) -> int:
    """Their bits. An expression whose truth is unknown rejects nothing."""
    gather_variables(tag, variables)
    bits = 0
    for i in range(cuts.program_count):
        bits |= int(evaluate(cuts.programs[i], variables) == 1.0) << (_BUILT_IN + i)
    return bits


@inline
def add_failures(tag: TagRecord, cuts: CutLimits, bits: int) -> None:
    """A shadow cut only marks the event."""
    tag.reasons |= bits & ~cuts.shadow_bits
    tag.marks |= bits & cuts.shadow_bits
