"""The event builder's state, and the search of one cluster."""

import math

import numpy as np
from numpy.typing import NDArray

from wavetag.site.altitude import ground_altitude_m
from wavetag.trigger.hit_notes import HitNotes
from wavetag.trigger.state import Antenna, State
from wavetag_kernels.aliases import Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.cliques import Cluster, Reach, connected_core, new_cluster
from wavetag_kernels.coincidence.fronts import find_events
from wavetag_kernels.coincidence.merge import Merger
from wavetag_kernels.coincidence.neighbours import Ground
from wavetag_kernels.coincidence.ordering import Arrived, StreamHit
from wavetag_kernels.coincidence.pairs import Indices, Node, Recent, new_recent
from wavetag_kernels.coincidence.shedding import Allowance
from wavetag_kernels.coincidence.thinning import cliques_abound, may_be_flat
from wavetag_kernels.geometry import Vector, add_scaled
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import assign
from wavetag_kernels.plane.table import set_hit
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection.footprint import extent_of
from wavetag_kernels.selection.search.tuning import MIN_HITS, MOST_CHANCE
from wavetag_kernels.selection.showers import FrontRules, note_ground


class Cursor(Record):
    link_ns: int  # after a hit, until no other can link to it
    max_span_ns: int
    size: int  # of `Builder.released`
    watermark_ns: int  # of the latest release
    closed_ns: int  # a cluster that ends before this is complete
    next_hit: int
    slices: int  # of the latest release
    members: int  # the size of the cluster in hand, ...
    label: int  # ... the last of its events handed out, ...
    labels: int  # ... how many it has, ...
    fronts: int  # ... and how many of those are fronts
    events: int
    released_ns: int
    started_ns: int


class Workspace(Bundle):
    """All that one thread writes to, beside its own slice of the hits."""

    recent: Recent
    bins: NDArray[np.uint32]
    cluster: Cluster
    members: Integers  # where each hit of the cluster is among all the hits
    rules: Records[FrontRules]
    hits: Records[StreamHit]  # room for a usual slice, which is still in the cache from the last
    nodes: Records[Node]
    lists: Indices


def new_workspace(antennas: int, largest_cluster: int) -> Workspace:
    return Workspace(
        new_recent(antennas),
        np.zeros(4 * tuning.SLICE_HITS, np.uint32),
        new_cluster(largest_cluster, antennas),
        np.zeros(largest_cluster, np.int64),
        FrontRules.array(),
        StreamHit.array(2 * tuning.SLICE_HITS),
        Node.array(2 * tuning.SLICE_HITS),
        np.zeros(4 * tuning.SLICE_HITS, np.uint32),
    )


class Builder(Bundle):
    cursor: Records[Cursor]
    merger: Merger
    arrived: Records[Arrived]  # one packet's hits, on the array's clock
    released: Records[StreamHit]
    spare: Records[StreamHit]
    nodes: Records[Node]
    lists: Indices  # room for two indices for each node
    allowances: Records[Allowance]
    kept: Integers  # for each slice: how many of its hits have passed the sieve
    ground: Ground
    work: Workspace
    notes: HitNotes


@inline
def _place(antenna: Antenna) -> Vector:
    return Vector(antenna.x_m, antenna.y_m, antenna.z_m)


@inline
def _is_crowded(hits: Records[StreamHit], nodes: Records[Node], root: int, marks: Integers) -> bool:
    """Most antennas ring, or a source pulses faster than its fronts cross the array."""
    if nodes[root].size <= tuning.CROWDED_HITS:
        return False
    antennas = 0
    for mark in range(2):  # clear each antenna's mark, and then count it as it is set
        index = nodes[root].first
        while index >= 0:
            row = hits[index].row
            antennas += mark == 1 and marks[row] == 0
            marks[row], index = mark, nodes[index].next
    return nodes[root].size > tuning.CROWDED_HITS_PER_ANTENNA * antennas


@inline
def _load(
    hits: Records[StreamHit], nodes: Records[Node], root: int, state: State, work: Workspace
) -> int:
    """Copy a cluster to where the search reads it. Returns how many of its hits are there.

    Of a crowded one, only those that follow a pause: the first front is then whole, and no plane
    can be cut across several.
    """
    cluster, last, counters = work.cluster, hits[root], state.counters[0]
    index = nodes[root].first
    count = 0
    crowded = _is_crowded(hits, nodes, root, cluster.search.holder)
    while index >= 0:
        hit, node = hits[index], nodes[index]
        if crowded and hit.pause_ns < tuning.ECHO_NS:
            counters.crowded_hits += 1
        elif count == len(work.members):
            counters.overflow_hits += 1
        else:
            antenna = state.antennas[hit.row]
            place = add_scaled(_place(antenna), _place(state.antennas[last.row]), -1.0)
            time_ns = hit.time_ns - last.time_ns + (hit.rest_ns - antenna.offset_ns)
            set_hit(cluster.table, count, place, time_ns, antenna.sigma_ns**2)
            work.members[count] = index
            cluster.search.antennas[count] = hit.row
            cluster.groups[count] = node.group
            count += 1
        index = node.next
    return count


@inline
def is_small(hits: Records[StreamHit], nodes: Records[Node], root: int, work: Workspace) -> bool:
    marks = work.cluster.search.holder
    return nodes[root].size <= tuning.SIEVED_HITS and not _is_crowded(hits, nodes, root, marks)


@inline
def _may_hold_event(
    hits: Records[StreamHit],
    nodes: Records[Node],
    root: int,
    state: State,
    work: Workspace,
    ground: Ground,
) -> bool:
    """A quick look, which most clusters of chance hits fail."""
    if not is_small(hits, nodes, root, work):
        return True
    reach = Reach(ground.ns_per_m, 2.0 * ground.tolerance_ns)  # each hit may be off
    count = _load(hits, nodes, root, state, work)
    least_hits = state.settings[0].cuts.min_antennas
    core = connected_core(work.cluster, count, least_hits, reach)
    if core and least_hits >= MIN_HITS and cliques_abound(hits[root], ground):
        return may_be_flat(hits, work.members, core, ground)
    return core != 0


@kernel
def search_cluster(
    hits: Records[StreamHit],
    nodes: Records[Node],
    root: int,
    state: State,
    work: Workspace,
    ground: Ground,
) -> tuple[int, int, int]:
    """Returns how many of its hits are in `work`, and how many fronts and events they make."""
    if not _may_hold_event(hits, nodes, root, state, work, ground):
        return 0, 0, 0
    settings, rules, count = state.settings[0], work.rules[0], _load(hits, nodes, root, state, work)
    least_hits = settings.cuts.min_antennas
    assign(rules, settings.rules)
    ground_m = ground_altitude_m(settings.altitude_m, state.antennas[hits[root].row].z_m)
    note_ground(rules, extent_of(work.cluster.table, count, Vector(0.0, 0.0, 0.0)), ground_m)
    # A hit within the tolerance stays in its event. If it is wrong, the tag then lists it.
    rules.min_outlier_ns = ground.tolerance_ns
    rules.min_outlier_sigmas = rules.bad_residual_ns = math.inf
    rules.max_chance = MOST_CHANCE  # the cut `chance` knows the antennas' rates, and judges better
    with_cliques = least_hits < MIN_HITS or not cliques_abound(hits[root], ground)
    fronts, events = find_events(
        work.cluster, count, least_hits, with_cliques, settings.options, rules
    )
    return count, fronts, events
