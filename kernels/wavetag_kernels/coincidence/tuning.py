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

# --- Noisy antennas ------------------------------------------------------------------------------

# An antenna is noisy if a hit would have this many chance links, were its neighbours like it. From
# about 1.3 on, linked hits join into endless clusters. On a grid of 1 km, 0.7 is 1.9 kHz.
NOISY_LINKS = 0.7
# A hit vouches for its partners if it lies on a plane with this many triples of them, as it does in
# a front of five. One with this many partners needs no plane: chance seldom gives so many.
FLAT_TRIPLES, SURE_PARTNERS = 4, 10

# Five hits can be connected pair by pair for this share of λ⁴ of all hits, where each has λ chance
# links. Once the array makes more such cliques in a second than this, they get no tags.
CLIQUES_PER_LINKS4, MOST_CLIQUES_HZ = 0.055, 1000.0
# Up to this many hits must then lie on a plane, within so many tolerances, to be searched. That
# allows for a front that is curved by a source 5 km away.
FLAT_HITS, FLAT_TOLERANCES = 6, 3.0

# --- Shedding ------------------------------------------------------------------------------------

# An antenna loses its hits while it is this many ahead of the rate that gives so many chance links.
# On a grid of 1 km that rate is 8 kHz. One that fires at two thirds of it is never so far ahead.
SHED_LINKS, SHED_HITS = 3.0, 24.0
# It loses its echoes while they are over this share of its latest few hits. That takes five in a
# row.
ECHO_SHARE, ECHO_HITS = 0.45, 8
# One release takes about this many hits at most, which is half a second of work.
RELEASE_HITS = 1 << 21

# --- Slices of time ------------------------------------------------------------------------------

# Hits are sorted and sieved in slices of about this many. Shorter ones have too much edge.
SLICE_HITS = 1 << 15
# A larger cluster is seldom one of chance, so the sieve lets it through unseen.
SIEVED_HITS = 32

# --- An antenna's rate ---------------------------------------------------------------------------

# It is known from this many hits on, and is the mean over this many.
LEAST_RATE_HITS, RATE_HITS = 4, 128
# A longer pause is a stop of the run, and a shorter mean pause is ringing. Neither is noise.
LONGEST_PAUSE_NS, LEAST_MEAN_PAUSE_NS = 1e10, 1e4
# Until then the array's mean serves, less the hits of one large shower, and over 0.2 ms at least.
SHOWER_HITS, LEAST_ELAPSED_NS = 300, 2e5

# --- Crowded clusters ----------------------------------------------------------------------------

# A cluster is crowded if it has over this many hits, and over this many for each antenna.
CROWDED_HITS, CROWDED_HITS_PER_ANTENNA = 12, 2.5
# A hit this soon after another on its antenna is an echo. A front crosses 6 km in that time.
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
