"""Pairs of hits that are close in time and on the ground, at a cost that no size of array changes.

An antenna's bit is lit while it has a recent hit, so a handful of ANDs finds the lit neighbours.
The pairs are listed by the thousand and judged afterwards, since branches cost more than sums here.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag_kernels.aliases import Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.neighbours import PATCH, Ground, new_ground
from wavetag_kernels.coincidence.ordering import StreamHit
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, part, unsigned
from wavetag_kernels.native.lanes import lowest_bit
from wavetag_kernels.native.sweeps import prefetch
from wavetag_kernels.records import Int32, Record, Records, Uint32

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
    links: Int32  # to near neighbours
    stays: bool  # when noise is thinned out


class Pair(Record):
    hit: Uint32
    other: Uint32


class Recent(Bundle):
    """The state of one pass over the hits."""

    lit: Integers  # a word for each patch
    latest: NDArray[np.int32]  # for each antenna's bit: its latest hit, or -1
    found: Integers  # the patches with lit neighbours that are yet to be visited, and their bits
    pairs: Records[Pair]
    witnesses: NDArray[np.uint32]


def new_recent(antennas: int) -> Recent:
    patches = antennas // PATCH + 1
    return Recent(
        np.zeros(patches, np.int64),
        np.zeros(antennas, np.int32),
        np.zeros((patches + 1, 2), np.int64),
        Pair.array(_PAIRS + (antennas + 1) * tuning.NEIGHBOUR_HITS),
        np.zeros(2 * tuning.WITNESSES_TRIED + 1, np.uint32),
    )


class Progress(NamedTuple):
    """Of one pass: so many seekers are done, and the hits from `oldest` to `newest` are lit."""

    seekers: int
    oldest: int
    newest: int


Indices = NDArray[np.uint32]  # of some hits, in time order
NEAR_EARLIER, NEAR, FAR = range(3)  # where a seeker looks
EXAMPLES = {
    "ground": new_ground(np.eye(3), 1.0, 1.0, 2.0, 2.0),
    "recent": new_recent(1),
    **dict.fromkeys(("lists", "seekers", "own_bits"), np.zeros(1, np.uint32)),
}


@inline
def note_bits(hits: Records[StreamHit], ground: Ground, bits: Indices) -> None:
    """Each hit's antenna's, which are quicker to read in a row than to look up."""
    for hit in range(len(hits)):
        bits[hit] = ground.bits[hits[hit].row]


@inline
def _light(nodes: Records[Node], recent: Recent, index: int, bit: int) -> None:
    nodes[index].previous, recent.latest[bit] = recent.latest[bit], index
    recent.lit[unsigned(bit >> 6)] |= 1 << (int(bit) & 63)


@inline
def _put_out(recent: Recent, index: int, bit: int) -> None:
    """Unless a later hit has lit the antenna again."""
    recent.lit[unsigned(bit >> 6)] &= ~((recent.latest[bit] == index) << (int(bit) & 63))


@part(**EXAMPLES)
def list_pairs(
    hits: Records[StreamHit],
    nodes: Records[Node],
    ground: Ground,
    recent: Recent,
    where: int,
    seekers: Indices,
    own_bits: Indices,
    progress: Progress,
) -> tuple[Progress, int]:
    """Go on pairing each seeker with the hits around it. Returns how far that has come, and the
    number of pairs. For NEAR_EARLIER, every hit is a seeker."""
    lit, found, latest, pairs = recent.lit, recent.found, recent.latest, recent.pairs
    reach, most = (ground.far, tuning.PATCH_ANTENNAS) if where == FAR else (ground.near, PATCH)
    window_ns, overdue_ns, listed = int(reach.window_ns) + 1, int(_OVERDUE * reach.window_ns), 0
    lit_ns = window_ns + overdue_ns * (where != NEAR_EARLIER)
    (done, oldest, newest), width = progress, reach.masks.shape[1]
    if not done:
        for patch in range(len(lit)):
            lit[patch] = 0
        for bit in range(len(latest)):
            latest[bit] = -1
    while done < len(seekers) and listed < _PAIRS:
        index, coming = unsigned(done), unsigned(min(done + _AHEAD, len(seekers) - 1))
        if where != NEAR_EARLIER:
            index, coming = seekers[index], seekers[coming]
        row, time_ns, ahead = hits[index].row, hits[index].time_ns, hits[coming].row
        prefetch(reach.masks, ahead * width)
        prefetch(reach.masks, ahead * width + width - 1)
        prefetch(reach.patches, ahead * width)
        prefetch(reach.patches, ahead * width + width - 1)

        if where != NEAR_EARLIER:
            while newest < len(hits) and hits[unsigned(newest)].time_ns <= time_ns + window_ns:
                _light(nodes, recent, unsigned(newest), own_bits[unsigned(newest)])
                newest += 1
        if oldest < newest and hits[unsigned(oldest)].time_ns < time_ns - overdue_ns:
            while oldest < newest and hits[unsigned(oldest)].time_ns < time_ns - window_ns:
                _put_out(recent, oldest, own_bits[unsigned(oldest)])
                oldest += 1

        count, tried = 0, 1
        for column in range(width):
            patch = reach.patches[row, column]
            bits = reach.masks[row, column] & lit[patch]
            found[unsigned(count), 0], found[unsigned(count), 1] = patch, bits
            count += bits != 0
        while count:
            patch_start, bits = PATCH * found[unsigned(count - 1), 0], found[unsigned(count - 1), 1]
            other = latest[unsigned(patch_start + lowest_bit(bits))]
            found[unsigned(count - 1), 1] = bits & (bits - 1)
            goes_on = (bits & (bits - 1) != 0) & (tried < most)
            count, tried = count - 1 + goes_on, tried * goes_on + 1
            for _ in range(tuning.NEIGHBOUR_HITS):  # and those before it on its antenna
                pairs[unsigned(listed)].hit, pairs[unsigned(listed)].other = index, other
                listed, is_soon = listed + 1, hits[unsigned(other)].pause_ns <= lit_ns
                other = nodes[unsigned(other)].previous
                if not is_soon or other < 0:
                    break

        done += 1
        if where == NEAR_EARLIER:
            _light(nodes, recent, index, own_bits[index])
            newest = done
    return Progress(done, oldest, newest), listed
