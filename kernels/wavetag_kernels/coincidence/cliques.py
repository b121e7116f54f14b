"""Hits that light could connect pair by pair, though they lie on no front.

They are events too. The cuts reject nearly all, but the veto and the shift must see them, and a
site that asks for fewer than five antennas has no others.
"""

from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import add_scaled, dot
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.table import TIME, new_table, position
from wavetag_kernels.selection.search.pool import NO_FRONT, Search, new_search

SAMPLE_SIZE = 62  # the hits that a clique is sought among: as many as fit the bits of an integer


class Cluster(Bundle):
    table: Floats  # the hits, as the fit reads them
    search: Search  # with their antennas, and their labels
    groups: Integers  # hits that no gap parts have the same
    sample: Integers
    partners: Integers  # for each sampled hit, the bits of those that light could connect it to


class Reach(NamedTuple):
    ns_per_m: float
    tolerance_ns: float


def new_cluster(capacity: int, antennas: int) -> Cluster:
    return Cluster(
        table=new_table(capacity),
        search=new_search(capacity, antennas),
        groups=np.zeros(capacity, np.int64),
        sample=np.zeros(SAMPLE_SIZE, np.int64),
        partners=np.zeros(SAMPLE_SIZE, np.int64),
    )


@inline
def _count_bits(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count


@inline
def _is_causal(cluster: Cluster, i: int, j: int, reach: Reach) -> bool:
    table, antennas = cluster.table, cluster.search.antennas
    apart = add_scaled(position(table, i), position(table, j), -1.0)
    lag_ns = max(abs(table[i, TIME] - table[j, TIME]) - reach.tolerance_ns, 0.0)
    in_reach = lag_ns * lag_ns <= reach.ns_per_m**2 * dot(apart, apart)
    return bool(in_reach & (antennas[i] != antennas[j]))


@inline
def connected_core(cluster: Cluster, n: int, least_hits: int, reach: Reach) -> int:
    """The bits of those few hits that could be among so many connected pair by pair, as in an
    event. A hit with too few partners is struck out, which may leave others with too few."""
    partners, left, before = cluster.partners, (1 << n) - 1, 0
    for a in range(n):
        partners[a] = 0
        for b in range(a):
            causal = _is_causal(cluster, a, b, reach)
            partners[a] |= causal << b
            partners[b] |= causal << a
    while left != before:
        before = left
        for a in range(n):
            left &= ~((_count_bits(partners[a] & left) < least_hits - 1) << a)
    return left


@kernel
def choose_sample(cluster: Cluster, n: int, reach: Reach) -> int:
    """All the hits that are in no event, or an even sample of them. Returns how many."""
    labels, total = cluster.search.labels, 0
    for i in range(n):
        total += labels[i] <= NO_FRONT
    wanted, count, seen = min(total, SAMPLE_SIZE), 0, 0
    for i in range(n):
        if labels[i] <= NO_FRONT:
            if seen * wanted >= count * total:
                cluster.sample[count], cluster.partners[count] = i, 0
                for other in range(count):
                    causal = _is_causal(cluster, i, cluster.sample[other], reach)
                    cluster.partners[count] |= causal << other
                    cluster.partners[other] |= causal << count
                count += 1
            seen += 1
    return count


@inline
def separate_groups(cluster: Cluster, sampled: int) -> None:
    """Let no sampled hit have a partner across a gap."""
    for a in range(sampled):
        for b in range(sampled):
            if cluster.groups[cluster.sample[a]] != cluster.groups[cluster.sample[b]]:
                cluster.partners[a] &= ~(1 << b)


@kernel
def _in_reach_of(cluster: Cluster, hit: int, sampled: int, bits: int, reach: Reach) -> bool:
    for a in range(sampled):
        if (bits >> a) & 1 and not _is_causal(cluster, hit, cluster.sample[a], reach):
            return False
    return True


@kernel
def label_clique(cluster: Cluster, n: int, sampled: int, label: int, reach: Reach) -> int:
    """Give this label to a large clique, found greedily. Returns its size."""
    labels, clique, candidates = cluster.search.labels, 0, (1 << sampled) - 1
    while candidates:
        choice, most = 0, -1
        for a in range(sampled):
            partners = _count_bits(cluster.partners[a] & candidates)
            if (candidates >> a) & 1 and partners > most:
                choice, most = a, partners
        clique, candidates = clique | 1 << choice, candidates & cluster.partners[choice]
    size = 0
    for a in range(sampled):
        if (clique >> a) & 1:
            labels[cluster.sample[a]], size = label, size + 1
    for i in range(n if sampled == SAMPLE_SIZE else 0):
        if labels[i] <= NO_FRONT and _in_reach_of(cluster, i, sampled, clique, reach):
            labels[i], size = label, size + 1
    return size
