"""Pairs of hits that are close in time and on the ground, at a cost that no size of array changes.

An antenna's bit is lit while it has a recent hit, so a handful of ANDs finds the lit neighbours.
The pairs are listed by the thousand and judged afterwards, since branches cost more than sums here.
"""

import numpy as np
from numpy.typing import NDArray

from wavetag_kernels.aliases import Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.neighbours import PATCH, Ground, Reach
from wavetag_kernels.coincidence.ordering import StreamHit
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.native.sweeps import prefetch
from wavetag_kernels.records import Int32, Record, Records, Uint32

LAYERS = tuning.WITNESSES + 1  # layer n shows only the hits that have n near partners or more
_PAIRS = 512  # are listed at a time, so that their hits are still in the fastest cache
_AHEAD = 8  # hits, whose antennas' masks are fetched early
_OVERDUE = 1.2  # lights are put out in bunches, once the oldest has burnt for so many windows


class Node(Record):
    """A hit's place in its cluster, which is a union-find tree."""

    root: Uint32  # a later hit of the same cluster; after `link_hits`, its last
    previous: Int32  # the hit before it on its antenna, or -1
    first: Uint32  # for a root: the cluster's first hit ...
    size: Int32  # ... and its number of hits
    next: Int32  # the cluster's next hit, or -1
    group: Uint32  # the first hit of its cluster before gaps were bridged, ...
    partners: Int32  # ... and how many others that had


class Pair(Record):
    hit: Uint32
    other: Uint32  # the earlier one


class Recent(Bundle):
    """The state of one pass over the hits."""

    lit: Integers  # for each layer and patch
    latest: NDArray[np.int32]  # each antenna's latest hit, or -1
    found: Integers  # the patches with lit neighbours that are yet to be visited, and their bits
    pairs: Records[Pair]
    witnesses: NDArray[np.uint32]


def new_recent(antennas: int) -> Recent:
    patches = antennas // PATCH + 1
    return Recent(
        np.zeros((LAYERS, patches), np.int64),
        np.zeros(antennas, np.int32),
        np.zeros((patches + 1, 2), np.int64),
        Pair.array(_PAIRS + (antennas + 1) * tuning.NEIGHBOUR_HITS),
        np.zeros(2 * tuning.WITNESSES_TRIED + 1, np.uint32),
    )


@inline
def clear(recent: Recent) -> None:
    for patch in range(recent.lit.shape[1]):
        for layer in range(LAYERS):
            recent.lit[layer, patch] = 0
    for row in range(len(recent.latest)):
        recent.latest[row] = -1


@inline
def is_quiet(hit: StreamHit, ground: Ground) -> bool:
    """Noise is so rare around it that it forms no chains, and a gap needs no witnesses."""
    return bool(ground.places[hit.row].open_ns * hit.rate_per_ns < tuning.QUIET_LINKS)


@inline
def _at(index: int) -> int:
    """Compiled code need not then test whether it counts from the end."""
    return np.uint32(index)  # type: ignore[return-value]


@inline
def list_pairs(
    hits: Records[StreamHit],
    nodes: Records[Node],
    ground: Ground,
    recent: Recent,
    reach: Reach,
    layers: int,
    start: int,
    oldest: int,
) -> tuple[int, int, int]:
    """Go on from the hit `start`, with those from `oldest` on lit. Returns where both have got to,
    and the number of pairs. With more layers than one, only pairs that have enough partners."""
    lit, found, latest, pairs = recent.lit, recent.found, recent.latest, recent.pairs
    window_ns, overdue_ns, listed = int(reach.window_ns) + 1, int(_OVERDUE * reach.window_ns), 0
    most = PATCH if layers == 1 else tuning.PATCH_ANTENNAS
    for index in range(start, len(hits)):
        hit, node, width = hits[_at(index)], nodes[_at(index)], reach.masks.shape[1]
        ahead = hits[_at(min(index + _AHEAD, len(hits) - 1))].row
        prefetch(reach.masks, ahead * width)
        prefetch(reach.masks, ahead * width + width - 1)
        prefetch(reach.patches, ahead * width)
        prefetch(ground.places, ahead)
        if hits[_at(oldest)].time_ns < hit.time_ns - overdue_ns:
            while hits[_at(oldest)].time_ns < hit.time_ns - window_ns:
                row = hits[_at(oldest)].row
                bit, is_last = ground.places[row].bit, latest[row] == oldest
                for layer in range(layers):
                    lit[layer, _at(bit >> 6)] &= ~(is_last << (bit & 63))
                oldest += 1

        lacking = (
            max(layers - 1 - node.partners, 0) * (not is_quiet(hit, ground)) if layers > 1 else 0
        )
        count, tried, needed = 0, 1, _at(lacking)
        for column in range(width):
            patch = reach.patches[hit.row, column]
            bits = reach.masks[hit.row, column] & lit[needed, patch]
            found[_at(count), 0], found[_at(count), 1] = patch, bits
            count += bits != 0
        while count:
            patch_start, bits = PATCH * found[_at(count - 1), 0], found[_at(count - 1), 1]
            other = latest[ground.row_of_bit[_at(patch_start + lowest_bit(bits))]]
            found[_at(count - 1), 1] = bits & (bits - 1)
            goes_on = (bits & (bits - 1) != 0) & (tried < most)
            count, tried = count - 1 + goes_on, tried * goes_on + 1
            for _ in range(tuning.NEIGHBOUR_HITS):  # and those before it on its antenna
                pairs[_at(listed)].hit, pairs[_at(listed)].other = index, other
                listed, is_soon = listed + 1, hits[_at(other)].pause_ns <= window_ns
                other = nodes[_at(other)].previous
                if not is_soon or other < 0:
                    break

        bit, node.previous, latest[hit.row] = ground.places[hit.row].bit, latest[hit.row], index
        for layer in range(layers):
            lit[layer, _at(bit >> 6)] |= (layer == 0 or node.partners >= layer) << (bit & 63)
        if listed >= _PAIRS:
            return index + 1, oldest, listed
    return len(hits), oldest, listed
