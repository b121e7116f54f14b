"""Groups of hits that light could connect, neighbour to neighbour.

A hit is compared only with the latest hits of the antennas around it, so the cost for each hit
does not depend on the size of the array.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.ordering import EARLIEST_NS, StreamHit
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Int32, Record, Records, Uint32


class Link(Record):
    row: Uint32  # the neighbour's
    window_ns: Int32  # the time that light takes to it, plus the tolerance


class Node(Record):
    """A hit's place in its cluster, which is a union-find tree."""

    root: Int32  # a later hit of the same cluster; after `link_hits`, its last
    previous: Int32  # the hit before it on its antenna, and later in its cell
    first: Int32  # for a root: the cluster's first hit ...
    size: Int32  # ... and its number of hits
    next: Int32  # the cluster's next hit, or -1
    group: Int32  # the first hit of its cluster before gaps were bridged, ...
    partners: Int32  # ... and how many others that had


class Links(NamedTuple):
    starts: Integers  # antenna i's neighbours are links[starts[i]:starts[i + 1]]
    links: Records[Link]
    last_ns: Integers  # each antenna's latest hit, and its index
    last_hit: Integers
    antennas_per_m2: Floats  # around each


def squared_distances(position_m: Floats) -> Iterator[tuple[int, Floats]]:
    """From a few antennas at a time, to bound memory, to all the others. With the first's row."""
    centred = position_m - position_m.mean(axis=0)
    square = np.sum(centred**2, axis=1)
    for start in range(0, len(centred), 256):
        rows = slice(start, start + 256)
        apart_m2 = square[rows, None] + square - 2.0 * centred[rows] @ centred.T
        np.fill_diagonal(apart_m2[:, start:], np.inf)
        yield start, apart_m2


def _nearest(position_m: Floats) -> tuple[Integers, Floats]:
    """Each antenna's nearest others, and their distances."""
    count = min(tuning.MAX_NEIGHBOURS, len(position_m) - 1)
    rows = np.empty((len(position_m), count), np.int64)
    for start, apart_m2 in squared_distances(position_m):
        rows[start : start + len(apart_m2)] = np.argpartition(apart_m2, count, axis=1)[:, :count]
    return rows, np.linalg.norm(position_m[rows] - position_m[:, None], axis=2)


def new_links(position_m: Floats, ns_per_m: float, tolerance_ns: float, link_m: float) -> Links:
    """Neighbours lie within `link_m`, or for 0, within 3 km or two spacings, whichever is more."""
    count = len(position_m)
    rows, distance_m = _nearest(position_m)
    if not link_m and count > 1:
        link_m = max(tuning.LINK_M, tuning.LINK_SPACINGS * float(np.median(distance_m.min(axis=1))))
    own, column = np.nonzero(distance_m <= link_m)
    other = rows[own, column]
    own, other = np.divmod(np.union1d(own * count + other, other * count + own), count)
    links = Link.array(len(own))
    links["row"] = other
    apart_m = np.linalg.norm(position_m[own] - position_m[other], axis=1)
    links["window_ns"] = np.minimum(np.ceil(apart_m * ns_per_m + tolerance_ns), 2**31 - 1)
    reach_m = np.minimum(distance_m.max(axis=1, initial=1.0), max(link_m, 1.0))
    density = np.sum(distance_m <= link_m, axis=1) / (np.pi * reach_m**2)
    starts = np.searchsorted(own, np.arange(count + 1)).astype(np.int64)
    return Links(starts, links, np.zeros(count, np.int64), np.zeros(count, np.int64), density)


@inline
def root_of(nodes: Records[Node], hit: int) -> int:
    while nodes[hit].root != hit:
        nodes[hit].root = nodes[nodes[hit].root].root
        hit = nodes[hit].root
    return hit


@inline
def _join(
    hits: Records[StreamHit], nodes: Records[Node], earlier: int, hit: int, max_span_ns: int
) -> None:
    """The newest hit becomes the root. The limit on the span ends a cluster in unceasing noise."""
    root = root_of(nodes, earlier)
    if root != hit and hits[nodes[root].first].time_ns >= hits[hit].time_ns - max_span_ns:
        nodes[root].root = hit
        nodes[hit].size += nodes[root].size
        nodes[hit].first = min(nodes[hit].first, nodes[root].first)


@kernel
def link_hits(
    hits: Records[StreamHit], size: int, nodes: Records[Node], links: Links, max_span_ns: int
) -> None:
    """Cluster the first `size` hits, which are in time order."""
    last_ns, last_hit = links.last_ns, links.last_hit
    for row in range(len(last_ns)):
        last_ns[row], last_hit[row] = EARLIEST_NS, -1
    for hit in range(size):
        time_ns, row, node = hits[hit].time_ns, hits[hit].row, nodes[hit]
        node.root, node.first, node.size, node.previous = hit, hit, 1, last_hit[row]
        if last_ns[row] >= time_ns - tuning.RINGING_NS:
            _join(hits, nodes, last_hit[row], hit, max_span_ns)
        for link in links.links[links.starts[row] : links.starts[row + 1]]:
            if last_ns[link.row] >= time_ns - link.window_ns:
                earlier: int = last_hit[link.row]
                for _ in range(tuning.NEIGHBOUR_HITS):
                    _join(hits, nodes, earlier, hit, max_span_ns)
                    earlier = nodes[earlier].previous
                    if earlier < 0 or hits[earlier].time_ns < time_ns - link.window_ns:
                        break
        last_ns[row], last_hit[row] = time_ns, hit
    list_clusters(size, nodes)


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
