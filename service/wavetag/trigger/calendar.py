"""The events' own clock: whether one has an odd date, and whether the clock has stopped."""

from wavetag_kernels.native.compiler import inline
from wavetag_kernels.records import Record

# A date is odd if it is this far from the last sound one, which is just under a time zone's error.
# In a slow stream it must also be off by this many of the usual pauses.
_ODD_NS, _ODD_PAUSES = 3e12, 100.0
_LEAST_EVENTS, _AVERAGED_EVENTS = 5, 32  # of the usual pause
_STEP_EVENTS = 3  # so many odd dates in a row are a new run, or a clock that was set
# No source fires an array this often within a millisecond. A clock whose seconds alone have stuck
# keeps going back, but by less than the second limit.
FROZEN_EVENTS, _TICK_NS, _SET_BACK_NS = 200, 1e6, 2e9


class Calendar(Record):
    last_ns: float  # of the latest event with a sound date
    pause_ns: float
    events: int  # since the clock was set
    odd: int  # in a row
    reached_ns: float
    frozen: int  # events since the clock last got further
    most_frozen: int


@inline
def is_odd(calendar: Calendar, time_ns: float) -> bool:
    limit_ns = max(_ODD_NS, _ODD_PAUSES * calendar.pause_ns)
    is_far = abs(time_ns - calendar.last_ns) > limit_ns
    return is_far and calendar.events >= _LEAST_EVENTS and calendar.odd + 1 < _STEP_EVENTS


@inline
def note_date(calendar: Calendar, time_ns: float) -> None:
    """Of an event whose date is sound."""
    if calendar.odd + 1 >= _STEP_EVENTS:
        calendar.events = 0
    pause_ns = abs(time_ns - calendar.last_ns) if calendar.events else 0.0
    pause_ns = min(pause_ns, max(_ODD_NS, _ODD_PAUSES * calendar.pause_ns))
    calendar.events, calendar.odd, calendar.last_ns = calendar.events + 1, 0, time_ns
    calendar.pause_ns += (pause_ns - calendar.pause_ns) / min(calendar.events, _AVERAGED_EVENTS)

    if -_SET_BACK_NS < time_ns - calendar.reached_ns < _TICK_NS:
        calendar.frozen += 1
        calendar.most_frozen = max(calendar.most_frozen, calendar.frozen)
    else:
        calendar.reached_ns, calendar.frozen = time_ns, 0
