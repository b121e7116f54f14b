"""The plane that most hits of a cluster lie on, by RANSAC: three fix one, and the others vote."""

import math
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.geometry import Vector, add_scaled, cross, dot, scaled
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import Real, where, zeros
from wavetag_kernels.native.sweeps import load, store, sweep, total
from wavetag_kernels.plane.table import TIME, WEIGHT, copy_row, new_table, position

FREE, TRIAL = 0, -1  # labels; events count from 1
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
    return Cluster(
        new_table(capacity), rows, groups, labels, sample, partners, voter, new_table(capacity)
    )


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
def _vote(voters: Floats, n: int, plane: Plane, per_tolerance: float) -> Real:
    votes: Real = zeros()
    for i in sweep(voters, n):
        rows = i, n
        p, s = position(voters, rows), plane.slowness
        off_ns = load(voters, rows, TIME) - plane.time_ns - (s.x * p.x + s.y * p.y + s.z * p.z)
        miss = abs(off_ns) * per_tolerance
        vote = load(voters, rows, WEIGHT) * (1.0 - tuning.EDGE_PENALTY * miss * miss)
        votes += where(miss <= 1.0, vote, 0.0)
    return votes


@inline
def _best_through(
    cluster: Cluster, voters: int, i: int, j: int, k: int, search: Search
) -> tuple[Plane, float]:
    """The better of the two planes through three hits, and its vote: up to 1 from each free hit."""
    table = cluster.table
    origin = position(table, i)
    a, b = (
        add_scaled(position(table, j), origin, -1.0),
        add_scaled(position(table, k), origin, -1.0),
    )
    lag_a, lag_b = table[j, TIME] - table[i, TIME], table[k, TIME] - table[i, TIME]
    normal = cross(a, b)
    inverse = 1.0 / dot(normal, normal)
    # The slowness s has s·a = Δt_a and s·b = Δt_b. Its part along the normal makes |s| = 1/c.
    in_plane = add_scaled(scaled(cross(b, normal), lag_a), cross(normal, a), lag_b)
    in_plane = scaled(in_plane, inverse)
    rise = math.sqrt(max(search.ns_per_m**2 - dot(in_plane, in_plane), 0.0) * inverse)
    up, down = add_scaled(in_plane, normal, rise), add_scaled(in_plane, normal, -rise)
    a_plane = Plane(down, table[i, TIME] - dot(down, origin))
    b_plane = Plane(up, table[i, TIME] - dot(up, origin))
    subset, per_ns = cluster.subset, 1.0 / search.tolerance_ns
    a_vote, b_vote = total(
        subset, (_vote(subset, voters, a_plane, per_ns), _vote(subset, voters, b_plane, per_ns))
    )
    return (b_plane, b_vote) if b_vote > a_vote else (a_plane, a_vote)


@kernel
def consensus(cluster: Cluster, n: int, sampled: int, search: Search) -> tuple[Plane, float]:
    partners, at, voters = cluster.partners, cluster.sample, _choose_voters(cluster, n)
    best, most = Plane(Vector(0.0, 0.0, 0.0), 0.0), 0.0
    others = min(search.min_hits, SAMPLE_SIZE // 4) - 3  # that a triple needs in reach to matter
    for i in range(sampled):
        tries = 0
        for j in range(i + 1, sampled):
            common = partners[i] & partners[j] if (partners[i] >> j) & 1 else 0
            limit = min(tries + tuning.TRIES_PER_PAIR, tuning.TRIES_PER_HIT)
            for k in range(sampled - 1, j if common and tries < limit else sampled, -1):
                in_reach = count_bits(common & partners[k]) if (common >> k) & 1 else -1
                if tries < limit and in_reach >= others:
                    tries += 1
                    plane, vote = _best_through(cluster, voters, at[i], at[j], at[k], search)
                    if vote > most:
                        best, most = plane, vote
        if most > tuning.CLEAR_MAJORITY * n:
            break
    return best, most
