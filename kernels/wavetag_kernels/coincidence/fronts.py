"""The events in one cluster of hits.

A cluster may hold a shower with chance hits around it, two showers, a nearby source, or only
chance hits. Plane fronts are found by consensus: three hits fix a plane, and the others vote.
"""

import math
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers, Record
from wavetag_kernels.geometry import Vector, add_scaled, cross, dot, scaled
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.plane.fit import fit_plane, propagation
from wavetag_kernels.plane.table import TIME, copy_row, new_table, position
from wavetag_kernels.selection.outliers import is_nearby

FREE, _TRIAL = 0, -1  # labels; events count from 1
_ANCHORS = 62  # the hits that seed planes: as many as fit the bits of an integer
_MAX_FRONTS = 16
_TRIES_PER_HIT, _TRIES_PER_PAIR = 32, 8
_REFINEMENTS = 3


class Cluster(NamedTuple):
    table: Floats  # the hits, as the fit reads them
    rows: Integers  # their antennas
    labels: Integers
    anchors: Integers
    partners: Integers  # for each anchor, the bits of the anchors that light could connect it to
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
    sizes = (capacity, capacity, _ANCHORS, _ANCHORS, antennas)
    rows, labels, anchors, partners, voter = (np.zeros(size, np.int64) for size in sizes)
    return Cluster(new_table(capacity), rows, labels, anchors, partners, voter, new_table(capacity))


