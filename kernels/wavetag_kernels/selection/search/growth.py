"""Growing a front. Each round fits it, judges every hit, and lets some join or leave."""

from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled
from wavetag_kernels.native.compiler import kernel, part
from wavetag_kernels.native.lanes import where, zeros
from wavetag_kernels.native.sweeps import load, store, sweep, total
from wavetag_kernels.plane.table import position
from wavetag_kernels.selection.search import tuning
from wavetag_kernels.selection.search.model import (
    Front,
    Origin,
    fit_front,
)
from wavetag_kernels.selection.search.odds import judge, most_chi2, one_hit_for_each_antenna
from wavetag_kernels.selection.search.pool import (
    A_SEARCH,
    GAIN,
    NEXT_PULL,
    ODDS,
    PRECISION,
    PULL,
    Search,
    copy_column,
)
from wavetag_kernels.selection.showers import FrontRules


class Grown(NamedTuple):
    front: Front
    holds: bool  # its hits fit well, and each is confirmed by the others
    worst: int
    worst_odds: float


@part(search=A_SEARCH)
def grow(search: Search, origin: Origin, rules: FrontRules, ns_per_m: float) -> Grown:
    """From the hits that have a PULL, until none joins or leaves. The front's hits then have it."""
    pool, progress = search.pool, search.progress[0]
    n, plausible = progress.size, 0.0
    for rounds_left in range(tuning.MAX_ROUNDS - 1, -1, -1):
        front = fit_front(pool, n, origin, rules.altitude_m)
        progress.rounds_left -= 1
        is_quartet = front.hits < tuning.MIN_HITS  # too few for its hits to be judged
        good_chi2 = most_chi2(front, progress)
        is_good = front.chi2 <= good_chi2 * max(front.ndf, 1.0)
        if front.hits <= tuning.MIN_HITS and not is_good:
            return Grown(front, False, 0, 0.0)

        found = judge(search, front, plausible, rules, ns_per_m)
        is_cleaner = found.plausible > max(plausible, 1.0)
        plausible = found.plausible
        if progress.has_twins:
            found = one_hit_for_each_antenna(search, found)
            progress.rounds_left -= 1  # that costs as much again
        has_wrong_hit = found.worst_odds < 1.0 and not is_quartet
        holds = is_good and not has_wrong_hit and not is_quartet
        if rounds_left == 0 or progress.rounds_left <= 0:
            break
        if has_wrong_hit and front.hits == tuning.MIN_HITS:
            break
        if not is_good:
            if not (has_wrong_hit and pool[found.worst, GAIN] > tuning.WORST_SHARE * front.chi2):
                break
            pool[found.worst, PULL] = 0.0
        elif has_wrong_hit or found.joining > 0.0 or found.likeliest_odds > 1.0:
            for i in range(n if is_quartet else 0):
                pool[i, NEXT_PULL] = pool[i, NEXT_PULL] or pool[i, PULL]
            copy_column(pool, n, NEXT_PULL, PULL)
            if not has_wrong_hit and found.joining == 0.0:
                pool[found.likeliest, PULL] = pool[found.likeliest, PRECISION]
        elif not is_cleaner:
            break
    prior = tuning.WHOLE_ODDS if front.hits == progress.hits else 1.0
    return Grown(front, holds, found.worst, prior * pool[found.worst, ODDS])


@kernel
def keep_core(pool: Floats, n: int, front: Front) -> bool:
    """If a few hits lie far from all the others, take them off trial. Returns whether it did."""
    centre_m = add_scaled(front.origin.position_m, front.mean.p, 1.0)
    count = squares = zeros()
    sums = Vector(count, count, count)
    for i in sweep(pool, n):
        p = add_scaled(position(pool, (i, n)), centre_m, -1.0)
        p = add_scaled(p, front.axis, -dot(p, front.axis))
        is_near = dot(p, p) < tuning.CORE_WIDTHS**2 * front.width_m2
        pull = where(is_near, load(pool, (i, n), PULL), 0.0)
        store(pool, (i, n), NEXT_PULL, pull)
        in_core = where(pull > 0.0, 1.0, 0.0)
        count += in_core
        squares += in_core * dot(p, p)
        sums = add_scaled(sums, p, in_core)
    count, squares = total(pool, (count, squares))
    middle = scaled(Vector(*total(pool, sums)), 1.0 / count)
    core_m2 = max(squares / count - dot(middle, middle), front.least_width_m2)
    if count < tuning.MIN_HITS or front.width_m2 < tuning.STRAGGLING**2 * core_m2:
        return False
    copy_column(pool, n, NEXT_PULL, PULL)
    return True
