"""The plane that most hits of a cluster lie on, by RANSAC: three fix one, and the others vote."""

import math
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.geometry import Vector, add_scaled, cross, dot, larger, scaled
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import WIDTH, Real, where, zeros
from wavetag_kernels.native.sweeps import load, store
from wavetag_kernels.plane.table import TIME, WEIGHT, copy_row, new_table, position

FREE, TRIAL = 0, -1  # labels; events count from 1
_VOTES = TIME + 1  # a column of `Cluster.planes`
SAMPLE_SIZE = 62  # the hits that planes are drawn through: as many as fit the bits of an integer


class Cluster(Bundle):
    table: Floats  # the hits, as the fit reads them
    rows: Integers  # their antennas
    groups: Integers  # hits that no gap parts have the same
    labels: Integers
    sample: Integers
    partners: Integers  # for each sampled hit, the bits of those that light could connect it to
    voter: Integers  # for each antenna, its hit in the front on trial
    subset: Floats
    triples: Floats  # the first hit of four triples, then the second, then the third
    planes: Floats  # two through each: their slowness, time and votes


class Search(NamedTuple):
    ns_per_m: float
    tolerance_ns: float
    min_hits: int


class Plane(NamedTuple):
    slowness: Vector  # ns/m
    time_ns: float


def new_cluster(capacity: int, antennas: int) -> Cluster:
    sizes = (capacity, capacity, capacity, SAMPLE_SIZE, SAMPLE_SIZE, antennas)
    rows, groups, labels, sample, partners, voter = (np.zeros(size, np.int64) for size in sizes)
    table, *others = (new_table(size) for size in (capacity, capacity, 3 * WIDTH, 2 * WIDTH))
    return Cluster(table, rows, groups, labels, sample, partners, voter, *others)


@inline
def count_bits(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count


@inline
def is_causal(cluster: Cluster, i: int, j: int, search: Search) -> bool:
    table = cluster.table
    apart = add_scaled(position(table, i), position(table, j), -1.0)
    lag_ns = max(abs(table[i, TIME] - table[j, TIME]) - search.tolerance_ns, 0.0)
    in_reach = lag_ns * lag_ns <= search.ns_per_m**2 * dot(apart, apart)
    return bool(in_reach & (cluster.rows[i] != cluster.rows[j]))


@kernel
def choose_sample(cluster: Cluster, n: int, label: int, search: Search) -> int:
    """All the hits with this label, or an even sample of them. Returns how many."""
    total = 0
    for i in range(n):
        total += cluster.labels[i] == label
    wanted, count, seen = min(total, SAMPLE_SIZE), 0, 0
    for i in range(n):
        if cluster.labels[i] == label:
            if seen * wanted >= count * total:
                cluster.sample[count], cluster.partners[count] = i, 0
                for other in range(count):
                    causal = is_causal(cluster, i, cluster.sample[other], search)
                    cluster.partners[count] |= causal << other
                    cluster.partners[other] |= causal << count
                count += 1
            seen += 1
    return count


@inline
def off_plane_ns(table: Floats, i: int, plane: Plane) -> float:
    return float(abs(table[i, TIME] - plane.time_ns - dot(plane.slowness, position(table, i))))


@inline
def _choose_voters(cluster: Cluster, n: int) -> int:
    """Copy the free hits, or an even sample, to `subset`. Each weighs as many as it stands for."""
    count, stride = 0, 1 + n // tuning.VOTERS
    for hit in range(0, n, stride):
        if cluster.labels[hit] == FREE:
            copy_row(cluster.table, hit, cluster.subset, count)
            store(cluster.subset, count, WEIGHT, float(stride))
            count += 1
    return count


@inline
def _votes(voters: Floats, n: int, slowness: Vector, time_ns: Real, per_tolerance: float) -> Real:
    """For each of four planes: up to 1 from each free hit."""
    votes: Real = zeros()
    for i in range(n):
        miss = abs(voters[i, TIME] - time_ns - dot(slowness, position(voters, i))) * per_tolerance
        vote = voters[i, WEIGHT] * (1.0 - tuning.EDGE_PENALTY * miss * miss)
        votes += where(miss <= 1.0, vote, 0.0)
    return votes


@inline
def _corner(triples: Floats, count: int, corner: int) -> tuple[Vector, Real]:
    rows = corner * WIDTH, corner * WIDTH + count
    return position(triples, rows), load(triples, rows, TIME)


@kernel
def _elect(
    cluster: Cluster, voters: int, count: int, search: Search, best: Plane, most: float
) -> tuple[Plane, float]:
    """The best of the plane so far, and of the two planes through each waiting triple."""
    origin, time_ns = _corner(cluster.triples, count, variable(0))
    a, a_ns = _corner(cluster.triples, count, variable(1))
    b, b_ns = _corner(cluster.triples, count, variable(2))
    a, b = add_scaled(a, origin, -1.0), add_scaled(b, origin, -1.0)
    normal = cross(a, b)
    inverse = 1.0 / dot(normal, normal)
    # The slowness s has s·a = Δt_a and s·b = Δt_b. Its part along the normal makes |s| = 1/c.
    in_plane = add_scaled(
        scaled(cross(b, normal), a_ns - time_ns), cross(normal, a), b_ns - time_ns
    )
    in_plane = scaled(in_plane, inverse)
    rise = math.sqrt(larger(search.ns_per_m**2 - dot(in_plane, in_plane), 0.0) * inverse)
    planes = cluster.planes
    for side in range(2):
        slowness, rows = add_scaled(in_plane, normal, rise * (2.0 * side - 1.0)), (side * WIDTH, 0)
        start_ns = time_ns - dot(slowness, origin)
        votes = _votes(cluster.subset, voters, slowness, start_ns, 1.0 / search.tolerance_ns)
        for column, value in enumerate((slowness.x, slowness.y, slowness.z, start_ns, votes)):
            store(planes, rows, column, value)
    for lane in range(count):
        for row in (lane, lane + WIDTH):
            if planes[row, _VOTES] > most:
                best, most = Plane(position(planes, row), planes[row, TIME]), planes[row, _VOTES]
    return best, most


@kernel
def consensus(cluster: Cluster, n: int, sampled: int, search: Search) -> tuple[Plane, float]:
    """Triples wait until they are four, and are then tried side by side."""
    partners, at, voters = cluster.partners, cluster.sample, _choose_voters(cluster, n)
    best, most, waiting = Plane(Vector(0.0, 0.0, 0.0), 0.0), 0.0, variable(0)
    others = min(search.min_hits, SAMPLE_SIZE // 4) - 3  # that a triple needs in reach to matter
    for i in range(sampled):
        tries = 0
        for j in range(i + 1, sampled):
            common = partners[i] & partners[j] if (partners[i] >> j) & 1 else 0
            limit = min(tries + tuning.TRIES_PER_PAIR, tuning.TRIES_PER_HIT)
            for k in range(sampled - 1, j if common and tries < limit else sampled, -1):
                in_reach = count_bits(common & partners[k]) if (common >> k) & 1 else -1
                if tries < limit and in_reach >= others:
                    for corner, hit in enumerate((at[i], at[j], at[k])):
                        copy_row(cluster.table, hit, cluster.triples, corner * WIDTH + waiting)
                    tries, waiting = tries + 1, waiting + 1
                    if waiting == WIDTH:
                        best, most = _elect(cluster, voters, waiting, search, best, most)
                        waiting = 0
        if waiting:
            (best, most), waiting = _elect(cluster, voters, waiting, search, best, most), 0
        if most > tuning.CLEAR_MAJORITY * n:
            break
    return best, most
