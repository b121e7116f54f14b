"""The events in one cluster of hits: its fronts, and then any cliques among the hits that are left.

A cluster may hold a shower with chance hits around it, two showers, a nearby source, or only
chance hits.
"""

import math

from wavetag_kernels.coincidence.cliques import (
    Cluster,
    Reach,
    choose_sample,
    label_clique,
    new_cluster,
    separate_groups,
)
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.plane.shared import fit_plane
from wavetag_kernels.plane.table import copy_row
from wavetag_kernels.selection.search.fronts import Limits, find_fronts
from wavetag_kernels.selection.search.pool import NO_FRONT
from wavetag_kernels.selection.search.tuning import MAX_FRONTS
from wavetag_kernels.selection.showers import FrontRules, is_too_near, residual_share
from wavetag_kernels.selection.sphere_fit import fit_sphere
from wavetag_kernels.selection.tuning import AMPLE_HITS


@inline
def _unlabel(cluster: Cluster, n: int, label: int) -> None:
    for i in range(n):
        if cluster.search.labels[i] == label:
            cluster.search.labels[i] = NO_FRONT


@inline
def _has_gap(cluster: Cluster, n: int, label: int) -> bool:
    group, has_gap = -1, False
    for i in range(n):
        if cluster.search.labels[i] == label:
            has_gap |= group >= 0 and cluster.groups[i] != group
            group = cluster.groups[i]
    return has_gap


@kernel
def _fits(cluster: Cluster, n: int, label: int, options: FitOptions, rules: FrontRules) -> bool:
    """By the exact fits, which judge a few hits more strictly than the search can. Across a gap,
    light could connect almost anything, so there the front must be one that a shower can have."""
    chosen, size = cluster.search.chosen, 0
    for i in range(n):
        if cluster.search.labels[i] == label:
            copy_row(cluster.table, i, chosen, size)
            size += 1
    fit, good_ns = fit_plane(chosen, size, options), rules.good_residual_ns
    sphere = fit_sphere(chosen, size, fit, options.ns_per_m, math.inf)
    if not _has_gap(cluster, n, label):
        return fit.residual_ns <= good_ns or sphere.residual_ns <= good_ns
    residual_ns = fit.residual_ns * residual_share(fit, sphere, rules)
    return residual_ns <= good_ns and not is_too_near(fit, sphere, rules)


@inline
def _find_clique(
    cluster: Cluster, n: int, label: int, least_hits: int, options: FitOptions, rules: FrontRules
) -> bool:
    reach = Reach(options.ns_per_m, rules.min_outlier_ns)
    sampled = choose_sample(cluster, n, reach)
    size = label_clique(cluster, n, sampled, label, reach)
    is_bridged = size >= least_hits and _has_gap(cluster, n, label)
    if is_bridged and not _fits(cluster, n, label, options, rules):
        separate_groups(cluster, sampled)
        _unlabel(cluster, n, label)
        size = label_clique(cluster, n, sampled, label, reach)
    if size < least_hits:
        _unlabel(cluster, n, label)
    return size >= least_hits


@inline
def _has_twins(cluster: Cluster, n: int) -> bool:
    antennas, holder = cluster.search.antennas, cluster.search.holder
    for i in range(n):
        holder[antennas[i]] = i
    twins = 0
    for i in range(n):
        twins += holder[antennas[i]] != i
    return twins > 0


@part(cluster=new_cluster(1, 1))
def find_events(
    cluster: Cluster,
    n: int,
    least_hits: int,
    with_cliques: bool,
    options: FitOptions,
    rules: FrontRules,
) -> tuple[int, int]:
    """Label the first `n` hits with their events. Returns the highest label of a front, and of
    any event. Some labels may have no hits."""
    limits = Limits(least_hits, variable(MAX_FRONTS), _has_twins(cluster, n))
    fronts = find_fronts(cluster.search, cluster.table, n, limits, options, rules)
    left, highest = n, 0
    for label in range(1, fronts + 1):
        hits = cluster.search.found[label].hits
        if hits < AMPLE_HITS and not _fits(cluster, n, label, options, rules):
            _unlabel(cluster, n, label)
        else:
            left, highest = left - hits, label
    events = fronts = highest
    while with_cliques and events < 2 * MAX_FRONTS and left >= least_hits:
        if not _find_clique(cluster, n, events + 1, least_hits, options, rules):
            break
        events += 1
    return fronts, events
