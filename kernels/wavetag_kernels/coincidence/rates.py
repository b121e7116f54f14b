"""Each antenna's recent rate of hits. It depends on no batching."""

from typing import NamedTuple

import numpy as np

from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.ordering import StreamHit
from wavetag_kernels.geometry import larger
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.records import Record, Records

_UNKNOWN = -1.0
_SHARES = 1.0 / np.arange(tuning.RATE_HITS + 1).clip(1)  # of the latest pause, in the mean


class AntennaRate(Record):
    last_ns: int
    mean_pause_ns: float
    hits: int


class Pace(NamedTuple):
    """An `AntennaRate` while a batch is read. In memory, each hit would wait for the last."""

    last_ns: int
    mean_pause_ns: float
    hits: int


@inline
def note_rate(hit: StreamHit, pace: Pace) -> Pace:
    """Give an antenna's next hit its pause and its rate."""
    last_ns, mean_ns, hits = pace
    pause_ns = ((hit.time_ns >> 1) - (last_ns >> 1)) * 2.0  # which cannot overflow
    if 0.0 <= pause_ns < tuning.LONGEST_PAUSE_NS:
        hits = min(hits + 1, tuning.RATE_HITS)
        mean_ns += (pause_ns - mean_ns) * _SHARES[hits]
    rate_per_ns = 1.0 / larger(mean_ns, tuning.LEAST_MEAN_PAUSE_NS)
    hit.pause_ns = abs(pause_ns)
    hit.rate_per_ns = rate_per_ns if hits >= tuning.LEAST_RATE_HITS else _UNKNOWN
    return Pace(hit.time_ns, mean_ns, hits)


@inline
def fill_in_rates(hits: Records[StreamHit], earlier: int, since_ns: int, antennas: int) -> None:
    """Where an antenna's is still unknown: the array's mean, less what one shower could explain.
    The hits are in order, and come after so many `earlier` ones."""
    for i in range(len(hits)):
        if hits[i].rate_per_ns == _UNKNOWN:
            elapsed_ns = max(abs(hits[i].time_ns - float(since_ns)), tuning.LEAST_ELAPSED_NS)
            count = max(earlier + i + 1 - tuning.SHOWER_HITS, 0)
            hits[i].rate_per_ns = count / (elapsed_ns * antennas)
