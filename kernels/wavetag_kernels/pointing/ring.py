"""Where the Cherenkov ring is centred: a posterior over a grid of axes.

Angles are in units of the Cherenkov angle, from the plane fit's direction. The posterior is
averaged, because its peak jumps to the ring's wrong side when hits are few.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wavetag_kernels.aliases import Bytes, Floats, Singles
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.records import Record

KNOTS = (0.0, 0.3, 0.5, 0.65, 0.8, 0.95, 1.1, 1.3, 1.6, 2.2)  # of the profile
USUAL_CHERENKOV_DEG = 0.6
MAX_HITS = 256  # of more, an even sample is taken
_SIDE, _REACH = 24, 3.6  # cells, and how many widths of the prior they span to each side
_CELLS = _SIDE * _SIDE
_ALONG, _ACROSS = (
    np.ascontiguousarray(axis.ravel(), np.float32)
    for axis in np.meshgrid(*[np.linspace(-_REACH, _REACH, _SIDE)] * 2)
)
_PRIOR = (
    1.0 + (_ALONG.astype(float) ** 2 + _ACROSS**2) / 6.0
) ** -4.0  # Student's, with long tails
_PRIOR /= _PRIOR.sum()
PRIOR_RMS = math.sqrt(_PRIOR @ (_ALONG**2 + _ACROSS**2))  # in its widths
_KNOTS = np.array(KNOTS, np.float32)
_SCATTER, _SCATTER_HITS = 0.13, 4  # of log amplitude: what is expected, and how firmly
_MOST_WEIGHT = 20  # beyond so many hits, the profile's own faults rule
_BY_CHANCE = 0.8
_RING_EDGE = 1.3  # in Cherenkov angles. Beyond it the profile is too steep to tell an energy
_NO_RING = 0.1  # prior odds that the amplitudes have nothing to do with the axis


class RingScratch(Record):
    sum: Annotated[Singles, _CELLS]  # of the hits' residuals, for an axis in each cell
    square: Annotated[Singles, _CELLS]
    weight: Annotated[Floats, _CELLS]
    along: Annotated[Floats, MAX_HITS]  # each hit's two angles
    across: Annotated[Floats, MAX_HITS]
    level: Annotated[Floats, MAX_HITS]  # log(amplitude × distance)
    log_amplitude: Annotated[Floats, MAX_HITS]
    counts: Annotated[Bytes, MAX_HITS]  # whether it is in the sums


class Posterior(NamedTuple):
    along: float
    across: float
    along2: float  # its covariance
    mixed: float
    across2: float
    belief: float  # the probability that there is a ring


@kernel
def profile_at(profile: Floats, x: float) -> float:
    """The log of amplitude × distance, straight between the knots and flat after the last."""
    for i in range(1, len(KNOTS)):
        if x < KNOTS[i]:
            share = (x - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1])
            return float(profile[i - 1] + share * (profile[i] - profile[i - 1]))
    return float(profile[len(KNOTS) - 1])


@inline
def _slope(profile: Floats, i: int) -> float:
    """From knot i to the next."""
    inside = 0 <= i < len(KNOTS) - 1
    return float((profile[i + 1] - profile[i]) / (KNOTS[i + 1] - KNOTS[i])) if inside else 0.0


@inline
def _half_bend(profile: Floats, i: int) -> np.float32:
    return np.float32(0.5 * (_slope(profile, i) - _slope(profile, i - 1)))


@kernel
def count_hit(room: RingScratch, hit: int, profile: Floats, width: float, sign: float) -> None:
    """Add a hit's residual to every cell, or take it out. The profile is a constant plus half of
    each knot's bend times the distance from it. That vectorises in float32; a look-up would not."""
    p, i, real, bend = profile, variable(0), np.float32, _half_bend
    bends = (
        bend(p, i), bend(p, i + 1), bend(p, i + 2), bend(p, i + 3), bend(p, i + 4),
        bend(p, i + 5), bend(p, i + 6), bend(p, i + 7), bend(p, i + 8), bend(p, i + 9),
    )  # fmt: skip
    along, across, scale = real(room.along[hit]), real(room.across[hit]), real(width)
    first, times = real(room.level[hit] - 0.5 * (p[0] + p[len(KNOTS) - 1])), real(sign)
    sums, squares = room.sum, room.square
    for cell in range(_CELLS):
        a, b = along - scale * _ALONG[cell], across - scale * _ACROSS[cell]
        x, r = np.sqrt(a * a + b * b), first
        x = x if x < _KNOTS[-1] else _KNOTS[-1]  # or far hits would cancel to noise
        for i in range(len(KNOTS)):
            r -= bends[i] * abs(x - _KNOTS[i])
        sums[cell] += times * r
        squares[cell] += times * r * r
    room.counts[hit] = sign > 0.0


