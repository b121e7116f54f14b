"""Which of an event's hits the fit reads: those of one front that the search has found."""

import math

from wavetag.site.altitude import ground_altitude_m
from wavetag.trigger.state import A_STATE, State
from wavetag.wire.format import DROPPED_IN_RECORD
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.memory import assign
from wavetag_kernels.plane.table import TIME, VARIANCE
from wavetag_kernels.selection.footprint import BEHIND_FRONT
from wavetag_kernels.selection.search.fronts import Limits, find_fronts
from wavetag_kernels.selection.search.pool import NO_FRONT
from wavetag_kernels.selection.search.tuning import MIN_HITS

# Each front of an event is fitted and judged, so this bounds the cost. Three are already rare.
# In an event of over this many hits, the first front that is found must do.
_MOST_FRONTS, _HUGE_EVENT = 3, 5000


@part(state=A_STATE)
def search_event(state: State, size: int, rows: int) -> int:
    """The table has a hit of each of `size` antennas, and then their other hits, up to `rows`.
    Returns the number of fronts."""
    settings, rules = state.settings[0], state.settings[0].rules
    if size < MIN_HITS or rules.max_dropped == 0:
        state.search.found[NO_FRONT].chance = math.nan
        return 0
    rules.altitude_m = ground_altitude_m(settings.altitude_m, state.hits[0].z_m)
    most_fronts = 1 if rows > _HUGE_EVENT else _MOST_FRONTS
    limits = Limits(size - rules.max_dropped, most_fronts, rows > size)
    fronts = find_fronts(state.search, state.table, rows, limits, settings.options, rules)
    if fronts and state.search.found[1].hits < rows:
        for i in range(rows):
            state.scratch[0].variances[i] = state.table[i, VARIANCE]
    return fronts


@inline
def front_in_turn(state: State, fronts: int, turn: int) -> int:
    """The largest is judged first. A shower's own echo could otherwise make it a repeat."""
    found, largest = state.search.found, 1
    for label in range(2, fronts + 1):
        if found[label].hits > found[largest].hits:
            largest = label
    return (largest - 1 + turn) % fronts + 1 if fronts else NO_FRONT


@inline
def _swap(state: State, a: int, b: int) -> None:
    """Two hits of one antenna."""
    hits, table, labels = state.hits, state.table, state.search.labels
    variances, spare = state.scratch[0].variances, state.twins[0]
    assign(spare, hits[a])
    assign(hits[a], hits[b])
    assign(hits[b], spare)
    table[a, TIME], table[b, TIME] = table[b, TIME], table[a, TIME]
    variances[a], variances[b] = variances[b], variances[a]
    labels[a], labels[b] = labels[b], labels[a]


@kernel
def keep_front(state: State, size: int, rows: int, label: int) -> None:
    """Give the hits off this front an infinite variance, and tell the tag what the search found.
    With NO_FRONT, all the hits stay."""
    tag, search, found = state.tag[0], state.search, state.search.found[label]
    tag.front_chance = found.chance
    if label == NO_FRONT:
        return
    error_deg = max(found.choice_error_deg, state.scratch[0].choice_error_deg)
    tag.choice_error_deg = error_deg if error_deg > 0.0 else math.nan
    tag.dropped_count = size - found.hits
    if found.hits == rows:
        return
    for i in range(size, rows):
        if search.labels[i] == label:
            _swap(state, i, search.antennas[i])
    for i in range(size):
        is_on = search.labels[i] == label
        state.table[i, VARIANCE] = state.scratch[0].variances[i] if is_on else math.inf


@kernel
def list_dropped(state: State, size: int) -> None:
    tag, count = state.tag[0], 0
    for i in range(size if tag.dropped_count else 0):
        if math.isinf(state.table[i, VARIANCE]):
            dropped = state.dropped[count]
            dropped.antenna = state.hits[i].id
            dropped.residual_ns = state.residuals_ns[i, BEHIND_FRONT]
            if count < DROPPED_IN_RECORD:
                tag.dropped[count] = dropped.antenna
                tag.dropped_residual_ns[count] = dropped.residual_ns
            count += 1
