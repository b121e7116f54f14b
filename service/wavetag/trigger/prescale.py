"""One in so many rejected events, chosen alike by every service that sees them."""

import numpy as np

from wavetag.trigger.state import State
from wavetag_kernels.native.compiler import inline, kernel


@inline
def _scrambled(number: int) -> int:
    """SplitMix64. A DAQ's ids and times often come in strides."""
    z = np.uint64(number) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(z ^ (z >> np.uint64(31))))


@kernel
def is_prescaled(state: State, rows: int) -> bool:
    """Ids may repeat, so the lot is drawn from the hits' times too. Each service numbers the
    events that it builds, and may add other random hits, so there it takes the first time alone."""
    settings = state.settings[0]
    lot = _scrambled(state.tag[0].event)
    first_ns = state.hits[0].whole_ns
    for i in range(rows):
        lot ^= _scrambled(state.hits[i].whole_ns ^ state.hits[i].id)
        first_ns = min(first_ns, state.hits[i].whole_ns)
    lot = _scrambled(first_ns if settings.builds_events else lot)
    return bool((lot >> 1 & 2**62 - 1) % settings.cuts.prescale == 0)
