"""Quartets: four hits near each other, which light could connect pair by pair."""

import itertools
import math

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import add_scaled, dot
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import Mask, Real, where, zeros
from wavetag_kernels.native.sweeps import Rows, least_and_row, load, store, sweep, total
from wavetag_kernels.plane.table import position
from wavetag_kernels.selection.search import tuning
from wavetag_kernels.selection.search.model import Origin, terms_of
from wavetag_kernels.selection.search.pool import (
    BEST,
    NEARNESS,
    PATH,
    PRECISION,
    PULL,
    TRIED,
    Search,
    antenna_of,
    clear_column,
)

# Each choice of three neighbours, the nearest ones first.
TRIPLES = np.array(sorted(itertools.combinations(range(tuning.NEIGHBOURS), 3), key=max))


@inline
def _is_causal(pool: Floats, rows: Rows, hit: int, slack_m: float) -> tuple[Mask, Real]:
    """Also returns the squared distance."""
    apart = add_scaled(position(pool, rows), position(pool, hit), -1.0)
    apart_m2 = dot(apart, apart)
    lag_m = abs(load(pool, rows, PATH) - pool[hit, PATH]) - slack_m
    return (lag_m < 0.0) | (lag_m * lag_m <= apart_m2), apart_m2


@kernel
def next_anchor(pool: Floats, n: int, centre: Origin) -> int:
    """Each hit draws a lot from the last digits of its distance to the centre. So the anchors are
    spread evenly, and do not depend on the order in which the hits came."""
    anchor, least = 0, math.inf
    for i in range(n):
        p, _, path = terms_of(pool, i, centre)
        lot = math.sqrt(dot(p, p)) + path
        lot -= np.floor(lot)
        if lot < least and pool[i, TRIED] == 0.0:
            anchor, least = i, lot
    return anchor


@kernel
def find_neighbours(search: Search, anchor: int, slack_m: float) -> int:
    """The nearest hits that light could connect to this one, and that have not been anchors.
    Returns how many. There are none if the anchor has too few partners to be on a front."""
    pool, n = search.pool, search.progress[0].size
    pool[anchor, TRIED] = 1.0
    partners = zeros()
    for i in sweep(pool, n):
        is_causal, apart_m2 = _is_causal(pool, (i, n), anchor, slack_m)
        # A hit within a timing error of the anchor's place is another of its channels.
        precision = load(pool, (i, n), PRECISION)
        is_new = (apart_m2 * precision > 1.0) & (load(pool, (i, n), TRIED) < 1.0)
        partners += where(is_causal & (precision > 0.0), 1.0, 0.0)
        store(pool, (i, n), NEARNESS, where(is_causal & is_new, 1.0 / apart_m2, 0.0))
    if total(pool, (partners,))[0] < tuning.MIN_HITS:
        return 0
    for count in range(tuning.NEIGHBOURS):
        steps = nearness = zeros()
        for i in sweep(pool, n):
            this = load(pool, (i, n), NEARNESS)
            steps = where(this > nearness, float(i), steps)
            nearness = where(this > nearness, this, nearness)
        minus_nearness, row = least_and_row(-nearness, steps)
        if not -math.inf < minus_nearness < 0.0:
            return count
        search.neighbours[count] = row
        pool[row, NEARNESS] = 0.0
    return tuning.NEIGHBOURS


@kernel
def plant(search: Search, anchor: int, triple: int, slack_m: float) -> bool:
    """Put the anchor and this triple of its neighbours on trial, if they can start a new front."""
    pool, has_twins = search.pool, search.progress[0].has_twins
    quartet = (
        anchor,
        search.neighbours[TRIPLES[triple, 0]],
        search.neighbours[TRIPLES[triple, 1]],
        search.neighbours[TRIPLES[triple, 2]],
    )
    is_known, shortest_m2, second_m2, longest_m2 = True, math.inf, math.inf, 0.0
    for i in range(4):
        is_known &= pool[quartet[i], BEST] > 0.0
        for j in range(i):
            is_causal, apart_m2 = _is_causal(pool, quartet[i], quartet[j], slack_m)
            if not is_causal:
                return False
            if has_twins and antenna_of(search, quartet[i]) == antenna_of(search, quartet[j]):
                return False
            second_m2 = min(second_m2, max(shortest_m2, apart_m2))
            shortest_m2 = min(shortest_m2, apart_m2)
            longest_m2 = max(longest_m2, apart_m2)
    # An anchor that has a close neighbour keeps its first quartet, or a sparse array might have
    # none.
    is_needed = triple == 0 and _is_causal(pool, anchor, quartet[1], slack_m)[1] <= second_m2
    if is_known or (longest_m2 > tuning.LOPSIDED**2 * second_m2 and not is_needed):
        return False
    clear_column(pool, search.progress[0].size, PULL)
    for hit in quartet:
        pool[hit, PULL] = pool[hit, PRECISION]
    return True
