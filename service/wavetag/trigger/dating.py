"""A layout with dates: `State.antennas` are kept as they were at the time of the event in hand."""

from wavetag.site.layout import EVER_NS
from wavetag.trigger.state import A_STATE, Antenna, State
from wavetag.wire.decoded import Hit
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Records

_EARLIEST_NS, _LATEST_NS = EVER_NS


@kernel
def period_at(state: State, row: int, time_ns: int) -> int:
    """This antenna's last row that begins by then, or its first."""
    low, high = state.first_periods[row], state.first_periods[row + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if state.periods[middle].start_ns <= time_ns else (low, middle)
    return int(low)


@inline
def holds(antenna: Antenna, time_ns: int) -> bool:
    return antenna.start_ns <= time_ns < antenna.stop_ns


@inline
def _renew(state: State, row: int, time_ns: int) -> None:
    index, antenna = period_at(state, row, time_ns), state.antennas[row]
    assign(antenna, state.periods[index])
    antenna.is_absent = not holds(antenna, time_ns)
    if time_ns < antenna.start_ns:
        antenna.start_ns, antenna.stop_ns = _EARLIEST_NS, antenna.start_ns
    elif antenna.is_absent:
        is_last = index + 1 == state.first_periods[row + 1]
        antenna.start_ns = antenna.stop_ns
        antenna.stop_ns = _LATEST_NS if is_last else state.periods[index + 1].start_ns
    if row < len(state.watch.tallies):
        state.watch.tallies[row].masked = antenna.masked or antenna.is_absent


@part(state=A_STATE)
def _renew_all(state: State, time_ns: int) -> None:
    settings = state.settings[0]
    settings.start_ns, settings.stop_ns, working = _EARLIEST_NS, _LATEST_NS, 0
    for row in range(len(state.antennas)):
        antenna = state.antennas[row]
        if not holds(antenna, time_ns):
            _renew(state, row, time_ns)
        settings.start_ns = max(settings.start_ns, antenna.start_ns)
        settings.stop_ns = min(settings.stop_ns, antenna.stop_ns)
        working += not (antenna.masked or antenna.is_absent)
    settings.working_antennas = max(working, 1)


@inline
def go_to(state: State, time_ns: int) -> None:
    settings = state.settings[0]
    if settings.is_dated and not settings.start_ns <= time_ns < settings.stop_ns:
        _renew_all(state, time_ns)


@inline
def go_to_event(state: State, hits: Records[Hit], count: int) -> None:
    """Its time is the median of three hits, so one wrong clock does not count."""
    if state.settings[0].is_dated and count:
        a, b, c = hits[0].whole_ns, hits[count // 2].whole_ns, hits[count - 1].whole_ns
        go_to(state, max(min(a, b), min(max(a, b), c)))
