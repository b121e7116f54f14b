"""The best front in the pool: of those that grow from all its hits, and from each quartet."""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import where, zeros
from wavetag_kernels.native.sweeps import load, sweep, total
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.plane.table import position
from wavetag_kernels.selection.search import tuning
from wavetag_kernels.selection.search.doubt import (
    added_variance_deg2,
    chance_of,
    direction_of,
    merit_of,
)
from wavetag_kernels.selection.search.growth import Grown, grow, keep_core
from wavetag_kernels.selection.search.model import Origin
from wavetag_kernels.selection.search.pool import (
    BEST,
    BEST_IN_TIME,
    IN_TIME,
    PATH,
    PULL,
    RIVAL,
    TRIED,
    Search,
    clear_column,
    copy_column,
)
from wavetag_kernels.selection.search.quartets import TRIPLES, find_neighbours, next_anchor, plant
from wavetag_kernels.selection.showers import FrontRules


class Best(NamedTuple):
    """The best front so far. Its hits are in the pool's column BEST."""

    hits: int
    is_decisive: bool
    merit: float
    chance: float
    worst: int  # its least likely hit
    worst_odds: float
    rival_merit: float


@inline
def _shared_hits(pool: Floats, n: int) -> int:
    """Of the front on trial and the best one."""
    count = zeros()
    for i in sweep(pool, n):
        count += where(load(pool, (i, n), PULL) * load(pool, (i, n), BEST) > 0.0, 1.0, 0.0)
    return int(total(pool, (count,))[0])


@kernel
def _better_of(
    search: Search, best: Best, grown: Grown, least_hits: int, rules: FrontRules, ns_per_m: float
) -> Best:
    """The loser becomes the rival, if the two are different choices of much the same hits."""
    pool, n = search.pool, search.progress[0].size
    is_dirty = search.progress[0].hits - grown.front.hits > 1.0
    if grown.holds and is_dirty and keep_core(pool, n, grown.front):
        grown = grow(search, grown.front.origin, rules, ns_per_m)
    hits, shared = int(grown.front.hits), _shared_hits(pool, n)
    if not grown.holds or hits < least_hits or shared == hits == best.hits:
        return best
    was_picked = hits < search.progress[0].hits
    chance = chance_of(pool, n, grown.front, ns_per_m) if was_picked else 0.0
    if not chance <= tuning.MOST_CHANCE:
        return best
    merit = merit_of(pool, n, grown.front) + (0.0 if was_picked else math.log(tuning.WHOLE_ODDS))
    are_rivals = 2 * shared > min(hits, best.hits)
    if merit > best.merit:
        copy_column(pool, n, BEST, RIVAL)
        copy_column(pool, n, PULL, BEST)
        copy_column(pool, n, IN_TIME, BEST_IN_TIME)
        is_row = grown.front.area_m2 < tuning.ROW_SHAPE * grown.front.radius_m2
        is_sure = chance < tuning.DECISIVE_CHANCE and grown.worst_odds > tuning.SETTLED_ODDS
        is_large = was_picked and chance < tuning.OVERWHELMING_CHANCE
        is_decisive = (is_sure or is_large) and not is_row
        rival_merit = best.merit if are_rivals else -math.inf
        return Best(hits, is_decisive, merit, chance, grown.worst, grown.worst_odds, rival_merit)
    if are_rivals and shared < hits and merit > best.rival_merit:
        copy_column(pool, n, PULL, RIVAL)
        return Best(
            best.hits, best.is_decisive, best.merit, best.chance, best.worst, best.worst_odds, merit
        )
    return best


@kernel
def best_front(
    search: Search, whole: Grown, least_hits: int, rules: FrontRules, ns_per_m: float
) -> Best:
    """`whole` is the front on trial, which grew from all the hits of the pool."""
    pool, progress = search.pool, search.progress[0]
    n, slack_m = progress.size, rules.min_outlier_ns / ns_per_m
    clear_column(pool, n, BEST)
    clear_column(pool, n, TRIED)
    best = Best(0, False, -math.inf, math.nan, 0, math.inf, -math.inf)
    best = _better_of(search, best, whole, least_hits, rules, ns_per_m)
    if best.hits == progress.hits > tuning.MIN_HITS:  # all are in time, but one is in doubt
        pool[whole.worst, PULL] = 0.0
        grown = grow(search, whole.front.origin, rules, ns_per_m)
        return _better_of(search, best, grown, least_hits, rules, ns_per_m)

    for _ in range(n - 3 if n > tuning.MIN_HITS else 0):  # while a quartet's hits are left
        if best.is_decisive or progress.rounds_left <= 0:
            break
        anchor = next_anchor(pool, n, whole.front.origin)
        neighbours = find_neighbours(search, anchor, slack_m)
        progress.rounds_left -= 1
        origin = Origin(position(pool, anchor), pool[anchor, PATH])
        for triple in range(len(TRIPLES)):
            is_over = best.is_decisive or progress.rounds_left <= 0
            if is_over or TRIPLES[triple, 2] >= neighbours:
                break
            if plant(search, anchor, triple, slack_m):
                grown = grow(search, origin, rules, ns_per_m)
                best = _better_of(search, best, grown, least_hits, rules, ns_per_m)
    return best


@kernel
def choice_error_deg(search: Search, table: Floats, best: Best, options: FitOptions) -> float:
    """How far the direction may be off because a hit is wrong, or the rival is right."""
    rival_odds = math.exp(min(best.merit - best.rival_merit, 100.0))
    if min(rival_odds, best.worst_odds) > tuning.SETTLED_ODDS:
        return 0.0
    every, column = variable(-1), variable(BEST)
    ours, variance_deg2 = direction_of(search, table, column, every, options), 0.0
    if best.worst_odds <= tuning.SETTLED_ODDS:
        other = direction_of(search, table, column, best.worst, options)
        variance_deg2 += added_variance_deg2(ours, other, best.worst_odds)
    if rival_odds <= tuning.SETTLED_ODDS:
        other = direction_of(search, table, variable(RIVAL), every, options)
        variance_deg2 += added_variance_deg2(ours, other, rival_odds)
    return math.sqrt(variance_deg2)
