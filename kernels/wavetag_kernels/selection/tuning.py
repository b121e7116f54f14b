"""Every tuned number of the sphere fit, a shower's front and the tests of plausibility.

The limits that a user can set are in the configuration. The search and the veto have their own
lists.
"""

# --- The sphere fit ------------------------------------------------------------------------------

# Added to the information on each component of m, as from an error of 10° or of 0.2/km. It holds
# still what the hits cannot tell.
DAMPING = 30.0
# The descent takes at most this many steps, which bounds the latency. Most fits need two.
MAX_STEPS = 8
# It has settled once a step gains less than this χ², or less than this share of what is left.
SETTLED_CHI2, SETTLED_SHARE = 4.0, 0.1
# No step changes m by more than this: the times are far from linear over 30°.
LONGEST_STEP = 0.5
# A step that raises χ² is cut to this share.
BACKTRACK = 0.3
# A sphere fits if its χ² is under this, for each hit.
FITS_CHI2 = 2.0
# The plane's curvature starts the descent up to here. From under 2 km it is no parabola's.
PARABOLA_PER_KM = 0.5
# A front is a deep bowl if its footprint's rms radius is over this share of the source's distance.
# The plane fit then says little of where the source is.
BOWL_RATIO = 0.2
# A poor fit from within 7 km is tried again from among the antennas.
CLOSE_PER_KM = 0.15
# Such a start is at least this high. On the ground itself the times do not change with height.
LEAST_HEIGHT_M = 30.0
# A source is right among the hits if it is under this share as far from them as from the fit's
# anchor, and two errors of its place are over this share of that distance.
AMONG_HITS = 0.5

# --- What a shower's front can be ----------------------------------------------------------------

# From this many hits on, a sphere has three degrees of freedom left to fail by.
AMPLE_HITS = 7
# With fewer hits, a sphere must beat the plane by this number over (hits − 2): twice for five hits.
FEW_HITS_PENALTY = 6.0
# A source is too near only if it still is, this many errors farther away.
NEAR_SIGMAS = 2.0
# A source beyond 50 km can be a shower's maximum at any zenith angle.
FAR_PER_KM = 1 / 50
# The curvature of a shower is at most this many times the usual one, for a very deep maximum.
MOST_CURVATURE = 2.0
# Showers of 10¹⁷ to 10¹⁹ eV have their maximum near the first depth. Hardly one passes the second.
USUAL_DEPTH_G_PER_CM2, DEEPEST_G_PER_CM2 = 750.0, 1100.0
# A maximum in or near the ground sends no sphere. The pulse then seems to come from about the first
# height, and never from under the second.
USUAL_LOWEST_M, LOWEST_M = 500.0, 100.0
# A shower lights the ground to this rms radius however low it is, plus this share of its distance.
# So a wider footprint needs a farther source. Both are generous: the Cherenkov angle is 0.02.
LIT_RADIUS_M, LIT_ANGLE = 225.0, 0.1

# --- Plausibility --------------------------------------------------------------------------------

# Rounding that is finer than this is lost in any antenna's noise.
LEAST_ROUNDING_NS = 16.0
# A common step needs this many hits that differ from the first. Then one event in 10⁸ has a decimal
# one by chance, and one in 10⁶ a binary one. That only widens its errors.
STEPPED_HITS = 4
# A rounded time lies within this share of a step of its grid. It is a nanosecond for an epoch.
GRID_TOLERANCE = 1 / 230
# Channels are one place within this many timing errors of light travel, and within this distance.
SAME_PLACE_SIGMAS, SAME_PLACE_M = 2.0, 10.0
# Times are acausal if they last this many times longer than light needs.
ACAUSAL = 3.0
# Hits may be at one instant if they lie within this many errors of it, give or take this χ².
INSTANT_SIGMAS, INSTANT_CHI2 = 2.0, 16.0
# From this many hits on, a slope is fitted first: it leaves two degrees of freedom.
SLOPE_HITS = 5
# They are too quiet for noise at odds under 1 in 100,000, and under a twentieth of their errors.
QUIET_LOG_ODDS, QUIET_SCATTER = 11.5, 0.05**2
# No site is this high, so such a z, at the Earth's radius from the origin, is geocentric.
HIGHEST_SITE_M, EARTH_RADII_M = 1e4, (6.34e6, 6.40e6)
