"""Every tuned number of the watch on the detector, with its reason."""

# --- Beats ---------------------------------------------------------------------------------------

# A beat lasts this long, so that a burst of pulses is one piece of evidence and not hundreds. In a
# slow stream it waits for this many events, which spreads its cost, but not across a long pause.
BEAT_NS, LEAST_BEAT_EVENTS, PAUSE_NS = 10**9, 5, 30 * 10**9
# Events without a clock are counted out.
TIMELESS_BEAT_EVENTS = 32
# An antenna is compared with this many others, which is the first ring of a triangular grid.
NEIGHBOURS = 6

# --- Down: missing from events that it should have been in ---------------------------------------

# A beat calls on an antenna by the square of the share of its neighbours that fired, so the edge of
# a transmitter's patch counts for little. If a whole region is dead, the rest of the array calls
# on it, with this weight.
FAR_CALL = 0.5
# An antenna is taken to answer this share of the calls, until it has shown its own share. That is
# averaged over the second number of calls.
PRIOR_ANSWERS, PRIOR_CALLS, REMEMBERED_CALLS = 1.0, 2.0, 300.0
# No beat counts as surer than this, so a verdict needs over twenty.
SUREST_ANSWER = 0.6
# Minus the logarithm of the chance of so long a silence. 300 antennas make 10¹⁰ beats in a year.
DOWN_EVIDENCE = 20.0
# One that was down must then answer this often, within this share of the calls that it missed.
# Otherwise it was never down, but is seldom lit.
TRIAL_ANSWERS, TRIAL_SHARE = 6, 0.5

# --- Left out: its hits do not lie on the fronts -------------------------------------------------

# Any antenna may have this many times the usual number of hits left out, since rates differ. From
# tags alone, which do not say how often it was in a fit, it is the second number.
UNEVEN, UNEVEN_UNSEEN = 1.5, 2.5
# Real DAQs give about this share of wrong hits.
WRONG_SHARE = 0.02
# Each hit in a fit makes up for this many that were left out.
FITTED_CREDIT = 0.5
# Poisson's log-likelihood ratio. The logarithm of the number of trials is added, so that years of
# running raise no false alarm. On a clean array, five hits reach it if all are left out.
LEFT_OUT_EVIDENCE = 9.0
# With this many times the usual number left out, it no longer sets the usual number for others.
# Each such trimming may bare more of them.
DOUBTFUL_TIMES, TRIMMINGS = 3.0, 4
# Hits that are left out agree on how late they are, if they do within this many timing errors. So
# many must agree before that is reported.
STEADY_SIGMAS, STEADY_VOTES = 6.0, 3
# It is noisy, and not suspect, if it is still in this many fits, and this share of its neighbours'.
NOISY_FITS, NOISY_FIT_SHARE = 3.0, 0.35
# A noisy antenna has this many times the usual random hits, and this many hits over that.
NOISY_TIMES, NOISY_HITS = 5.0, 30.0
# It takes three beats, since one or two may hold a backlog that the antenna sent all at once.
NOISY_HITS_IN_BEAT = 12.0

# --- Off the front: its hits keep a residual -----------------------------------------------------

# Residuals count if their rms is under this. One clock that is wrong by more is left out.
FITTING_FRONT_NS = 45.0
# They are taken from a parabola, whose next term is about this times κ² × length × width². They
# count while that is under the second number of timing errors.
CUBIC_FACTOR, MOST_CUBIC_SIGMAS = 2.0, 0.5
# An offset is tolerated up to this many timing errors. Uncorrected GPS clocks reach that.
TOLERATED_SIGMAS = 2.4
# The sum of the excess, in timing errors. One hit that is not left out can have 15.
RESIDUAL_EVIDENCE = 25.0
# A wrong clock pulls the front from its neighbours too, but by under this share of its own.
PULL_SHARE = 0.6

# --- Blind: events fit no front ------------------------------------------------------------------

# The usual share of events that fit is known after this many have, and averaged over this long.
USUAL_FITS, USUAL_S = 30.0, 600.0
# Under this part of the usual share is a fault. With ruined times, a quarter still fit by chance.
LEAST_FIT_SHARE = 0.6
# So many fits must be missing, and for so long. A flash of lightning lasts about a second.
BLIND_EVIDENCE, LEAST_BLIND_NS = 8.0, 10 * 10**9
# The rate of fits must have fallen under this share, or there is merely more noise. And the events
# without a front must have taken up this share of it, or a transmitter has merely gone quiet.
MOST_FIT_RATE, LEAST_REPLACED = 0.8, 0.4

# --- All of them ---------------------------------------------------------------------------------

# Evidence stops growing at twice its limit plus this many beats' worth, so a fault soon clears.
CLEARING_BEATS = 3.0
