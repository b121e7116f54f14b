"""Sheds the hits of antennas that fire faster than events can be built. It depends on no
batching."""

from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.ordering import Arrived
from wavetag_kernels.geometry import larger, smaller
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Record, Records


class Allowance(Record):
    """An antenna's."""

    last_ns: int
    echo_share: float  # of its latest hits
    excess: float  # the hits by which it is ahead of its highest rate
    shed: int  # all that it has lost


@inline
def shed(hits: Records[Arrived], own: Allowance, near_ns: float) -> tuple[int, int]:
    """One antenna's hits, in order. Moves those that stay to the front, and returns their number
    and that of the echoes which went."""
    last_ns, echo_share, excess = own.last_ns, own.echo_share, own.excess
    kept = echoes = 0
    most_per_ns = tuning.SHED_LINKS / max(near_ns, 1.0)
    for i in range(len(hits)):
        pause_ns = abs(float((hits[i].time_ns >> 1) - (last_ns >> 1))) * 2.0
        last_ns = hits[i].time_ns
        is_echo = pause_ns < tuning.ECHO_NS
        echo_share = echo_share * (1.0 - 1.0 / tuning.ECHO_HITS) + is_echo / tuning.ECHO_HITS
        goes = is_echo & (echo_share > tuning.ECHO_SHARE)
        added = 0.0 if goes else 1.0
        excess = larger(excess + (added - most_per_ns * pause_ns), added)
        excess = smaller(excess, 2.0 * tuning.SHED_HITS)
        is_too_fast = excess > tuning.SHED_HITS
        assign(hits[kept], hits[i])
        kept += not (goes | is_too_fast)
        echoes += goes & (not is_too_fast)
    own.last_ns, own.echo_share, own.excess = last_ns, echo_share, excess
    own.shed += len(hits) - kept
    return kept, echoes
