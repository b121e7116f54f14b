"""Every tuned number of the search, with its reason. A user's limits are in [outliers]."""

import numpy as np

# --- What a front is expected to be, before its hits are seen ------------------------------------

# A shower's curvature is the usual one for its zenith angle, give or take this share of that, and
# at least this much. A plane is then two errors away, so it needs no model of its own.
SHOWER_SPREAD, LEAST_SHOWER_SPREAD_PER_KM = 0.5, 0.01
# A front that is this many errors more curved comes from a source nearby, ...
SOURCE_SIGMAS = 3.5
# ... which may be as near as a tenth of a kilometre, or on a small array, anywhere.
SOURCE_SPREAD_PER_KM = 10.0
# The vertical part of a direction follows from the rest to within this. Near the horizon a small
# error of the rest moves it that far.
RISE_SPREAD = 0.15
# A front may seem this much slower than light, for the air and the survey.
SLOWNESS_SPREAD = 0.003
# A hit counts as at least this share as far from the source as the fit's origin is. The equation is
# singular at the source itself, where a beacon's own antenna stands.
LEAST_DISTANCE_RATIO = 0.15

# --- Whether a hit belongs to it -----------------------------------------------------------------

# A hit's odds fall off as Student's t with three degrees of freedom, since real timing errors have
# long tails. They are even at the limit for a wrong hit, and this high on the front: the ratio of
# that density at 0 and at 15 errors.
BEST_ODDS = (1.0 + 15.0**2 / 3.0) ** 2
# That limit is at least this many times the scatter of the other hits, and the hit's own error.
STANDS_OUT = 6.0
# Half the antennas fire at this many rms widths of the footprint from its axis. Beyond, their share
# falls as the eighth power.
LIT_WIDTHS = 2.5
# But five hits may be only a corner of the footprint, so this share may fire anywhere. It falls as
# the eighth power of their number.
CORNER_SHARE = 0.02
# Hits in a row have no width. So a footprint counts as at least this wide, seen from a shower's
# usual maximum, which is about half the Cherenkov angle; but that stays between these two widths.
LEAST_WIDTH_RAD, LEAST_WIDTHS_M = 0.008, (150.0, 1300.0)
# A far or poorly predicted hit may be in time by chance, the more so the dirtier its event is. It
# needs these odds, by the number of other hits that are left out.
NEEDED_ODDS = np.array([0.5, 0.5, 30.0, 100.0])
# Inside the footprint there are few antennas to fire by chance, so it needs no more than the first
# number, over the square of the lit share. Its time alone is never held to more than the second.
INSIDE_ODDS, TIMELY_ODDS = 5.0, 20.0
# The fifth hit needs only these odds, since the choice is between this front and none. Real showers
# on a sparse array have such hits. The tag's error then says how much rests on it.
FIFTH_HIT_ODDS = 0.01
# Two far hits can confirm each other. So a front is grown again from its core, which is the hits
# within the first number of widths, if it is the second number of times as wide as that.
CORE_WIDTHS, STRAGGLING = 1.2, 2.0
# Hits join together if the variance of the prediction is under this many times their own. The
# others join one at a time, since each then moves the front.
SHARP_VARIANCE = 25.0

# --- Growing a front -----------------------------------------------------------------------------

# This many hits make a front. Four fit some sphere whatever their times are.
MIN_HITS = 5
# The hits of a front scatter by no more than this share of the limit for a wrong hit, in errors.
# More would let wrong hits hide each other, where the errors are far under `good_residual_ns`.
SCATTER_SHARE = 0.3
# A bad front is given up unless its worst hit holds this share of χ². With several wrong hits the
# fit says nothing, and it is quicker to start from a quartet.
WORST_SHARE = 0.5
# A front triples its radius in a round, so it has settled long before this many.
MAX_ROUNDS = 16

# --- Quartets
# ---------------------------------------------------------------------------------------

# A quartet is a hit and three of this many neighbours. Two of them may then be wrong.
NEIGHBOURS = 5
# A quartet is passed over if it is this many times as long as its second shortest side. It is then
# three hits and a far one, which the three would reach by themselves if it were on their front.
LOPSIDED = 3.0
# A front ends the search if its chance is under the first number and none of its hits is in doubt,
# or under the second in any case. That takes about eight hits.
DECISIVE_CHANCE, OVERWHELMING_CHANCE = 3e-4, 3e-11
# That is unless its hits lie in a row, which leaves the direction open. Their area is then under
# this share of their squared radius.
ROW_SHAPE = 0.05
# Most events are clean, so a front of all the hits has odds this many times as high.
WHOLE_ODDS = 20.0
# A search gets the first number of rounds, and up to the second number more, as long as those
# sweep no more than the third number of hits. That bounds its cost. These are counts and not
# times, so the same event always gets the same tag.
FEWEST_ROUNDS, MOST_ROUNDS, MOST_WORK = 14, 400, 50_000
# One event or cluster yields at most this many fronts.
MAX_FRONTS = 16

# --- Chance and doubt ----------------------------------------------------------------------------

# Hits that chance would make this often are no front at all, not even as another's rival.
MOST_CHANCE = 0.3
# The hits that are left out show how long a window random hits have. They count as missing the
# front by no less and no more than these, so that one broken clock does not set it, ...
LEAST_MISS_SIGMAS, MOST_MISS_NS = 15.0, 20_000.0
# ... and one more is assumed at this distance, which is a second pulse's. A small array's window
# may be shorter than that, so it is at most this many radii of the footprint.
USUAL_MISS_NS, USUAL_MISS_RADII = 1000.0, 0.5
# Beyond this χ² for each degree of freedom, the chance is raised in proportion. Such a front also
# claims that the hits' errors are wrong.
BELIEVABLE_CHI2 = 16.0
# Another choice of hits widens the error unless the odds against it are over this. It would then
# have to point ten errors away to matter.
SETTLED_ODDS = 100.0