@inline
def _likelihood(variance: float, freedom: int) -> float:
    """With the amplitudes' scale and scatter both integrated out. Its peak is 1."""
    floor = _SCATTER_HITS * _SCATTER**2
    base, result = math.sqrt(floor / (floor + freedom * max(variance, 0.0))), 1.0
    for bit in range(5):
        result *= base if (freedom + _SCATTER_HITS) >> bit & 1 else 1.0
        base *= base
    return result


@kernel
def posterior(room: RingScratch, n: int, width: float) -> Posterior:
    count = level = level2 = plain = plain2 = 0.0
    for i in range(n):
        if room.counts[i]:
            y, z = room.level[i], room.log_amplitude[i]
            count, level, level2 = count + 1.0, level + y, level2 + y * y
            plain, plain2 = plain + z, plain2 + z * z
    per_hit, per_freedom = 1.0 / max(count, 1.0), 1.0 / max(count - 1.0, 1.0)
    freedom = min(int(count) - 1, _MOST_WEIGHT) if count >= 3.0 else 0
    flat = min(level2 - level * level * per_hit, plain2 - plain * plain * per_hit)
    # Among amplitudes in no order, some axis always explains a part of the variance.
    no_ring = _NO_RING * _likelihood(_BY_CHANCE * flat * per_freedom, freedom) if freedom else 1e9
    sums, squares, weights = room.sum, room.square, room.weight
    for cell in range(_CELLS):
        variance = (squares[cell] - sums[cell] * sums[cell] * per_hit) * per_freedom
        weights[cell] = _PRIOR[cell] * (_likelihood(variance, freedom) + no_ring)
    total = a = b = aa = ab = bb = 0.0
    for cell in range(_CELLS):
        wa, wb = weights[cell] * _ALONG[cell], weights[cell] * _ACROSS[cell]
        total, a, b = total + weights[cell], a + wa, b + wb
        aa, ab, bb = aa + wa * _ALONG[cell], ab + wa * _ACROSS[cell], bb + wb * _ACROSS[cell]
    a, b, per, square = a / total, b / total, 1.0 / total, width * width
    return Posterior(
        width * a,
        width * b,
        square * (aa * per - a * a),
        square * (ab * per - a * b),
        square * (bb * per - b * b),
        1.0 - no_ring * per,
    )


@kernel
def residuals(
    room: RingScratch, n: int, profile: Floats, centre: Posterior, only_counted: int
) -> tuple[float, int]:
    """Their rms about the best scale, and the hit that no such scatter explains, or -1."""
    count = total = square = 0.0
    low, lowest, high, highest = math.inf, -1, -math.inf, -1
    for i in range(n):
        if room.counts[i] or not only_counted:
            a, b = room.along[i] - centre.along, room.across[i] - centre.across
            r = room.level[i] - profile_at(profile, math.sqrt(a * a + b * b))
            count, total, square = count + 1.0, total + r, square + r * r
            low, lowest = (r, i) if r < low else (low, lowest)
            high, highest = (r, i) if r > high else (high, highest)
    mean = total / count
    spread = max(square - total * mean, 0.0)
    miss, worst = (mean - low, lowest) if mean - low > high - mean else (high - mean, highest)
    share = miss * miss * count / (count - 1.0)
    others = (spread - share + _SCATTER_HITS * _SCATTER**2) / (count - 2.0 + _SCATTER_HITS)
    return math.sqrt(spread / count), worst if count >= 5.0 and share > 20.0 * others else -1


@inline
def ring_level(room: RingScratch, n: int, profile: Floats, centre: Posterior) -> float:
    """The mean of log(amplitude × distance) less the profile, over the hits that fit the ring."""
    total = weights = 0.0
    for i in range(n):
        a, b = room.along[i] - centre.along, room.across[i] - centre.across
        x = math.sqrt(a * a + b * b)
        weight = room.counts[i] / (1.0 + (x / _RING_EDGE) ** 12)
        total, weights = total + weight * (room.level[i] - profile_at(profile, x)), weights + weight
    return total / weights
