"""Where the Cherenkov ring is centred: a posterior over a grid of axes.

Angles are in units of the Cherenkov angle, from the plane fit's direction. The posterior is
averaged, because its peak jumps to the ring's wrong side when hits are few.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from wavetag_kernels.aliases import Bytes, Floats, Singles
from wavetag_kernels.native.compiler import inline, kernel, unsigned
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
_HALF = len(KNOTS) // 2 - 1  # of the inner knots
_SCATTER, _SCATTER_HITS = 0.13, 4  # of log amplitude: what is expected, and how firmly
_MOST_WEIGHT = 20  # beyond so many hits, the profile's own faults rule
_BY_CHANCE = 0.8
_RING_EDGE = 1.3  # in Cherenkov angles. Beyond it the profile is too steep to tell an energy
_NO_RING = 0.1  # prior odds that the amplitudes have nothing to do with the axis


class RingScratch(Record):
    sum: Annotated[Singles, _CELLS]  # of the hits' residuals, for an axis in each cell
    square: Annotated[Singles, _CELLS]
    distance: Annotated[Singles, _CELLS]  # of one hit from each cell
    rest: Annotated[Singles, _CELLS]  # its level, less a part of the profile
    moments: Annotated[Floats, 3, _SIDE]  # of the posterior, across, for each column of cells
    bends: Annotated[Singles, len(KNOTS)]  # the profile, as `shape_ring` leaves it
    along: Annotated[Floats, MAX_HITS]  # each hit's two angles
    across: Annotated[Floats, MAX_HITS]
    level: Annotated[Floats, MAX_HITS]  # log(amplitude × distance)
    log_amplitude: Annotated[Floats, MAX_HITS]
    radius: Annotated[Floats, MAX_HITS]  # from the ring's centre
    miss: Annotated[Floats, MAX_HITS]  # the level, less the profile there
    counts: Annotated[Bytes, MAX_HITS]  # whether it is in the sums


class Posterior(NamedTuple):
    along: float
    across: float
    along2: float  # its covariance
    mixed: float
    across2: float
    belief: float  # the probability that there is a ring


@inline
def shape_ring(room: RingScratch, profile: Floats) -> None:
    """The profile is the log of amplitude × distance, straight between the knots k and flat after
    the last. As a sum it vectorises, where a look-up would not:

        profile(x) = constant + Σ bend_i max(x, k_i)
    """
    slope, constant = 0.0, profile[0]
    for i in range(len(KNOTS) - 1):
        bend = (profile[i + 1] - profile[i]) / (KNOTS[i + 1] - KNOTS[i]) - slope
        room.bends[i] = bend
        slope, constant = slope + bend, constant - room.bends[i] * KNOTS[i]
    room.bends[len(KNOTS) - 1] = constant


@inline
def _bends(room: RingScratch) -> tuple[Any, ...]:
    b = room.bends
    return b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7], b[8], b[9]


@inline
def _less_bends(rest: Any, bends: tuple[Any, ...], x: Any, first: int) -> Any:
    """Take off the terms of half the inner knots."""
    for i in range(first, first + _HALF):
        rest -= bends[i] * (x if x > _KNOTS[i] else _KNOTS[i])
    return rest


@inline
def _capped(x: Any) -> Any:
    return x if x < _KNOTS[-1] else _KNOTS[-1]


@kernel
def count_hit(room: RingScratch, hit: int, width: float, sign: float) -> None:
    """Add a hit's residual to every cell, or take it out. Each loop has half of the knots, whose
    numbers then stay in the processor's registers."""
    real, bends = np.float32, _bends(room)
    along, across, scale = real(room.along[hit]), real(room.across[hit]), real(width)
    level, times = real(room.level[hit]) - bends[9], real(sign)
    sums, squares, distances, rests = room.sum, room.square, room.distance, room.rest
    for cell in range(_CELLS):
        a, b = along - scale * _ALONG[cell], across - scale * _ACROSS[cell]
        x = distances[cell] = _capped(np.sqrt(a * a + b * b))
        rests[cell] = _less_bends(level - bends[0] * x, bends, x, 1)
    for cell in range(_CELLS):
        r = _less_bends(rests[cell], bends, distances[cell], 1 + _HALF)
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
    sums, squares, moments = room.sum, room.square, room.moments
    for column in range(_SIDE):
        moments[0, column] = moments[1, column] = moments[2, column] = 0.0
    for first in range(0, _CELLS, _SIDE):
        across = float(_ACROSS[first])
        for column in range(_SIDE):
            cell = unsigned(first + column)
            variance = (squares[cell] - sums[cell] * sums[cell] * per_hit) * per_freedom
            weight = _PRIOR[cell] * (_likelihood(variance, freedom) + no_ring)
            moments[0, column] += weight
            moments[1, column] += weight * across
            moments[2, column] += weight * across * across
    total = a = b = aa = ab = bb = 0.0
    for column in range(_SIDE):
        along, weight, sideways = _ALONG[column], moments[0, column], moments[1, column]
        total, a, b = total + weight, a + weight * along, b + sideways
        aa, ab, bb = aa + weight * along * along, ab + sideways * along, bb + moments[2, column]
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
def centre_ring(room: RingScratch, n: int, centre: Posterior) -> None:
    bends = _bends(room)
    for i in range(n):
        a, b = room.along[i] - centre.along, room.across[i] - centre.across
        room.radius[i] = math.sqrt(a * a + b * b)
        x = _capped(room.radius[i])
        rest = room.level[i] - bends[9] - bends[0] * x
        room.miss[i] = _less_bends(_less_bends(rest, bends, x, 1), bends, x, 5)


@kernel
def residuals(room: RingScratch, n: int, only_counted: int) -> tuple[float, int]:
    """Their rms about the best scale, and the hit that no such scatter explains, or -1."""
    count = total = square = 0.0
    low, lowest, high, highest = math.inf, -1, -math.inf, -1
    for i in range(n):
        if room.counts[i] or not only_counted:
            r = room.miss[i]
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
def ring_level(room: RingScratch, n: int) -> float:
    """The mean of log(amplitude × distance) less the profile, over the hits that fit the ring."""
    total = weights = 0.0
    for i in range(n):
        weight = room.counts[i] / (1.0 + (room.radius[i] / _RING_EDGE) ** 12)
        total, weights = total + weight * room.miss[i], weights + weight
    return total / weights
