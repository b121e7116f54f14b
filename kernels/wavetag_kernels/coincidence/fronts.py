"""The events in one cluster of hits.

A cluster may hold a shower with chance hits around it, two showers, a nearby source, or only
chance hits.
"""

from wavetag_kernels.aliases import Record
from wavetag_kernels.coincidence.consensus import (
    ANCHORS,
    FREE,
    TRIAL,
    Cluster,
    Search,
    choose_anchors,
    consensus,
    count_bits,
    is_causal,
)
from wavetag_kernels.coincidence.trial import EXAMPLES, is_event, misfit, relabel
from wavetag_kernels.native.compiler import inline, kernel, part, variable

_MAX_FRONTS = 16


@kernel
def _in_reach_of(cluster: Cluster, hit: int, anchors: int, bits: int, search: Search) -> bool:
    for a in range(anchors):
        if (bits >> a) & 1 and not is_causal(cluster, hit, cluster.anchors[a], search):
            return False
    return True


@inline
def _is_cut_from_more(cluster: Cluster, n: int, label: int, search: Search) -> bool:
    """More free hits are in reach of this front than chance explains: it is a slice of a nearby
    source's curved front, which must reach the selection whole."""
    anchors, size, companions = choose_anchors(cluster, n, label, search), 0, 0
    for i in range(n):
        size += cluster.labels[i] == label
        if cluster.labels[i] == FREE:
            beside = False  # across a gap, light could connect almost anything
            for a in range(anchors):
                beside |= cluster.groups[cluster.anchors[a]] == cluster.groups[i]
            companions += beside and _in_reach_of(cluster, i, anchors, (1 << anchors) - 1, search)
    return companions > 1 + size // 4


@inline
def _part_groups(cluster: Cluster, anchors: int) -> bool:
    """Let no anchor have a partner across a gap. Returns whether any had."""
    parted = False
    for a in range(anchors):
        for b in range(anchors):
            if cluster.groups[cluster.anchors[a]] != cluster.groups[cluster.anchors[b]]:
                parted |= cluster.partners[a] >> b & 1 != 0
                cluster.partners[a] &= ~(1 << b)
    return parted


@kernel
def _try_core(cluster: Cluster, n: int, anchors: int, search: Search) -> bool:
    """Put on trial a large set of free hits that light could connect pair by pair, if there is
    one."""
    core, candidates = 0, (1 << anchors) - 1
    while candidates:
        choice, most = 0, -1
        for a in range(anchors):
            partners = count_bits(cluster.partners[a] & candidates)
            if (candidates >> a) & 1 and partners > most:
                choice, most = a, partners
        core, candidates = core | 1 << choice, candidates & cluster.partners[choice]
    size = 0
    for a in range(anchors):
        if (core >> a) & 1:
            cluster.labels[cluster.anchors[a]], size = TRIAL, size + 1
    for i in range(n if anchors == ANCHORS else 0):
        if cluster.labels[i] == FREE and _in_reach_of(cluster, i, anchors, core, search):
            cluster.labels[i], size = TRIAL, size + 1
    if size < search.min_hits:
        relabel(cluster.labels, n, TRIAL, FREE)
    return size >= search.min_hits


@inline
def _find_core(
    cluster: Cluster, n: int, anchors: int, search: Search, options: Record, rules: Record
) -> bool:
    """Across gaps, only a front that can be a shower's counts as one."""
    if not _try_core(cluster, n, anchors, search):
        return False
    if (
        not _part_groups(cluster, anchors)
        or misfit(cluster, n, options, rules)[1] <= rules.good_residual_ns
    ):
        return True
    relabel(cluster.labels, n, TRIAL, FREE)
    return _try_core(cluster, n, anchors, search)


@part(**EXAMPLES)
def find_events(cluster: Cluster, n: int, search: Search, options: Record, rules: Record) -> int:
    """Label the first `n` hits with the events they form. Returns the highest label in use."""
    labels, free, events = cluster.labels, variable(FREE), 0
    for i in range(n):
        labels[i] = FREE
    anchors = choose_anchors(cluster, n, free, search)
    while events < _MAX_FRONTS and anchors >= min(search.min_hits, ANCHORS):
        plane, vote = consensus(cluster, n, anchors, search)
        if vote <= 3.0 or not is_event(cluster, n, plane, search, options, rules):
            relabel(labels, n, TRIAL, FREE)
            break
        events += 1
        relabel(labels, n, TRIAL, events)
        anchors = choose_anchors(cluster, n, free, search)
    for label in range(1, events + 1):
        if _is_cut_from_more(cluster, n, label, search):
            relabel(labels, n, label, FREE)
        anchors = choose_anchors(cluster, n, free, search)
    while events < 2 * _MAX_FRONTS and _find_core(cluster, n, anchors, search, options, rules):
        events += 1
        relabel(labels, n, TRIAL, events)
        anchors = choose_anchors(cluster, n, free, search)
    return events
