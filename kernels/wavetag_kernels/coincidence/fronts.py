"""The events in one cluster of hits.

A cluster may hold a shower with chance hits around it, two showers, a nearby source, or only
chance hits.
"""

from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.consensus import (
    FREE,
    SAMPLE_SIZE,
    TRIAL,
    Cluster,
    Search,
    choose_sample,
    consensus,
    count_bits,
    is_causal,
)
from wavetag_kernels.coincidence.refinement import EXAMPLES, fit_trial, is_event, relabel
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.selection.showers import FrontRules


@kernel
def _in_reach_of(cluster: Cluster, hit: int, sampled: int, bits: int, search: Search) -> bool:
    for a in range(sampled):
        if (bits >> a) & 1 and not is_causal(cluster, hit, cluster.sample[a], search):
            return False
    return True


@inline
def _is_cut_from_more(cluster: Cluster, n: int, label: int, search: Search) -> bool:
    """More free hits are in reach of this front than chance explains: it is a slice of a nearby
    source's curved front, which must reach the selection whole."""
    sampled, size, companions = choose_sample(cluster, n, label, search), 0, 0
    for i in range(n):
        size += cluster.labels[i] == label
        if cluster.labels[i] == FREE:
            beside = False  # across a gap, light could connect almost anything
            for a in range(sampled):
                beside |= cluster.groups[cluster.sample[a]] == cluster.groups[i]
            companions += beside and _in_reach_of(cluster, i, sampled, (1 << sampled) - 1, search)
    return companions > 1 + size // tuning.HITS_PER_COMPANION


@inline
def _separate_groups(cluster: Cluster, sampled: int) -> bool:
    """Let no sampled hit have a partner across a gap. Returns whether any had."""
    parted = False
    for a in range(sampled):
        for b in range(sampled):
            if cluster.groups[cluster.sample[a]] != cluster.groups[cluster.sample[b]]:
                parted |= cluster.partners[a] >> b & 1 != 0
                cluster.partners[a] &= ~(1 << b)
    return parted


@kernel
def _try_clique(cluster: Cluster, n: int, sampled: int, search: Search) -> bool:
    """Put on trial a large set of free hits that light could connect pair by pair, if there is
    one."""
    clique, candidates = 0, (1 << sampled) - 1
    while candidates:
        choice, most = 0, -1
        for a in range(sampled):
            partners = count_bits(cluster.partners[a] & candidates)
            if (candidates >> a) & 1 and partners > most:
                choice, most = a, partners
        clique, candidates = clique | 1 << choice, candidates & cluster.partners[choice]
    size = 0
    for a in range(sampled):
        if (clique >> a) & 1:
            cluster.labels[cluster.sample[a]], size = TRIAL, size + 1
    for i in range(n if sampled == SAMPLE_SIZE else 0):
        if cluster.labels[i] == FREE and _in_reach_of(cluster, i, sampled, clique, search):
            cluster.labels[i], size = TRIAL, size + 1
    if size < search.min_hits:
        relabel(cluster.labels, n, TRIAL, FREE)
    return size >= search.min_hits


@inline
def _find_clique(
    cluster: Cluster, n: int, sampled: int, search: Search, options: FitOptions, rules: FrontRules
) -> bool:
    """Across gaps, only a front that can be a shower's counts as one."""
    if not _try_clique(cluster, n, sampled, search):
        return False
    if (
        not _separate_groups(cluster, sampled)
        or fit_trial(cluster, n, options, rules)[1] <= rules.good_residual_ns
    ):
        return True
    relabel(cluster.labels, n, TRIAL, FREE)
    return _try_clique(cluster, n, sampled, search)


@part(**EXAMPLES)
def find_events(
    cluster: Cluster, n: int, search: Search, options: FitOptions, rules: FrontRules
) -> int:
    """Label the first `n` hits with the events they form. Returns the highest label in use."""
    labels, free, events = cluster.labels, variable(FREE), 0
    for i in range(n):
        labels[i] = FREE
    sampled = choose_sample(cluster, n, free, search)
    while events < tuning.MAX_FRONTS and sampled >= min(search.min_hits, SAMPLE_SIZE):
        plane, vote = consensus(cluster, n, sampled, search)
        if vote <= 3.0 or not is_event(cluster, n, plane, search, options, rules):
            relabel(labels, n, TRIAL, FREE)
            break
        events += 1
        relabel(labels, n, TRIAL, events)
        sampled = choose_sample(cluster, n, free, search)
    for label in range(1, events + 1):
        if _is_cut_from_more(cluster, n, label, search):
            relabel(labels, n, label, FREE)
        sampled = choose_sample(cluster, n, free, search)
    while events < 2 * tuning.MAX_FRONTS and _find_clique(
        cluster, n, sampled, search, options, rules
    ):
        events += 1
        relabel(labels, n, TRIAL, events)
        sampled = choose_sample(cluster, n, free, search)
    return events
