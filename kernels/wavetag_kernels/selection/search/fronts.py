"""The search: take the best front out of the pool, and search again among the other hits."""

import math
from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, scaled
from wavetag_kernels.native.compiler import inline, kernel, part, variable
from wavetag_kernels.native.lanes import zeros
from wavetag_kernels.native.memory import assign
from wavetag_kernels.native.sweeps import load, store, sweep, total
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.plane.table import VARIANCE, position
from wavetag_kernels.selection.search import tuning
from wavetag_kernels.selection.search.contest import best_front, choice_error_deg
from wavetag_kernels.selection.search.growth import Grown, grow
from wavetag_kernels.selection.search.model import Origin
from wavetag_kernels.selection.search.pool import (
    A_SEARCH,
    NO_FRONT,
    PATH,
    PRECISION,
    PULL,
    Search,
    fill_pool,
    take_best,
)
from wavetag_kernels.selection.showers import FrontRules


class Limits(NamedTuple):
    least_hits: int  # of a front
    most_fronts: int
    has_twins: bool  # some antenna has several hits. Only then is `Search.antennas` read


@inline
def _grow_from_all(search: Search, rules: FrontRules, ns_per_m: float) -> Grown:
    """Most events are clean, and end here after one round. One wrong hit costs one more."""
    pool, n = search.pool, search.progress[0].size
    path_m = zeros()
    sum_m = Vector(path_m, path_m, path_m)
    for i in sweep(pool, n):
        store(pool, (i, n), PULL, load(pool, (i, n), PRECISION))
        sum_m = add_scaled(sum_m, position(pool, (i, n)), 1.0)
        path_m += load(pool, (i, n), PATH)
    centre = Origin(scaled(Vector(*total(pool, sum_m)), 1.0 / n), total(pool, (path_m,))[0] / n)
    return grow(search, centre, rules, ns_per_m)


@inline
def _are_one(search: Search, first: int, second: int, rules: FrontRules, ns_per_m: float) -> bool:
    pool, labels, anchor = search.pool, search.labels, 0
    for i in range(search.progress[0].size):
        is_on = labels[i] == first or labels[i] == second
        pool[i, PULL] = pool[i, PRECISION] if is_on else 0.0
        anchor = i if is_on else anchor
    origin = Origin(position(pool, anchor), pool[anchor, PATH])
    search.progress[0].rounds_left = 1  # only judge them
    return grow(search, origin, rules, ns_per_m).holds


@kernel
def _join_parts(search: Search, fronts: int, rules: FrontRules, ns_per_m: float) -> int:
    """One wave can light two patches that are too far apart for either to grow into the other.
    The pool must hold all the hits. Returns the number of fronts that are left."""
    labels, found, kept = search.labels, search.found, 1
    for label in range(2, fronts + 1):
        is_part = _are_one(search, variable(1), label, rules, ns_per_m)
        if is_part:
            found[1].hits += found[label].hits
            found[1].chance *= found[label].chance
        else:
            kept += 1
            assign(found[kept], found[label])
        for i in range(search.progress[0].size):
            if labels[i] == label:
                labels[i] = 1 if is_part else kept
    return kept


@inline
def _take_all(search: Search, n: int) -> int:
    """The short way, for a clean event."""
    found = search.found[1]
    found.hits = n
    found.chance = math.nan
    found.choice_error_deg = 0.0
    for i in range(n):
        search.labels[i] = 1
    return 1


@inline
def _take_fronts(
    search: Search,
    table: Floats,
    n: int,
    limits: Limits,
    options: FitOptions,
    rules: FrontRules,
) -> int:
    progress, ns_per_m = search.progress[0], options.ns_per_m
    least_hits, fronts = max(limits.least_hits, tuning.MIN_HITS), 0
    while progress.size >= least_hits and progress.rounds_left > 0 and fronts < limits.most_fronts:
        whole = _grow_from_all(search, rules, ns_per_m)
        if whole.holds and whole.front.hits == n and whole.worst_odds > tuning.SETTLED_ODDS:
            return _take_all(search, n)
        best = best_front(search, whole, least_hits, rules, ns_per_m)
        if not best.chance <= rules.max_chance:
            search.found[NO_FRONT].chance = best.chance
            break
        fronts += 1
        found = search.found[fronts]
        found.hits = best.hits
        found.chance = best.chance if best.hits < n else math.nan
        found.choice_error_deg = choice_error_deg(search, table, best, options)
        take_best(search, fronts)
    return fronts


@part(search=A_SEARCH, table=A_TABLE)
def find_fronts(
    search: Search, table: Floats, n: int, limits: Limits, options: FitOptions, rules: FrontRules
) -> int:
    """Among the first `n` rows of the table. Returns how many fronts it has labelled."""
    progress, ns_per_m = search.progress[0], options.ns_per_m
    progress.has_twins = limits.has_twins
    fill_pool(search, table, n, ns_per_m)
    for i in range(n):
        search.labels[i] = NO_FRONT
    search.found[NO_FRONT].chance = math.nan

    # First by the hits' own errors. If those were too hopeful, then by the residual allowed.
    allowed_m = rules.good_residual_ns / ns_per_m
    error_m = math.sqrt(table[0, VARIANCE]) / ns_per_m
    own_m = tuning.SCATTER_SHARE * rules.min_outlier_sigmas * error_m
    progress.rounds_left = tuning.FEWEST_ROUNDS
    fronts = 0
    for attempt in range(0 if own_m < allowed_m else 1, 2):
        progress.good_m = allowed_m if attempt else own_m
        progress.rounds_left += min(tuning.MOST_WORK // max(n, 1), tuning.MOST_ROUNDS)
        fronts = _take_fronts(search, table, n, limits, options, rules)
        if fronts:
            break
    if fronts > 1:
        fill_pool(search, table, n, ns_per_m)
        fronts = _join_parts(search, fronts, rules, ns_per_m)
    return fronts
