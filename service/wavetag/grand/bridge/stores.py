"""What a delay costs, since a unit keeps its waveforms only for a while."""

import math
import statistics
from collections.abc import Iterable

from wavetag.grand.bridge.relay import Unit
from wavetag.grand.daq.messages import Encoding
from wavetag.grand.daq.rules import RING_HITS, STORE_HITS, TIMER_S


def lost_share(unit: Unit, delay_s: float) -> float:
    """What the unit's store forgets between a second's times and the decision on it."""
    if unit.encoding is Encoding.matched:  # a ring: all or nothing
        return float(delay_s > _bearable_s(unit, 0.0))
    return min(delay_s / _bearable_s(unit, 1.0), 1.0)


def _bearable_s(unit: Unit, share: float) -> float:
    if not unit.rate_hz or unit.encoding is Encoding.binary:
        return math.inf
    if unit.encoding is Encoding.matched:
        return RING_HITS / unit.rate_hz - 1.0 - TIMER_S
    # Whenever the store is full, it drops all that it has reported: share = rate × delay / size.
    return share * STORE_HITS / unit.rate_hz


def bearable_s(units: Iterable[Unit], share: float) -> float:
    """The delay that costs the median unit this share of its waveforms."""
    delays_s = [_bearable_s(unit, share) for unit in units if unit.reported_s > -math.inf]
    return statistics.median_low(delays_s or [math.inf])
