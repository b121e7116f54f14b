"""Joins clusters across the gaps that dead antennas leave in a footprint.

Linking every pair of hits so far apart would chain all noise together. So on a noisy array two hits
are joined only if two of their near partners lie on one front with them. Each hit looks through
the recent hits of nine cells of a grid, which keeps the cost independent of the array's size.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.clusters import Node, list_clusters, root_of, squared_distances
from wavetag_kernels.coincidence.ordering import EARLIEST_NS, StreamHit
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.records import Record, Records


class GapAntenna(Record):
    position_m: Annotated[Floats, 3]
    cell: int
    open_ns: float  # the time in which a hit within the gap could link to one here, summed
    last_ns: int
    mean_pause_ns: float
    hits: int
    array_hits: int  # these two only in the first
    array_since_ns: float


class Gaps(NamedTuple):
    antennas: Records[GapAntenna]  # one for each antenna
    around: Integers  # each cell and its neighbours; a spare cell stands for an empty one
    latest: Integers  # each cell's latest hit
    witnesses: Integers
    gap_m: float
    ns_per_m: float
    tolerance_ns: float


def new_gaps(position_m: Floats, ns_per_m: float, tolerance_ns: float, gap_m: float) -> Gaps:
    antennas = GapAntenna.array(len(position_m))
    antennas["position_m"], antennas["last_ns"] = position_m, EARLIEST_NS
    corners = np.floor(position_m[:, :2] / max(gap_m, 1.0)).astype(np.int64)
    cells, antennas["cell"] = np.unique(corners, axis=0, return_inverse=True)
    index = {(x, y): i for i, (x, y) in enumerate(cells.tolist())}
    steps = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1)]
    around = [[index.get((x + dx, y + dy), len(index)) for dx, dy in steps] for x, y in index]
    for start, apart_m2 in squared_distances(position_m):
        rows, columns = np.nonzero(apart_m2 <= gap_m * gap_m)
        windows_ns = 2.0 * (np.sqrt(np.abs(apart_m2[rows, columns])) * ns_per_m + tolerance_ns)
        antennas["open_ns"][start : start + len(apart_m2)] = np.bincount(
            rows, windows_ns, len(apart_m2)
        )
    latest = np.zeros(len(index) + 1, np.int64)
    return Gaps(
        antennas,
        np.array(around, np.int64),
        latest,
        np.zeros(2 * tuning.WITNESSES_TRIED, np.int64),
        float(gap_m),
        ns_per_m,
        float(tolerance_ns),
    )


@kernel
def note_rates(
    hits: Records[StreamHit], start: int, stop: int, antennas: Records[GapAntenna]
) -> None:
    """Give each new hit its antenna's pause and rate. They depend on no batching."""
    whole = antennas[0]
    for i in range(start, stop):
        hit = hits[i]
        if whole.array_hits == 0:
            whole.array_since_ns = hit.time_ns
        whole.array_hits += 1
        antenna = antennas[hit.row]
        pause_ns = float(hit.time_ns) - float(antenna.last_ns)
        hit.pause_ns, antenna.last_ns = abs(pause_ns), hit.time_ns
        if 0.0 <= pause_ns < tuning.LONGEST_PAUSE_NS:
            antenna.hits = min(antenna.hits + 1, tuning.RATE_HITS)
            antenna.mean_pause_ns += (pause_ns - antenna.mean_pause_ns) / antenna.hits
        if antenna.hits >= tuning.LEAST_RATE_HITS:
            hit.rate_per_ns = 1.0 / max(antenna.mean_pause_ns, tuning.LEAST_MEAN_PAUSE_NS)
        else:  # the array's mean, less what one shower could explain
            elapsed_ns = max(abs(hit.time_ns - whole.array_since_ns), tuning.LEAST_ELAPSED_NS)
            hit.rate_per_ns = max(whole.array_hits - tuning.SHOWER_HITS, 0) / (
                elapsed_ns * len(antennas)
            )


@inline
def _reaches(hits: Records[StreamHit], a: int, b: int, gaps: Gaps, within_m: float) -> bool:
    here, there = gaps.antennas[hits[a].row], gaps.antennas[hits[b].row]
    apart_m2 = 0.0
    for axis in range(3):
        apart_m2 += (here.position_m[axis] - there.position_m[axis]) ** 2
    lag_m = max(abs(hits[a].time_ns - hits[b].time_ns) - gaps.tolerance_ns, 0.0) / gaps.ns_per_m
    return bool((lag_m * lag_m <= apart_m2) & (apart_m2 <= within_m * within_m) & (apart_m2 > 0.0))


