"""Thins out the random hits of noisy antennas, before they can link up into endless clusters.

Such a hit stays only if it has a partner on a quiet antenna, or is near a small piece of a front.
"""

from wavetag_kernels.aliases import Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.gaps import share_a_plane
from wavetag_kernels.coincidence.neighbours import Ground, is_in_reach
from wavetag_kernels.coincidence.ordering import StreamHit
from wavetag_kernels.coincidence.pairs import (
    EXAMPLES,
    NEAR,
    Indices,
    Node,
    Pair,
    Progress,
    Recent,
    list_pairs,
    note_bits,
)
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Records


@inline
def is_noisy(hit: StreamHit, ground: Ground) -> bool:
    return bool(ground.places[hit.row].near_ns * hit.rate_per_ns > tuning.NOISY_LINKS)


@inline
def _vouches(hits: Records[StreamHit], own: Records[Pair], ground: Ground) -> bool:
    """Whether the hit of these pairs seems to lie on a front with some of its partners."""
    if len(own) >= tuning.SURE_PARTNERS:
        return True
    triples = 0
    for k in range(2, len(own) if len(own) > 3 else 0):
        for j in range(1, k):
            for i in range(j):
                others = own[i].other, own[j].other, own[k].other
                triples += share_a_plane(hits, own[0].hit, others, ground, ground.tolerance_ns)
    return triples >= tuning.FLAT_TRIPLES


@inline
def cliques_abound(hit: StreamHit, ground: Ground) -> bool:
    """Whether chance would make too many, if all the antennas were like this hit's."""
    links = ground.places[hit.row].near_ns * hit.rate_per_ns
    array_hz = 1e9 * hit.rate_per_ns * len(ground.places)
    return bool(array_hz * tuning.CLIQUES_PER_LINKS4 * links**4 > tuning.MOST_CLIQUES_HZ)


@inline
def may_be_flat(hits: Records[StreamHit], members: Integers, bits: int, ground: Ground) -> bool:
    """Whether five of these members may lie on a shower's front. Their order is spoilt."""
    count = quartets = 0
    while bits:
        members[count], count, bits = members[lowest_bit(bits)], count + 1, bits & (bits - 1)
    tolerance_ns = tuning.FLAT_TOLERANCES * ground.tolerance_ns
    for last in range(3, count if count <= tuning.FLAT_HITS else 0):
        for k in range(2, last):
            for j in range(1, k):
                for i in range(j):
                    others = members[i], members[j], members[k]
                    quartets += share_a_plane(hits, members[last], others, ground, tolerance_ns)
    return count > tuning.FLAT_HITS or quartets >= tuning.FLAT_TRIPLES


@part(**EXAMPLES)
def thin_out(
    hits: Records[StreamHit],
    nodes: Records[Node],
    lists: Indices,
    ground: Ground,
    recent: Recent,
    from_ns: int,
    until_ns: int,
) -> int:
    """The hits are in time order, and none is missing between these two times. Moves those that
    stay to the front, and returns their number.

    A hit's fate rests on its partners' partners, so those near either time stay for now. All that
    speaks for a hit stays with it, so thinning twice changes nothing.
    """
    n, noisy = len(hits), 0
    bits, seekers = lists[:n], lists[n : 2 * n]
    for hit in range(n):
        seekers[noisy] = hit
        noisy += is_noisy(hits[hit], ground)
    if not noisy:
        return n
    for hit in range(n):
        nodes[hit].stays = not is_noisy(hits[hit], ground)
    note_bits(hits, ground, bits)
    progress, pairs, seekers = Progress(0, 0, 0), recent.pairs, seekers[:noisy]
    while progress.seekers < noisy:
        progress, count = list_pairs(hits, nodes, ground, recent, NEAR, seekers, bits, progress)
        linked = first = 0
        for i in range(count):
            assign(pairs[linked], pairs[i])
            linked += is_in_reach(hits, pairs[i].hit, pairs[i].other, ground)
        for i in range(linked):
            node = nodes[pairs[i].hit]
            node.stays |= not is_noisy(hits[pairs[i].other], ground)
            if i + 1 == linked or pairs[i + 1].hit != pairs[i].hit:
                for j in range(first, i + 1 if _vouches(hits, pairs[first : i + 1], ground) else 0):
                    node.stays = nodes[pairs[j].other].stays = True
                first = i + 1
    kept, edge_ns = 0, 2 * (int(ground.near.window_ns) + 1)
    for hit in range(n):
        is_decided = from_ns + edge_ns < hits[hit].time_ns < until_ns - edge_ns
        assign(hits[kept], hits[hit])
        kept += nodes[hit].stays or not is_decided
    return kept
