"""The odds that each hit belongs to a front, by what the other hits predict for it.

A hit is never judged by a fit that includes it: a far hit fits any front that it may pull.
"""

import math
from typing import NamedTuple

from wavetag_kernels.geometry import add_scaled, dot, larger, smaller
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.lanes import Real, where, zeros
from wavetag_kernels.native.sweeps import least_and_row, load, store, sweep, total
from wavetag_kernels.selection.search import tuning
from wavetag_kernels.selection.search.model import (
    Front,
    prediction_variance_m2,
    terms_of,
)
from wavetag_kernels.selection.search.pool import (
    GAIN,
    IN_TIME,
    MISS,
    NEXT_PULL,
    ODDS,
    PRECISION,
    PULL,
    STANDING,
    Progress,
    Search,
    antenna_of,
)
from wavetag_kernels.selection.showers import FrontRules
from wavetag_kernels.selection.tuning import FITS_CHI2


class Round(NamedTuple):
    """What a round found. The hits are rows of the pool."""

    worst: int  # the least likely hit on the front
    worst_odds: float
    likeliest: int  # the likeliest hit off it
    likeliest_odds: float
    joining: float  # how many hits are likely, and sharply predicted
    plausible: float  # how many hits off the front have odds enough for a clean event


@inline
def most_chi2(front: Front, progress: Progress) -> float:
    """The most χ² for each degree of freedom that a good front has."""
    return max(progress.good_m**2 * front.weight / front.hits, FITS_CHI2)


@inline
def _corner_share(others: float) -> float:
    return tuning.CORNER_SHARE * min(tuning.MIN_HITS / others, 1.0) ** 8


@inline
def _lit_share(front: Front, off_axis_m2: Real, share: Real) -> Real:
    """Of the antennas this far from the axis, by the footprint of the other hits. `share` is the
    hit's own share of the weight."""
    # Without the hit, ρ² → ρ² / (1 − f)²  and  w² → (w² (1 − f) − f ρ²) / (1 − f)².
    others = 1.0 - share
    width_m2 = front.width_m2 * others - share * off_axis_m2
    width_m2 = larger(width_m2, front.least_width_m2 * others * others)
    widths2 = off_axis_m2 / (tuning.LIT_WIDTHS**2 * width_m2)
    widths4 = widths2 * widths2
    corner = where(share > 0.0, _corner_share(front.hits - 1.0), _corner_share(front.hits))
    return larger(1.0 / (1.0 + widths4 * widths4), corner)


@inline
def _needed_odds(others_on: float, others_off: float) -> float:
    """For a hit with a perfect time, by how many other hits are on the front and off it."""
    if others_on < tuning.MIN_HITS:
        return tuning.FIFTH_HIT_ODDS
    return float(tuning.NEEDED_ODDS[min(max(int(others_off), 0), len(tuning.NEEDED_ODDS) - 1)])