@inline
def _from(
    hits: Records[StreamHit], origin: int, hit: int, antennas: Records[GapAntenna]
) -> tuple[float, float, float, float]:
    here, there = antennas[hits[origin].row].position_m, antennas[hits[hit].row].position_m
    lag_ns = float(hits[hit].time_ns - hits[origin].time_ns)
    return there[0] - here[0], there[1] - here[1], there[2] - here[2], lag_ns


@inline
def _share_a_plane(
    hits: Records[StreamHit], first: int, others: tuple[int, int, int], gaps: Gaps
) -> bool:
    """On flat ground, the sum of four hits' times with these weights is zero for any plane wave."""
    a, b, c = (
        _from(hits, first, others[0], gaps.antennas),
        _from(hits, first, others[1], gaps.antennas),
        _from(hits, first, others[2], gaps.antennas),
    )
    u, v, w = b[0] * c[1] - b[1] * c[0], c[0] * a[1] - c[1] * a[0], a[0] * b[1] - a[1] * b[0]
    relief_ns = gaps.ns_per_m * abs(u * a[2] + v * b[2] + w * c[2])
    miss_ns = max(abs(u * a[3] + v * b[3] + w * c[3]) - relief_ns, 0.0)
    return miss_ns * miss_ns <= gaps.tolerance_ns**2 * (u * u + v * v + w * w + (u + v + w) ** 2)


@kernel
def _has_witnesses(
    hits: Records[StreamHit], nodes: Records[Node], hit: int, other: int, gaps: Gaps
) -> bool:
    count = 0
    for own, far in ((hit, other), (other, hit)):
        partner = nodes[own].group
        for _ in range(tuning.WITNESSES_TRIED):
            if partner >= 0:
                if partner != own and _reaches(hits, partner, far, gaps, math.inf):
                    for i in range(count):
                        if _share_a_plane(
                            hits, hit, (other, gaps.witnesses[i], variable(partner)), gaps
                        ):
                            return True
                    gaps.witnesses[count], count = partner, count + 1
                partner = nodes[partner].next
    return False


@inline
def _unite(
    hits: Records[StreamHit], nodes: Records[Node], a: int, b: int, max_span_ns: int
) -> None:
    a, b = root_of(nodes, a), root_of(nodes, b)
    early, late, first = min(a, b), max(a, b), min(nodes[a].first, nodes[b].first)
    if a != b and hits[first].time_ns >= hits[late].time_ns - max_span_ns:
        nodes[early].root, nodes[late].first = late, first
        nodes[late].size += nodes[early].size


@kernel
def bridge_gaps(
    hits: Records[StreamHit], size: int, nodes: Records[Node], gaps: Gaps, max_span_ns: int
) -> None:
    """After `link_hits`, whose clusters become each hit's `group`."""
    for hit in range(size):
        nodes[hit].group, nodes[hit].partners = (
            nodes[nodes[hit].root].first,
            nodes[nodes[hit].root].size - 1,
        )
    if gaps.gap_m == 0.0:
        return
    for cell in range(len(gaps.latest)):
        gaps.latest[cell] = -1
    window_ns = int(gaps.gap_m * gaps.ns_per_m + gaps.tolerance_ns)
    for hit in range(size):
        node, antenna = nodes[hit], gaps.antennas[hits[hit].row]
        since_ns, quiet = (
            hits[hit].time_ns - window_ns,
            antenna.open_ns * hits[hit].rate_per_ns < tuning.QUIET_LINKS,
        )
        for step in range(9):
            other, looks = gaps.latest[gaps.around[antenna.cell, step]], tuning.CELL_HITS
            while other >= 0 and looks and hits[other].time_ns >= since_ns:
                enough = quiet | (node.partners + nodes[other].partners >= tuning.WITNESSES)
                apart = enough and nodes[other].group != node.group
                near = apart and _reaches(hits, hit, other, gaps, gaps.gap_m)
                if near and (quiet or _has_witnesses(hits, nodes, hit, variable(other), gaps)):
                    _unite(hits, nodes, hit, other, max_span_ns)
                other, looks = nodes[other].previous, looks - 1
        node.previous, gaps.latest[antenna.cell] = gaps.latest[antenna.cell], hit
    list_clusters(size, nodes)
