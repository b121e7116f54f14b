"""Groups of hits that light could connect, neighbour to neighbour.

A hit is compared only with the latest hits of the antennas around it, so the cost for each hit
does not depend on the size of the array.
"""

from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.neighbours import Ground, is_in_reach
from wavetag_kernels.coincidence.ordering import StreamHit
from wavetag_kernels.coincidence.pairs import (
    EXAMPLES,
    NEAR_EARLIER,
    Indices,
    Node,
    Progress,
    Recent,
    list_pairs,
    note_bits,
)
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Records


@inline
def root_of(nodes: Records[Node], hit: int) -> int:
    while nodes[hit].root != hit:
        nodes[hit].root = nodes[nodes[hit].root].root
        hit = nodes[hit].root
    return hit


@inline
def unite(hits: Records[StreamHit], nodes: Records[Node], a: int, b: int, max_span_ns: int) -> None:
    """The latest hit becomes the root. The limit on the span ends a cluster in unceasing noise."""
    a, b = root_of(nodes, a), root_of(nodes, b)
    early, late, first = min(a, b), max(a, b), min(nodes[a].first, nodes[b].first)
    if a != b and hits[first].time_ns >= hits[late].time_ns - max_span_ns:
        nodes[early].root, nodes[late].first = late, first
        nodes[late].size += nodes[early].size


@part(**EXAMPLES)
def link_hits(
    hits: Records[StreamHit],
    nodes: Records[Node],
    lists: Indices,
    ground: Ground,
    recent: Recent,
    max_span_ns: int,
) -> None:
    """Cluster the hits, which are in time order. `lists` is room for two indices of each."""
    for hit in range(len(hits)):
        nodes[hit].root, nodes[hit].first, nodes[hit].size, nodes[hit].links = hit, hit, 1, 0
    note_bits(hits, ground, lists)
    progress, pairs, bits = Progress(0, 0, 0), recent.pairs, lists[: len(hits)]
    while progress.seekers < len(hits):
        start, linked = progress.seekers, 0
        progress, count = list_pairs(
            hits, nodes, ground, recent, NEAR_EARLIER, bits, bits, progress
        )
        for i in range(count):
            assign(pairs[linked], pairs[i])
            linked += is_in_reach(hits, pairs[i].hit, pairs[i].other, ground)
        for i in range(linked):
            unite(hits, nodes, pairs[i].other, pairs[i].hit, max_span_ns)
            nodes[pairs[i].other].links += 1
            nodes[pairs[i].hit].links += 1
        for hit in range(start, progress.seekers):  # an antenna that rings
            own = nodes[hit].previous if hits[hit].pause_ns <= tuning.RINGING_NS else -1
            if own >= 0 and hits[own].time_ns >= hits[hit].time_ns - tuning.RINGING_NS:
                unite(hits, nodes, own, hit, max_span_ns)
    list_clusters(len(hits), nodes)


@kernel
def list_clusters(size: int, nodes: Records[Node]) -> None:
    """Point each hit at its root, and chain each cluster's hits in order."""
    for hit in range(size - 1, -1, -1):  # a root comes after its hits, so one pass resolves all
        node = nodes[hit]
        node.root = nodes[node.root].root
        node.next = -1 if node.root == hit else nodes[node.root].first
        nodes[node.root].first = hit


@kernel
def keep_open(hits: Records[StreamHit], size: int, nodes: Records[Node], first_open: int) -> int:
    """Move to the front the clusters whose last hit is `first_open` or later. Returns the size."""
    start = size
    for hit in range(first_open, size):
        start = min(start, nodes[nodes[hit].root].first)
    kept = 0
    for hit in range(start, size):
        if nodes[hit].root >= first_open:
            assign(hits[kept], hits[hit])
            kept += 1
    return kept