@kernel
def judge(
    search: Search, front: Front, plausible: float, rules: FrontRules, ns_per_m: float
) -> Round:
    """Give each hit its ODDS, STANDING, GAIN, MISS, IN_TIME and NEXT_PULL."""
    pool, n = search.pool, search.progress[0].size
    left_out = search.progress[0].hits - front.hits
    is_whole = left_out == 0.0
    to_stay = _needed_odds(front.hits - 1.0, left_out - plausible)
    to_join = _needed_odds(front.hits, left_out - max(plausible, 1.0))
    good_chi2 = most_chi2(front, search.progress[0])
    spoiling_ns2 = rules.bad_residual_ns**2 * max(front.ndf, tuning.MIN_HITS - 2.0)
    outlier_m = math.sqrt(min(rules.min_outlier_ns**2, spoiling_ns2)) / ns_per_m
    per_ndf = 1.0 / max(front.ndf - 1.0, 1.0)
    per_weight = 1.0 / front.weight
    worst = likeliest = likeliest_odds = joining = hopeful = zeros()
    worst_odds = zeros() + math.inf
    for i in sweep(pool, n):
        rows = i, n
        p, q, path = terms_of(pool, rows, front.origin)
        pull = load(pool, rows, PULL)
        precision = load(pool, rows, PRECISION)

        # An error of ℓ is 1 + κℓ times as large in the fit's equation. That is the hit's distance
        # from the source, over the origin's.
        ratio = 1.0 + front.per_m * path
        per_ratio = 1.0 / larger(abs(ratio), tuning.LEAST_DISTANCE_RATIO)
        weight = precision * per_ratio * per_ratio

        # Without a hit of leverage h, its residual and the prediction's variance are 1/(1 − h)
        # times as large.
        p = add_scaled(p, front.mean.p, -1.0)
        q = q - front.mean.q
        residual = path - front.mean.path - dot(front.s, p) - front.per_m * q
        variance_m2 = prediction_variance_m2(front, p, q)
        alone = 1.0 / larger(1.0 - pull * variance_m2, 1e-9)
        miss = residual * alone
        gain = pull * residual * miss
        spread = 1.0 + weight * variance_m2 * alone  # the miss's variance, over the hit's own

        # The limit for a wrong hit, in squared errors
        scatter = larger(smaller((front.chi2 - gain) * per_ndf, good_chi2), 1.0)
        limit = smaller(outlier_m**2 * precision, rules.min_outlier_sigmas**2)
        limit = larger(limit, tuning.STANDS_OUT**2 * scatter) * spread

        # odds = best odds × (1 + (√best − 1) miss²/limit)⁻² × lit share / √spread
        timing = limit / (limit + (math.sqrt(tuning.BEST_ODDS) - 1.0) * weight * miss * miss)
        along = dot(p, front.axis)
        lit = _lit_share(front, dot(p, p) - along * along, pull * per_weight)
        perfect = tuning.BEST_ODDS * lit / math.sqrt(spread)
        is_outgoing = ratio > -front.per_m * outlier_m  # the equation also has incoming waves
        perfect = where(is_outgoing & (precision > 0.0) & (timing > 0.0), perfect, 0.0)
        odds = larger(perfect * timing * timing, 0.0)

        # A hit needs higher odds in a dirty event, unless it lies well inside the footprint.
        is_on = pull > 0.0
        needed = where(is_on, to_stay, to_join)
        needed = smaller(needed, tuning.INSIDE_ODDS / (lit * lit))
        in_time = tuning.BEST_ODDS * timing * timing
        timely = (
            in_time if is_whole else smaller(in_time, odds / smaller(needed, tuning.TIMELY_ODDS))
        )
        standing = larger(smaller(timely, perfect / needed), 0.0)
        stays = (standing > 1.0) & (is_on | (spread < tuning.SHARP_VARIANCE))
        store(pool, rows, ODDS, odds)
        store(pool, rows, STANDING, standing)
        store(pool, rows, GAIN, gain)
        store(pool, rows, IN_TIME, where(in_time > 1.0, 1.0, 0.0))
        store(pool, rows, MISS, miss * per_ratio)
        store(pool, rows, NEXT_PULL, where(stays, weight, 0.0))
        joining += where(stays & ~is_on, 1.0, 0.0)
        hopeful += where(~is_on & (odds > tuning.NEEDED_ODDS[0]), 1.0, 0.0)
        is_worse = is_on & (standing < worst_odds)
        worst = where(is_worse, float(i), worst)
        worst_odds = where(is_worse, standing, worst_odds)
        is_likelier = ~is_on & (standing > likeliest_odds)
        likeliest = where(is_likelier, float(i), likeliest)
        likeliest_odds = where(is_likelier, standing, likeliest_odds)
    least_odds, worst_row = least_and_row(worst_odds, worst)
    minus_odds, likeliest_row = least_and_row(-likeliest_odds, likeliest)
    return Round(
        worst_row, least_odds, likeliest_row, -minus_odds, *total(pool, (joining, hopeful))
    )


@kernel
def one_hit_for_each_antenna(search: Search, found: Round) -> Round:
    """Of an antenna's hits, only the likeliest may join the front, or stay on it."""
    pool, holder, n = search.pool, search.holder, search.progress[0].size
    for i in range(n):
        holder[antenna_of(search, i)] = i
    for i in range(n):
        if pool[i, ODDS] > pool[holder[antenna_of(search, i)], ODDS]:
            holder[antenna_of(search, i)] = i
    worst, worst_odds = found.worst, found.worst_odds
    joining, likeliest, likeliest_odds = 0.0, 0, 0.0
    for i in range(n):
        if holder[antenna_of(search, i)] != i:
            pool[i, NEXT_PULL] = 0.0
            if pool[i, PULL] > 0.0 and worst_odds >= 1.0:
                worst, worst_odds = i, 0.0
        elif pool[i, PULL] == 0.0:
            joining += pool[i, NEXT_PULL] > 0.0
            if pool[i, STANDING] > likeliest_odds:
                likeliest, likeliest_odds = i, pool[i, STANDING]
    return Round(worst, worst_odds, likeliest, likeliest_odds, joining, found.plausible)
