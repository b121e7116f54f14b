"""First looks at the `memory` of sources, which spare an event nearly all of the fits."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats, Record
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled, smaller
from wavetag_kernels.matrices import Matrix, quadratic, vector_at
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import WIDTH, Mask, Real, any_of, bits_of
from wavetag_kernels.native.sweeps import Rows, load
from wavetag_kernels.selection.memory import (
    BUSY_SKY_SR,
    REJECTED,
    RING,
    RISKS,
    WIDEST_SR,
    Glance,
    Sighting,
    Sources,
)
from wavetag_kernels.selection.sphere import KM, Sight
from wavetag_kernels.selection.tracks import SPEED_M_PER_S

_GLANCE_CHI2, _AMONG_PER_M = 40.0, 2e-4
_FASTEST_M_PER_NS = 6e-7
_SKEW_M = 2000.0  # from the hits' centre, to where a lopsided footprint's plane is tangent
_PER_KM = 1.0 / KM


@inline
def is_elsewhere(track: Record, seen: Sighting) -> bool:
    """By bearing alone, at a fiftieth of the cost of a forecast. In any doubt it is not."""
    m, spread = vector_at(track.m), track.place_covariance
    length = math.sqrt(dot(m, m))
    per_m = (length - 1.0) * _PER_KM
    base_m = add_scaled(seen.centre_m, vector_at(track.anchor_m), -1.0)
    toward = add_scaled(m, base_m, -per_m * length)
    nearer = 1.0 / math.sqrt(dot(toward, toward))
    blur = 6.0 * math.sqrt(spread[0] + spread[4] + spread[8])
    flown_m = 0.0 if track.fixed else _FASTEST_M_PER_NS * abs(seen.time_ns - track.last_ns)
    doubt = blur * (1.0 + math.sqrt(dot(base_m, base_m)) * _PER_KM)
    doubt += (flown_m + _SKEW_M) * (abs(per_m) + blur * _PER_KM)
    x, y, own = seen.bearing
    miss = (toward.x * nearer - x) ** 2 + (toward.y * nearer - y) ** 2
    return bool(miss > (0.03 + own + doubt * nearer * length) ** 2)


@inline
def ring_row(kind: int, birth: int) -> int:
    """A ring fills backward, so that from its newest row on, each is older."""
    return kind * RING + (-birth & (RING - 1))


@inline
def spreads(covariance: Matrix, toward: Vector) -> tuple[float, float]:
    """The variances of a glance."""
    along = quadratic(covariance, toward)
    return covariance.x.x + covariance.y.y + covariance.z.z - along, along * _PER_KM**2


@inline
def note(
    glances: Floats, row: int, sight: Sight, covariance: Matrix, time_ns: float, birth: int
) -> None:
    for axis in range(3):
        glances[row, Glance.anchor_m.value + axis] = sight.anchor_m[axis]
        glances[row, Glance.toward.value + axis] = sight.toward[axis]
    across, along = spreads(covariance, sight.toward)
    glances[row, Glance.across_variance.value] = across
    glances[row, Glance.along_variance.value] = along
    glances[row, Glance.per_m.value], glances[row, Glance.last_ns.value] = sight.per_m, time_ns
    glances[row, Glance.birth.value] = birth


@inline
def _vector(glances: Floats, rows: Rows, column: int) -> Vector:
    x, y = load(glances, rows, column), load(glances, rows, column + 1)
    return Vector(x, y, load(glances, rows, column + 2))


@inline
def _are_in_sight(
    glances: Floats,
    rows: Rows,
    time_ns: float,
    own: Sight,
    own_spreads: tuple[float, float],
    widest_sr: Real,
) -> Mask:
    """Roughly: the two directions agree, allowing for parallax and motion, and so do the
    distances."""
    per_m, (own_across, own_along) = load(glances, rows, Glance.per_m.value), own_spreads
    along = load(glances, rows, Glance.along_variance.value)
    anchor_m = _vector(glances, rows, variable(Glance.anchor_m.value))
    base_m = scaled(add_scaled(anchor_m, own.anchor_m, -1.0), -1.0)
    toward = add_scaled(_vector(glances, rows, variable(Glance.toward.value)), base_m, -per_m)
    ratio, square = dot(toward, own.toward), dot(toward, toward)
    since_ns = time_ns - load(glances, rows, Glance.last_ns.value)
    moved = SPEED_M_PER_S * 1e-9 * since_ns * (per_m + 5e-6)
    spread = load(glances, rows, Glance.across_variance.value) + own_across * square
    spread += smaller(moved * moved, smaller(widest_sr, WIDEST_SR))
    sideways_m = dot(base_m, own.toward)
    lever = dot(base_m, toward) - sideways_m * ratio  # of the miss, along the parallax
    slack = spread + along * (dot(base_m, base_m) - sideways_m * sideways_m)
    miss = square - ratio * ratio - lever * lever * along / slack
    apart, stretch = per_m - own.per_m * ratio, 1.0 + abs(own.per_m * sideways_m)
    doubt = along * stretch * stretch + own_along * square
    same_distance = apart * apart < _GLANCE_CHI2 * (doubt + spread * own.per_m**2)
    in_sight: Mask = (ratio > 0.0) & (miss < _GLANCE_CHI2 * spread) & same_distance
    return in_sight


@kernel
def worth_a_fit(
    sources: Sources,
    kind: int,
    time_ns: float,
    own: Sight,
    own_spreads: tuple[float, float],
    own_sr: float,
    stake: int,
) -> int:
    """Of the events in one ring. Bit i is for the one that has had i newer ones."""
    state, glances, bits = sources.state[0], sources.glances, 0
    newest, may_be_among = state.births[kind] - 1, stake == REJECTED and own.per_m > _AMONG_PER_M
    for i in range(0, RING, WIDTH):
        rows = kind * RING + i, 2 * RING
        newer = newest - load(glances, rows, Glance.birth.value)
        widest_sr = RISKS[stake, 1] * BUSY_SKY_SR / (newer + 1e-3)  # that would be a surprise
        alive = (load(glances, rows, Glance.until_s.value) >= state.clock_s) & ~(widest_sr < own_sr)
        if any_of(alive):
            among_antennas = (load(glances, rows, Glance.per_m.value) > _AMONG_PER_M) & may_be_among
            in_sight = _are_in_sight(glances, rows, time_ns, own, own_spreads, widest_sr)
            bits |= bits_of(alive & (among_antennas | in_sight)) << i
    by_row, turn = np.uint64(bits), -newest & (RING - 1)
    return int(np.int64(by_row >> np.uint64(turn) | by_row << np.uint64(-turn & (RING - 1))))
