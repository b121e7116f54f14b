"""Joins clusters across the gaps that dead antennas leave in a footprint.

Linking every pair of hits so far apart would chain all noise together. So on a noisy array two hits
are joined only if two of their near partners lie on one front with them.
"""

from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.clusters import list_clusters, unite
from wavetag_kernels.coincidence.neighbours import Ground, Place, is_in_reach
from wavetag_kernels.coincidence.ordering import StreamHit
from wavetag_kernels.coincidence.pairs import (
    EXAMPLES,
    FAR,
    Indices,
    Node,
    Progress,
    Recent,
    list_pairs,
)
from wavetag_kernels.geometry import larger
from wavetag_kernels.native.compiler import inline, part, unsigned
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Records


@inline
def _is_quiet(hit: StreamHit, ground: Ground) -> bool:
    """Noise is so rare around it that it forms no chains, and a gap needs no witnesses."""
    return bool(ground.places[hit.row].open_ns * hit.rate_per_ns < tuning.QUIET_LINKS)


@inline
def _from(
    hits: Records[StreamHit], origin: int, hit: int, antennas: Records[Place]
) -> tuple[float, float, float, float]:
    here, there = antennas[hits[origin].row].position_m, antennas[hits[hit].row].position_m
    lag_ns = float(hits[hit].time_ns - hits[origin].time_ns)
    return there[0] - here[0], there[1] - here[1], there[2] - here[2], lag_ns


@inline
def share_a_plane(
    hits: Records[StreamHit],
    first: int,
    others: tuple[int, int, int],
    ground: Ground,
    tolerance_ns: float,
) -> bool:
    """On flat ground, the sum of four hits' times with these weights is zero for any plane wave."""
    a, b, c = (
        _from(hits, first, others[0], ground.places),
        _from(hits, first, others[1], ground.places),
        _from(hits, first, others[2], ground.places),
    )
    u, v, w = b[0] * c[1] - b[1] * c[0], c[0] * a[1] - c[1] * a[0], a[0] * b[1] - a[1] * b[0]
    relief_ns = ground.ns_per_m * abs(u * a[2] + v * b[2] + w * c[2])
    miss_ns = larger(abs(u * a[3] + v * b[3] + w * c[3]) - relief_ns, 0.0)
    return miss_ns * miss_ns <= tolerance_ns**2 * (u * u + v * v + w * w + (u + v + w) ** 2)


@inline
def _has_witnesses(
    hits: Records[StreamHit],
    nodes: Records[Node],
    hit: int,
    other: int,
    ground: Ground,
    recent: Recent,
) -> bool:
    count, witnesses = 0, recent.witnesses
    for own, far in ((hit, other), (other, hit)):
        partner = unsigned(nodes[own].group)
        for _ in range(min(nodes[own].partners, tuning.WITNESSES_TRIED)):
            partner = unsigned(nodes[partner].next if partner == own else partner)
            witnesses[unsigned(count)] = partner
            count += is_in_reach(hits, partner, far, ground)
            partner = unsigned(nodes[partner].next)
    for j in range(1, count):
        for i in range(j):
            if share_a_plane(
                hits, hit, (other, witnesses[i], witnesses[j]), ground, ground.tolerance_ns
            ):
                return True
    return False


@part(**EXAMPLES)
def bridge_gaps(
    hits: Records[StreamHit],
    nodes: Records[Node],
    lists: Indices,
    ground: Ground,
    recent: Recent,
    max_span_ns: int,
) -> None:
    """After `link_hits`, whose clusters become each hit's `group`, and whose bits are in `lists`.

    Among noise, only a hit with enough links to bring its own witnesses looks across a gap.
    """
    n, seeking = len(hits), 0
    seekers, bits = lists[n : 2 * n], lists[:n]
    for hit in range(n):
        node, root = nodes[hit], nodes[nodes[hit].root]
        node.group, node.partners = root.first, root.size - 1
        seekers[seeking] = hit
        seeking += (node.links >= tuning.WITNESSES) | _is_quiet(hits[hit], ground)
    progress, pairs, seekers = Progress(0, 0, 0), recent.pairs, seekers[:seeking]
    while progress.seekers < seeking:
        progress, count = list_pairs(hits, nodes, ground, recent, FAR, seekers, bits, progress)
        left = 0
        for i in range(count):
            hit, other = pairs[i].hit, pairs[i].other
            assign(pairs[left], pairs[i])
            left += (nodes[hit].group != nodes[other].group) & is_in_reach(hits, hit, other, ground)
        for i in range(left):
            hit, other = pairs[i].hit, pairs[i].other
            is_quiet = _is_quiet(hits[max(hit, other)], ground)
            if is_quiet or _has_witnesses(hits, nodes, hit, other, ground, recent):
                unite(hits, nodes, hit, other, max_span_ns)
    list_clusters(n, nodes)
