"""From a decoded packet to the table that the fit reads. A bad hit is left out and flagged."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.trigger.state import Antenna, State
from wavetag.wire.decoded import Hit
from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import assign
from wavetag_kernels.plane.fit import Flag
from wavetag_kernels.plane.table import earliest_row, elapsed_ns, is_position, is_sigma, set_hit
from wavetag_kernels.records import Records
from wavetag_kernels.selection.rounding import rounding_ns, widened_ns2

_SAME_EVENT_NS = 1e6  # no array is 300 km wide
_LATEST_NS = 2**63 - 1


@inline
def find_slot(
    slots: NDArray[Any], size: int, records: Records[Hit] | Records[Antenna], key: int
) -> int:
    """The slot that holds the row of this id, or the empty one where it belongs.

    Ids are only ever compared and hashed, so no id can index memory. `size` is a power of two.
    """
    # The top bits of a product with the golden ratio: ids that run in sequence never collide.
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)) * size >> 31
    while slots[slot] >= 0 and records[slots[slot]].id != key:
        slot = (slot + 1) & (size - 1)
    return slot  # type: ignore[return-value]


def index_antennas(slots: NDArray[Any], antennas: Records[Antenna]) -> None:
    for row in range(len(antennas)):
        slots[find_slot(slots, len(slots), antennas, antennas[row].id)] = row


@kernel
def locate(hits: Records[Hit], count: int, antennas: Records[Antenna], slots: NDArray[Any]) -> None:
    """Give each hit all it needs of its antenna."""
    for i in range(count):
        hit = hits[i]
        hit.row = slots[find_slot(slots, len(slots), antennas, hit.id)]
        if hit.row < 0 or antennas[hit.row].is_absent:
            hit.row = -1
            hit.x_m = hit.usual_sigma_ns = math.nan
        else:
            antenna = antennas[hit.row]
            hit.x_m, hit.y_m, hit.z_m = antenna.x_m, antenna.y_m, antenna.z_m
            hit.offset_ns = antenna.offset_ns
            hit.usual_sigma_ns = math.inf if antenna.masked else antenna.sigma_ns


@inline
def _position(hit: Hit) -> Vector:
    return Vector(hit.x_m, hit.y_m, hit.z_m)


@inline
def _lead_ns(hit: Hit, other: Hit) -> float:
    return float(elapsed_ns(other.whole_ns, hit.whole_ns) + (other.rest_ns - hit.rest_ns))


@kernel
def keep_usable(state: State, count: int) -> tuple[int, int, int]:
    """Move each antenna's earliest usable hit to the front, in order, and their later ones behind
    those. Returns the number of antennas, that of the hits, and the flags raised."""
    hits, twins, slots = state.hits, state.twins, state.hit_slots
    size = 16
    while size < min(8 * count, 3 * count + 1024):
        size *= 2
    for slot in range(size):
        slots[slot] = -1
    kept = later = flags = 0
    for i in range(count):
        hit = hits[i]
        hit.index = i
        unknown, bad_time = not is_position(_position(hit)), math.isnan(hit.rest_ns)
        if hit.usual_sigma_ns == math.inf:
            continue
        if unknown or bad_time:
            flags |= Flag.unknown_antenna.value * unknown | Flag.bad_time.value * bad_time
            continue
        if not is_sigma(hit.sigma_ns):
            flags |= Flag.bad_sigma.value * (not math.isnan(hit.sigma_ns))
            hit.sigma_ns = hit.usual_sigma_ns
        slot = find_slot(slots, size, hits, hit.id)
        if slots[slot] < 0:
            if kept != i:
                assign(hits[kept], hit)
            slots[slot] = kept
            kept += 1
        else:
            flags |= Flag.duplicate_antenna.value
            first = hits[slots[slot]]
            hit.x_m, hit.y_m, hit.z_m = _position(first)
            if _lead_ns(hit, first) > 0.0:
                assign(twins[later], first)
                assign(first, hit)
            else:
                assign(twins[later], hit)
            later += 1
    for i in range(later):
        assign(hits[kept + i], twins[i])
    for i in range(kept + later if later else 0):
        state.search.antennas[i] = slots[find_slot(slots, size, hits, hits[i].id)]
    return kept, kept + later, flags


@inline
def _rest_ns(hit: Hit) -> float:
    """Less its antenna's clock offset."""
    return float(hit.rest_ns - hit.offset_ns)


@inline
def _corrected_ns(hit: Hit) -> int:
    whole_ns, step_ns = hit.whole_ns, math.floor(_rest_ns(hit) + 0.5)
    fits = whole_ns <= _LATEST_NS - step_ns if step_ns >= 0 else whole_ns >= -_LATEST_NS - step_ns
    return int(whole_ns + step_ns if fits else whole_ns)


@inline
def _majority_time_ns(hits: Records[Hit], count: int) -> int:
    """A time that most hits are near (Boyer and Moore's vote), so that one absurd hit cannot
    become the reference and round the others away."""
    choice = lead = 0
    for i in range(count):
        if lead == 0:
            choice = _corrected_ns(hits[i])
        time_ns = float(hits[i].whole_ns) + _rest_ns(hits[i])
        lead += 1 if abs(time_ns - float(choice)) < _SAME_EVENT_NS else -1
        if lead >= count - i:  # the rest could not outvote it
            break
    return choice


@kernel
def fill_table(hits: Records[Hit], count: int, table: Floats) -> tuple[int, float]:
    """Returns the reference of the table's times, and any rounding that widened their errors."""
    reference_ns, origin = _majority_time_ns(hits, count), _position(hits[0])
    step_ns, widened = rounding_ns(hits[:count]), False
    for i in range(count):
        hit = hits[i]
        time_ns = elapsed_ns(hit.whole_ns, reference_ns) + _rest_ns(hit)
        variance_ns2 = widened_ns2(hit.sigma_ns**2, step_ns)
        widened |= variance_ns2 > hit.sigma_ns**2
        set_hit(table, i, add_scaled(_position(hit), origin, -1.0), time_ns, variance_ns2)
    return reference_ns, step_ns if widened else 0.0


@kernel
def first_hit_ns(hits: Records[Hit], count: int, table: Floats) -> int:
    """The time of the earliest hit that the fit kept."""
    earliest = earliest_row(table, count)
    return _corrected_ns(hits[earliest]) if earliest >= 0 else 0
