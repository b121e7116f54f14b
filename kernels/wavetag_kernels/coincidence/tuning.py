"""Every tuned number of the event builder, with its reason. A user's limits are in [hits]."""

# --- Linking neighbours --------------------------------------------------------------------------

# Antennas are neighbours within 3 km, or within this many spacings if that is more. A footprint
# then holds together around one dead antenna.
LINK_M, LINK_SPACINGS = 3000.0, 2.1
# An antenna has at most this many neighbours, which bounds the cost of a hit in a dense array.
MAX_NEIGHBOURS = 96
# Only this many of a neighbour's latest hits are tried, so a ringing antenna costs little. Its hits
# within this time of each other are linked directly, since they could outnumber that.
NEIGHBOUR_HITS, RINGING_NS = 8, 100
# A cluster may last this many crossings of the array. That ends it in unceasing noise.
LONGEST_CLUSTER_CROSSINGS = 3

# --- Bridging gaps -------------------------------------------------------------------------------

# With fewer chance links than this for each hit, noise cannot form chains, and a gap is bridged
# without witnesses.
QUIET_LINKS = 1.2
# Otherwise two more hits must lie on one plane with the pair. This many are tried on each side.
WITNESSES, WITNESSES_TRIED = 2, 4
# Only this many lit antennas of each patch of 64 are tried, which bounds the cost of a hit.
PATCH_ANTENNAS = 24

# --- Slices of time ------------------------------------------------------------------------------

# Hits are sorted and sieved in slices of about this many. Shorter ones have too much edge.
SLICE_HITS = 1 << 15

# --- An antenna's rate ---------------------------------------------------------------------------

# It is known from this many hits on, and is the mean over this many.
LEAST_RATE_HITS, RATE_HITS = 4, 128
# A longer pause is a stop of the run, and a shorter mean pause is ringing. Neither is noise.
LONGEST_PAUSE_NS, LEAST_MEAN_PAUSE_NS = 1e10, 1e4
# Until then the array's mean serves, less the hits of one large shower, and over 1 ms at least.
SHOWER_HITS, LEAST_ELAPSED_NS = 300, 1e6

# --- Crowded clusters ----------------------------------------------------------------------------

# A cluster is crowded if it has over this many hits, and over this many for each antenna.
CROWDED_HITS, CROWDED_HITS_PER_ANTENNA = 12, 2.5
# There, a hit this soon after another on its antenna is an echo. A front crosses 6 km in that time.
ECHO_NS = 20_000.0

# --- The rate of chance events -------------------------------------------------------------------

# Chance never makes an event of more hits than this.
MOST_CHANCE_HITS = 12
# The rate is stated for an array of this many antennas, so that one limit suits any array.
REFERENCE_ANTENNAS = 100.0
# A shower's hits lie about this far from its axis, as an rms.
USUAL_WIDTH_M = 700.0
# Times within this many rms residuals count as fitting no worse: two to each side.
WINDOW_RESIDUALS = 4.0
