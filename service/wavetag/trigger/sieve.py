"""Throws away the hits that are in no event, in slices of time that threads can share.

Each slice is linked and searched by itself. It keeps the clusters that hold an event, and those
near its ends, which may go on in the next slice. The few that are left are then linked again as one
stream. The slices depend only on the hits, so the events do not depend on the number of threads.
"""

import threading
from collections.abc import Callable, Iterator

from wavetag.trigger.builder import Builder, Workspace, is_small, new_workspace, search_cluster
from wavetag.trigger.state import State
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.clusters import link_hits
from wavetag_kernels.coincidence.gaps import bridge_gaps
from wavetag_kernels.coincidence.ordering import sort_slice
from wavetag_kernels.coincidence.rates import fill_in_rates
from wavetag_kernels.coincidence.thinning import thin_out
from wavetag_kernels.cores import usable_cores
from wavetag_kernels.native.memory import assign

_MOST_THREADS = 8  # by then the part that only one thread can do takes most of the time


def sieve(index: int, state: State, builder: Builder, work: Workspace) -> None:
    """Sort one slice. A release of a single one has too few hits to be worth more."""
    bounds, merged, cursor = builder.merger.slices, builder.merger.state[0], builder.cursor[0]
    start, stop, kept = bounds[index], bounds[index + 1], 0
    out, size = builder.released[start:stop], stop - start
    builder.kept[index] = size
    if not size:
        return
    hits, nodes, lists = out, builder.nodes[start:stop], builder.lists[2 * start : 2 * stop]
    if cursor.slices > 1 and size <= len(work.hits):
        hits, nodes, lists = work.hits[:size], work.nodes, work.lists
    sort_slice(builder.spare[start:stop], hits, work.bins)
    fill_in_rates(hits, merged.earlier + start - bounds[0], merged.since_ns, len(state.antennas))
    if cursor.slices == 1:
        return
    span_ns = hits[0].time_ns, hits[-1].time_ns
    hits = hits[: thin_out(hits, nodes, lists, builder.ground, work.recent, *span_ns)]
    link_hits(hits, nodes, lists, builder.ground, work.recent, cursor.max_span_ns)
    bridge_gaps(hits, nodes, lists, builder.ground, work.recent, cursor.max_span_ns)
    settings = state.settings[0]
    edge_ns, least = cursor.link_ns, settings.cuts.min_antennas
    dates_ns = settings.start_ns, settings.stop_ns
    for root in range(len(hits)):
        node = nodes[root]
        is_open = hits[node.first].time_ns < hits[0].time_ns + edge_ns
        is_open |= hits[root].time_ns > hits[-1].time_ns - edge_ns
        stays = is_open
        if settings.is_dated:  # and so is one for which the antennas must first be renewed
            stays |= (node.size >= least) & (not dates_ns[0] <= hits[root].time_ns < dates_ns[1])
        if (node.root == root) & (node.size >= least) & (not stays):
            stays = not is_small(hits, nodes, root, work)
            stays = stays or search_cluster(hits, nodes, root, state, work, builder.ground)[2] > 0
        node.size *= stays
    for hit in range(len(hits)):
        if nodes[nodes[hit].root].size:
            assign(out[kept], hits[hit])
            kept += 1
    builder.kept[index] = kept


class Crew:
    """A thread for each core that this process may use."""

    def __init__(self, antennas: int) -> None:
        self.workspaces = [
            new_workspace(antennas, tuning.SIEVED_HITS) for _ in range(_MOST_THREADS)
        ]

    def in_order(self, job: Callable[..., None], slices: int, *arguments: object) -> Iterator[int]:
        """Have `job(index, *arguments, workspace)` done for each slice. It must be `nogil`.

        Yields each index once that slice is done. The other threads go on meanwhile."""
        waiting, done = iter(range(slices)), [threading.Event() for _ in range(slices)]

        def work(workspace: Workspace, is_enough: Callable[[], bool] = lambda: False) -> None:
            while not is_enough() and (index := next(waiting, None)) is not None:
                try:
                    job(index, *arguments, workspace)
                finally:
                    done[index].set()

        others = self.workspaces[1 : min(usable_cores(), slices)]
        threads = [threading.Thread(target=work, args=(workspace,)) for workspace in others]
        for thread in threads:
            thread.start()
        try:
            for index in range(slices):
                work(self.workspaces[0], done[index].is_set)
                done[index].wait()
                yield index
        finally:
            for thread in threads:
                thread.join()
