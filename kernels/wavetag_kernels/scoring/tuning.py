"""Every tuned number of the score, with its reason.

They were set on ZHAireS showers, real candidates and simulated skies, and then rounded toward the
side that is kinder to an unusual shower. Every distribution has heavy tails for the same reason.
"""

import math

# --- A shower ------------------------------------------------------------------------------------

# The score is the log of the odds if showers came at this rate, spread over this much of the sky.
SHOWERS_HZ, SHOWER_SR = 1.0, 1.5
# The degrees of freedom of Student's distribution, for each measure of the shape. It must be odd.
SHAPE_FREEDOM = 5.0
# ZHAireS puts the maximum this much nearer than our isothermal atmosphere does.
DISTANCE_SHARE = 0.95
# The distance scatters by this share, and by the height that 10% of the depth makes.
DISTANCE_SPREAD, HEIGHT_SPREAD_M = 0.1, 840.0
# The hits' rms width is this many Cherenkov angles, and this radius for a shower that is low.
WIDTH_CHERENKOV, WIDTH_M = 0.92, 150.0
# The spread of ln(width), below and above that. An array that cuts a footprint makes it narrower.
WIDTH_SPREADS = (0.35, 0.3)
# The spread of ln(length / width) about that of a cylinder cut by the ground, below and above.
LENGTH_SPREADS = (0.65, 1.2)
# The relief gives any footprint about this length, in widths.
RELIEF_LENGTH = 0.2

# --- Background that has never been seen ---------------------------------------------------------

# Its rate. It stands for new sources, and for known ones that a wrong hit has moved.
NEW_HZ_PER_SR = 0.02
# Its curvature follows Cauchy's distribution, with this centre and this width: sources at 25 km.
NEW_CURVATURE_PER_KM = 0.04
# Its ln(width) and its ln(length / width) are spread evenly over this range.
NEW_LOG_RANGE = 3.0
# Five hits make a front by accident this many times more often. Each further hit divides that by
# the second number, and it grows with the third power of the hits' rms scatter.
ACCIDENTS, ACCIDENTS_PER_HIT = 20.0, 3.0
# It doubles for a front that was picked with this chance, and then grows with the chance's root.
# That is so small because a burst of local noise makes far more fronts than steady random hits do.
PICKED_CHANCE = 1e-6

# --- Neighbours ----------------------------------------------------------------------------------

# Each kind of neighbour has a weight: how many accepted events one pulse foretells, roughly.
# A fixed place: its size, and the time after which its rate falls as 1 / Δt.
FIXED_WEIGHT, FIXED_KM, FIXED_S = 0.01, 0.15, 100.0
# Beyond this χ² in either angle, its density is under a thousandth of the peak, and is skipped.
FIXED_GATE_CHI2 = 25.0
# A moving source: how long it lasts, and its speed along each level axis and upward.
MOVING_WEIGHT, MOVING_S = 1.0, 25.0
LEVEL_KM_PER_S, CLIMB_KM_PER_S = 0.17, 0.01
# A flash of lightning: the distance between two of its pulses along each axis, and its duration.
FLASH_WEIGHT, FLASH_KM, FLASH_S = 0.1, 2.0, 0.4
# After this many durations, a moving source or a flash has under 1% of its rate, and is skipped.
FADED = 4.0
# A pulse that the veto recognised foretells this much less, since the veto will catch most others.
VETOED_WEIGHT = 0.3
# A neighbour's curvature is drawn toward that of a source at 40 km, with this error. A small
# event's own would spread it over distances at which there is nothing.
PRIOR_PER_KM = 0.025
# A neighbour's source must lie at least this share of its own distance in front of the event.
LEAST_RATIO = 0.2
# An angular error counts as at most 5°. Near the horizon it is formally infinite.
WIDEST_ERROR_RAD = math.radians(5.0)
# A neighbour is named in the tag if all of them raise the background by this share.
NAMED_SHARE = 0.01

# --- What is remembered --------------------------------------------------------------------------

# A rejected event is remembered if it has this many hits, and at most this χ²/ndf about its front.
LEAST_HITS, MOST_SCATTER = 5, 25.0
# Of a known source, one pulse is remembered in each such period: moving, and fixed.
MOVING_PERIOD_S, FIXED_PERIOD_S = 2.0, 30.0
# The sky is cut into squares of this side in direction cosines. An event looks at the four nearest,
# so it reaches 7° to each side at least.
CELL = 0.25
# Each square keeps this many of its latest pulses, and then this many older ones.
RECENT, OLDER = 16, 240
# A pulse goes on to the older ones only if it came this long after the one before in its square.
# So a flash, or a flood of any kind, pushes out none of them.
ALONE_S = 0.5
# Directions are taken from the mean centre of this many pulses, which is the array's middle.
CENTRE_PULSES = 1000

# --- Bursts --------------------------------------------------------------------------------------

# An event is compared with this many of the latest pulses, if they came within the time of a flash.
BURST_PULSES = 16
# It has company within this χ² of a flash, and it takes this many to make a burst.
BURST_CHI2, LEAST_COMPANY = 9.0, 3
# A near flash spreads over much of the sky, but along branches. So an event that has company is
# also compared with this many pulses, within this smaller χ².
BRANCH_PULSES, BRANCH_CHI2 = 64, 1.0
# A flash near the array covers much of the sky, but at distances where few showers are. That lowers
# the chance of each companion, by this factor at most.
LEAST_SHOWER_SHARE = 0.25

# --- Hindsight -----------------------------------------------------------------------------------

# It looks this far ahead, and at this many pulses at most. Thirty seconds gained nothing.
AHEAD_S, AHEAD_PULSES = 10.0, 2048
