"""Every tuned number of the tracker, with its reason."""

import math

import numpy as np

# --- The Kalman filter ---------------------------------------------------------------------------

# The prior on a new source's speed along each axis. An airliner's 250 m/s is within two errors.
SPEED_M_PER_S = 150.0
# The process noise, as white acceleration. It lets a track follow an aircraft through a turn.
ACCELERATION_M2_PER_S3 = 30.0
# A fixed source's covariance grows by this factor with each event. Its place then rests on its last
# fifty events, and follows a drift of the clocks.
FADING = 1.02
# A velocity under this χ² is no evidence of motion (99.7% for three degrees of freedom).
AT_REST_CHI2 = 14.0
# A track is fixed once it has seemed at rest for this long. One that is aloft must wait longer,
# because an aircraft that flies toward the array hardly seems to move.
SETTLES_NS, SETTLES_ALOFT_NS, ALOFT_M = 15e9, 180e9, 2000.0

# --- The life of a track -------------------------------------------------------------------------

# Two events this close in time are one burst. Two showers almost never are.
BURST_S = 2.5
# A moving track is dropped after this silence. By then its prediction is kilometres wide.
COAST_S = 20.0
# A track of shower-like events is dropped after this silence, or after this many other such events.
# A match after that would more likely be another shower.
SHOWER_LIFE_S, SHOWER_LIFE_EVENTS = 30.0, 100
# A track is confirmed, and listed, with this many events and this log of the odds against chance.
CONFIRMED_EVENTS, CONFIRMED_EVIDENCE = 4, 15.0
# It counts as tentative again after a silence of this many times as long as it was seen for. A
# steady source of four events is silent for so long once in 27 times.
OVERDUE_SPANS = 2.0
# Each match is charged this much evidence, because some twenty events had a try at the track.
EVIDENCE_COST = 3.0
# A longer step of the events' clock is a jump or a pause in the run, and ages no track by more.
LONGEST_STEP_S = 10.0
# A track moves ahead of its neighbour in the list once it has this many more events, or once the
# neighbour has been silent this long. The margin stops two busy tracks from trading places.
OVERTAKING_EVENTS, OVERTAKING_S = 4, 60.0
# When the list is full, a track's events count toward its worth only up to this number.
WORTH_EVENTS = 100
# The mean gap between a source's events rests on this many of them.
GAP_EVENTS = 50

# --- The timing scatter, as χ² for each degree of freedom -----------------------------------------

# A track's scatter rests on this many degrees of freedom. The array's rests on fifty events.
SCATTER_NDF, ARRAY_SCATTER_GAIN = 500.0, 0.02
# One event counts as at most this many times its track's scatter, or a wrong hit would inflate it.
MOST_SCATTER = 4.0
# A rejected event becomes a seed only if it fits a sphere within this many timing errors.
SEED_RESIDUAL_SIGMAS = 4.0
# What a listed source, or one read from the memory file, is assumed to have shown so far.
LISTED_SCATTER, LISTED_NDF, RESTORED_NDF = 2.0, 4.0, 50.0

# --- The gate ------------------------------------------------------------------------------------

# These have a row for each `EventClass`. The more an event looks like a shower, the more a wrong
# match costs, and so the closer it must be. The first is a χ² of three degrees of freedom.
GATE_CHI2 = np.array([50.0, 24.0, 18.0])
# The largest probability that clutter made the match: with a seed, a tentative track, and a
# confirmed one.
MAX_FALSE_MATCH = np.array([[math.inf] * 3, [5e-3, 2e-2, 0.3], [5e-4, 3e-3, 0.05]])
# No match with an event that passes the cuts may cover more of the sky than this.
WIDEST_SR = 0.1
# Clutter is spread over the band where showers and transmitters lie, from about 75° to the horizon.
CLUTTER_SR = 1.5
# The rate of clutter is averaged over this time, and is never taken to be under this.
CLUTTER_TIME_S, LEAST_CLUTTER_HZ = 60.0, 0.02
# The expected clutter is never under this many events, so that no gate is infinite.
LEAST_CLUTTER = 1e-3
# An angular error counts as at most 5°. Near the horizon it is formally infinite.
WIDEST_ERROR_RAD = math.radians(5.0)
# One event is fitted to at most this many tracks, which bounds its latency. Confirmed tracks get
# as many fits again.
MAX_FITS = 8

# --- Wrong hits, which must not disguise a source -------------------------------------------------

# A hit is wrong if it misses the track's time by this much, plus these many errors of the hit and
# of the prediction.
WRONG_NS, WRONG_TIMING_SIGMAS, WRONG_PREDICTION_SIGMAS = 150.0, 5.0, 8.0
# At least this share of the hits must stay, less a quarter of a hit, and never fewer than four.
KEPT_SHARE, LEAST_KEPT = 0.7, 4.0
# A fit may lose this many more hits, each of which lowers χ² by this much: five errors.
MAX_DROPS, DROP_CHI2 = 3, 25.0
# Of m wrong hits, the worst holds about 1/m of the excess in χ². If it holds under this part of
# that, the event is of another source, and no hit is left out.
DROP_SHARE = 0.5
# Each hit that is left out adds this to χ², so that a sphere through all the hits can win.
LEFT_OUT_CHI2 = 10.0
# The fit stops once a step gains less than this in χ². It is linear over such a step.
LINEAR_CHI2 = 30.0

# --- Coarse gates, which only save time and so are generous ---------------------------------------

# A track is not tried if its rough χ² is this many times the gate's.
ROUGH_GATES = 2.0
# The errors that follow are a seventh of the worst case, which that gate then still lets in.
# No source is faster than 600 m/s.
FLIGHT_M_PER_NS = 600e-9 / 7
# A plane fit's own faults, such as a wrong index of refraction: in its direction, and as a share of
# its curvature.
FIT_FAULT_RAD, CURVATURE_FAULT = 0.003, 0.02
# A parabola misjudges κ by this share of κ r, where r is the footprint's radius.
PARABOLA_FAULT = 0.1
# The apex of a lopsided footprint may lie this many radii from its estimate, or without one, from
# the centre.
SKEW_RADII, BLIND_SKEW_RADII = 0.5 / 7, 2.0 / 7
# An event's rough place is trusted up to this χ² for each degree of freedom.
TRUSTED_CHI2 = 16.0
# Beyond that, the gate widens by this for each degree of freedom. It then allows for a wrong hit
# with a leverage of up to 0.96. Among few hits it can be higher, so the gate doubles at least.
LEEWAY_PER_NDF, LEAST_LEEWAY = 0.5, 2.0
# A source within 5 km is among the antennas, where the plane fit says nothing of it.
AMONG_ANTENNAS_PER_KM = 0.2

# --- The share of the sky that is hidden ----------------------------------------------------------

# The curvatures of showers from one direction scatter by this share.
SHOWER_CURVATURE_SPREAD = 0.25
# Until a shower has come, one is assumed to have these variances of its angles, in rad², and this
# error of its curvature.
USUAL_ANGULAR_COVARIANCE, USUAL_SIGMA_PER_KM = (1e-5, 2e-6, 0.0), 0.01
# A silent source's rate is reported as falling once this share of its silence exceeds its mean gap.
SILENCE_SHARE = 0.3
