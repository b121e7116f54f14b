"""Each antenna's neighbours.

The antennas are grouped into patches of 64 that stand together, so that one word has a bit for each
antenna of a patch. An antenna's neighbours are then masks over the few patches around it.
"""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.ordering import StreamHit
from wavetag_kernels.geometry import larger
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.records import Float32, Record, Records

PATCH = 64


class Place(Record):
    position_m: Annotated[Floats, 3]
    open_ns: Float32  # the time in which a hit within the gap could link to one here, summed
    near_ns: Float32  # the same for its near neighbours


class Reach(NamedTuple):
    """For each antenna: the patches that hold its neighbours, and their bits. Zeros fill a row."""

    patches: NDArray[np.uint32]
    masks: Integers
    window_ns: float  # the longest time that light takes to one, plus the tolerance


class Ground(Bundle):
    places: Records[Place]  # one for each antenna
    bits: NDArray[np.uint32]  # likewise: its patch times 64, plus its number there
    near: Reach
    far: Reach  # within the widest gap
    antennas_per_m2: Floats  # around each
    ns_per_m: float
    tolerance_ns: float


def _in_patches(position_m: Floats, rows: Integers) -> Integers:
    """These rows, in such an order that each 64 stand together. The longer side is halved."""
    if len(rows) <= PATCH:
        return rows
    longer = np.ptp(position_m[rows], axis=0).argmax()
    rows = rows[np.argsort(position_m[rows, longer], kind="stable")]
    halves = np.split(rows, [(len(rows) + PATCH) // (2 * PATCH) * PATCH])
    return np.concatenate([_in_patches(position_m, half) for half in halves])


def _distances(position_m: Floats, order: Integers, within_m: float) -> Iterator[tuple[Any, ...]]:
    """For each patch: its rows, those of the others that could be so near, and their distances."""
    for start in range(0, len(order), PATCH):
        own_m = position_m[own := order[start : start + PATCH]]
        outside_m = np.maximum(own_m.min(axis=0) - position_m, position_m - own_m.max(axis=0))
        others = np.flatnonzero((outside_m <= within_m).all(axis=1))
        apart_m = np.sqrt(sum((own_m[:, [k]] - position_m[others, k]) ** 2 for k in range(3)))
        yield own, others, np.where(own[:, None] == others, np.inf, apart_m)


def most_neighbours(position_m: Floats, within_m: float) -> int:
    """That any antenna has within this distance."""
    patches = _distances(position_m, _in_patches(position_m, np.arange(len(position_m))), within_m)
    return max(int(np.sum(apart_m < within_m, axis=1).max()) for *_, apart_m in patches)


def _spacing_m(position_m: Floats, order: Integers) -> float:
    """The median distance to the nearest antenna, as far as it decides which are neighbours."""
    for within_m in (tuning.LINK_M, np.inf):
        patches = _distances(position_m, order, within_m)
        spacing_m = float(np.median(np.concatenate([d.min(axis=1) for *_, d in patches])))
        if spacing_m <= within_m:
            break
    return spacing_m if len(order) > 1 else 0.0


def _reach(antennas: int, pairs: list[tuple[Any, ...]], window_ns: float) -> Reach:
    """From some (rows, patches, masks), in which each row names a patch once."""
    rows, patches, masks = map(np.concatenate, zip(*pairs, strict=True))
    order = np.argsort(rows, kind="stable")
    column = np.arange(len(rows)) - rows[order].searchsorted(rows[order])
    shape = antennas, int(column.max(initial=-1)) + 1
    reach = Reach(np.zeros(shape, np.uint32), np.zeros(shape, np.int64), float(window_ns))
    reach.patches[rows[order], column] = patches[order]
    reach.masks[rows[order], column] = masks[order]
    return reach


def _as_masks(rows: Integers, bits: Integers) -> tuple[Integers, Integers, Integers]:
    """Pairs of an antenna and a neighbour's bit, as `_reach` takes them."""
    keys, which = np.unique(rows << 32 | bits // PATCH, return_inverse=True)
    np.bitwise_or.at(masks := np.zeros(len(keys), np.int64), which, 1 << bits % PATCH)
    return keys >> 32, keys & 0xFFFFFFFF, masks


def new_ground(
    position_m: Floats, ns_per_m: float, tolerance_ns: float, link_m: float, gap_m: float
) -> Ground:
    """Near neighbours lie within `link_m`, or for 0, within 3 km or else two spacings."""
    count = len(position_m)
    order, places, density = (
        _in_patches(position_m, np.arange(count)),
        Place.array(count),
        np.zeros(count),
    )
    places["position_m"], bit = position_m, np.argsort(order)
    link_m = link_m or max(tuning.LINK_M, tuning.LINK_SPACINGS * _spacing_m(position_m, order))
    pairs, far, longest_m = [], [], np.zeros(2)
    for own, others, apart_m in _distances(position_m, order, max(link_m, gap_m)):
        nearest = np.argsort(apart_m, axis=1, kind="stable")[:, : tuning.MAX_NEIGHBOURS]
        nearest_m = np.take_along_axis(apart_m, nearest, axis=1)
        is_near = (nearest_m <= link_m) & np.isfinite(nearest_m)  # its own distance is infinite
        is_far = (apart_m <= gap_m) & (apart_m > 0)
        pairs.append((own.repeat(is_near.sum(axis=1)), others[nearest[is_near]]))
        far.append(_as_masks(own.repeat(is_far.sum(axis=1)), bit[others[is_far.nonzero()[1]]]))
        windows_ns = 2.0 * (np.where(is_far, apart_m, 0.0) * ns_per_m + tolerance_ns * is_far)
        places["open_ns"][own] = windows_ns.sum(axis=1)
        windows_ns = 2.0 * np.where(is_near, nearest_m * ns_per_m + tolerance_ns, 0.0)
        places["near_ns"][own] = windows_ns.sum(axis=1)
        has_all = is_near.sum(axis=1) == min(tuning.MAX_NEIGHBOURS, count - 1)
        radius_m = np.where(has_all, nearest_m.max(axis=1, initial=0.0, where=is_near), link_m)
        density[own] = is_near.sum(axis=1) / (np.pi * np.maximum(radius_m, 1.0) ** 2)
        longest_m = np.maximum(
            longest_m, [d.max(initial=0.0) for d in (nearest_m[is_near], apart_m[is_far])]
        )
    a, b = map(np.concatenate, zip(*pairs, strict=True))
    near_ns, far_ns = np.multiply(longest_m, ns_per_m) + tolerance_ns
    near = _reach(count, [_as_masks(np.r_[a, b], bit[np.r_[b, a]])], near_ns)
    rest = _reach(count, far, far_ns), density, float(ns_per_m), float(tolerance_ns)
    return Ground(places, bit.astype(np.uint32), near, *rest)


@inline
def is_in_reach(hits: Records[StreamHit], a: int, b: int, ground: Ground) -> bool:
    """Whether light could connect two hits: |Δt| ≤ distance / c + tolerance."""
    here, there = ground.places[hits[a].row].position_m, ground.places[hits[b].row].position_m
    apart_m2 = (here[0] - there[0]) ** 2 + (here[1] - there[1]) ** 2 + (here[2] - there[2]) ** 2
    lag_ns = larger(abs(hits[a].time_ns - hits[b].time_ns) - ground.tolerance_ns, 0.0)
    is_another = hits[a].row != hits[b].row
    return bool((lag_ns * lag_ns <= apart_m2 * ground.ns_per_m * ground.ns_per_m) & is_another)