@inline
def _count_bits(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count


@inline
def _is_causal(cluster: Cluster, i: int, j: int, search: Search) -> bool:
    table = cluster.table
    apart = add_scaled(position(table, i), position(table, j), -1.0)
    lag_ns = max(abs(table[i, TIME] - table[j, TIME]) - search.tolerance_ns, 0.0)
    in_reach = lag_ns * lag_ns <= search.ns_per_m**2 * dot(apart, apart)
    return bool(in_reach & (cluster.rows[i] != cluster.rows[j]))


@kernel
def _choose_anchors(cluster: Cluster, n: int, label: int, search: Search) -> int:
    """All the hits with this label, or an even sample of them. Returns how many."""
    total = 0
    for i in range(n):
        total += cluster.labels[i] == label
    wanted, count, seen = min(total, _ANCHORS), 0, 0
    for i in range(n):
        if cluster.labels[i] == label:
            if seen * wanted >= count * total:
                cluster.anchors[count], cluster.partners[count] = i, 0
                for other in range(count):
                    causal = _is_causal(cluster, i, cluster.anchors[other], search)
                    cluster.partners[count] |= causal << other
                    cluster.partners[other] |= causal << count
                count += 1
            seen += 1
    return count


@inline
def _miss_ns(table: Floats, i: int, plane: Plane) -> float:
    return float(abs(table[i, TIME] - plane.time_ns - dot(plane.slowness, position(table, i))))


@kernel
def _best_through(
    table: Floats, labels: Integers, n: int, i: int, j: int, k: int, search: Search
) -> tuple[Plane, float]:
    """The better of the two planes through three hits, and its vote: up to 1 from each free hit."""
    origin = position(table, i)
    a, b = (
        add_scaled(position(table, j), origin, -1.0),
        add_scaled(position(table, k), origin, -1.0),
    )
    lag_a, lag_b = table[j, TIME] - table[i, TIME], table[k, TIME] - table[i, TIME]
    normal = cross(a, b)
    inverse = 1.0 / dot(normal, normal)
    in_plane = add_scaled(scaled(cross(b, normal), lag_a), cross(normal, a), lag_b)
    in_plane = scaled(in_plane, inverse)
    rise = math.sqrt(max(search.ns_per_m**2 - dot(in_plane, in_plane), 0.0) * inverse)
    best, most = Plane(origin, 0.0), 0.0
    for side in (-1.0, 1.0):
        slowness = add_scaled(in_plane, normal, side * rise)
        plane, vote = Plane(slowness, table[i, TIME] - dot(slowness, origin)), 0.0
        for hit in range(n):
            miss = _miss_ns(table, hit, plane) / search.tolerance_ns
            vote += 1.0 - 0.5 * miss * miss if miss <= 1.0 and labels[hit] == FREE else 0.0
        if vote > most:
            best, most = plane, vote
    return best, most


@kernel
def _consensus(cluster: Cluster, n: int, anchors: int, search: Search) -> tuple[Plane, float]:
    table, labels, partners, at = cluster.table, cluster.labels, cluster.partners, cluster.anchors
    best, most = Plane(Vector(0.0, 0.0, 0.0), 0.0), 0.0
    others = min(search.min_hits, _ANCHORS // 4) - 3  # that a triple needs in reach to matter
    for i in range(anchors):
        tries = 0
        for j in range(i + 1, anchors):
            common = partners[i] & partners[j] if (partners[i] >> j) & 1 else 0
            limit = min(tries + _TRIES_PER_PAIR, _TRIES_PER_HIT)
            for k in range(anchors - 1, j if common and tries < limit else anchors, -1):
                in_reach = _count_bits(common & partners[k]) if (common >> k) & 1 else -1
                if tries < limit and in_reach >= others:
                    tries += 1
                    plane, vote = _best_through(table, labels, n, at[i], at[j], at[k], search)
                    if vote > most:
                        best, most = plane, vote
        if most > 0.9 * n:
            break
    return best, most


@inline
def _relabel(labels: Integers, n: int, old: int, new: int) -> None:
    for i in range(n):
        labels[i] = new if labels[i] == old else labels[i]


@inline
def _gather(cluster: Cluster, n: int, plane: Plane, tolerance_ns: float) -> int:
    """Put on trial each antenna's free hit nearest to the plane, and copy those to `subset`."""
    table, labels, size = cluster.table, cluster.labels, 0
    _relabel(labels, n, _TRIAL, FREE)
    for i in range(n):
        cluster.voter[cluster.rows[i]] = -1
    for i in range(n):
        rival, miss_ns = cluster.voter[cluster.rows[i]], _miss_ns(table, i, plane)
        to_beat_ns = tolerance_ns if rival < 0 else _miss_ns(table, rival, plane)
        if labels[i] == FREE and miss_ns < to_beat_ns:
            cluster.voter[cluster.rows[i]] = i
    for i in range(n):
        if cluster.voter[cluster.rows[i]] == i:
            labels[i] = _TRIAL
            copy_row(table, i, cluster.subset, size)
            size += 1
    return size


@kernel
def _is_front(
    cluster: Cluster, n: int, plane: Plane, search: Search, options: Record, rules: Record
) -> bool:
    """Refit and regather until the trial settles. It holds if it looks like a distant source."""
    previous, holds = 0, False
    for _ in range(_REFINEMENTS):
        size = _gather(cluster, n, plane, search.tolerance_ns)
        if size < max(search.min_hits - 1, 4):
            return False
        fit = fit_plane(cluster.subset, size, options)
        near = is_nearby(fit, rules.min_distance_km, rules.min_height_km)
        holds = size >= search.min_hits and fit.residual_ns <= rules.bad_residual_ns and not near
        if size in (previous, n):
            break
        slowness, time_ns = scaled(propagation(fit), search.ns_per_m), 0.0
        for i in range(size):
            time_ns += cluster.subset[i, TIME] - dot(slowness, position(cluster.subset, i))
        plane, previous = Plane(slowness, time_ns / size), size
    return holds


@kernel
def _in_reach_of(cluster: Cluster, hit: int, anchors: int, bits: int, search: Search) -> bool:
    for a in range(anchors):
        if (bits >> a) & 1 and not _is_causal(cluster, hit, cluster.anchors[a], search):
            return False
    return True


@inline
def _is_cut_from_more(cluster: Cluster, n: int, label: int, search: Search) -> bool:
    """More free hits are in reach of this front than chance explains: it is a slice of a nearby
    source's curved front, which must reach the selection whole."""
    anchors, size, companions = _choose_anchors(cluster, n, label, search), 0, 0
    for i in range(n):
        size += cluster.labels[i] == label
        if cluster.labels[i] == FREE:
            companions += _in_reach_of(cluster, i, anchors, (1 << anchors) - 1, search)
    return companions > 1 + size // 4


@inline
def _label_core(cluster: Cluster, n: int, anchors: int, label: int, search: Search) -> bool:
    """Label a large set of free hits that light could connect pair by pair, if it is an event."""
    core, candidates = 0, (1 << anchors) - 1
    while candidates:
        choice, most = 0, -1
        for a in range(anchors):
            partners = _count_bits(cluster.partners[a] & candidates)
            if (candidates >> a) & 1 and partners > most:
                choice, most = a, partners
        core, candidates = core | 1 << choice, candidates & cluster.partners[choice]
    size = 0
    for a in range(anchors):
        if (core >> a) & 1:
            cluster.labels[cluster.anchors[a]], size = _TRIAL, size + 1
    for i in range(n if anchors == _ANCHORS else 0):
        if cluster.labels[i] == FREE and _in_reach_of(cluster, i, anchors, core, search):
            cluster.labels[i], size = _TRIAL, size + 1
    _relabel(cluster.labels, n, _TRIAL, label if size >= search.min_hits else FREE)
    return size >= search.min_hits


@kernel
def find_events(cluster: Cluster, n: int, search: Search, options: Record, rules: Record) -> int:
    """Label the first `n` hits with the events they form. Returns the highest label in use."""
    labels, free, events = cluster.labels, variable(FREE), 0
    for i in range(n):
        labels[i] = FREE
    anchors = _choose_anchors(cluster, n, free, search)
    while events < _MAX_FRONTS and anchors >= min(search.min_hits, _ANCHORS):
        plane, vote = _consensus(cluster, n, anchors, search)
        if vote <= 3.0 or not _is_front(cluster, n, plane, search, options, rules):
            _relabel(labels, n, _TRIAL, FREE)
            break
        events += 1
        _relabel(labels, n, _TRIAL, events)
        anchors = _choose_anchors(cluster, n, free, search)
    for label in range(1, events + 1):
        if _is_cut_from_more(cluster, n, label, search):
            _relabel(labels, n, label, FREE)
        anchors = _choose_anchors(cluster, n, free, search)
    while events < 2 * _MAX_FRONTS and _label_core(cluster, n, anchors, events + 1, search):
        events += 1
        anchors = _choose_anchors(cluster, n, free, search)
    return events
