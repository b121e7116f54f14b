"""What the watch keeps: counts, the evidence for each kind of fault, and the spells that ended."""

from typing import Annotated

from wavetag_kernels.aliases import Integers
from wavetag_kernels.health import tuning
from wavetag_kernels.health.tally import Tally
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import kernel
from wavetag_kernels.native.memory import assign
from wavetag_kernels.records import Record, Records

NO_RUN = -(2**63)


class Sign(Record):
    """The evidence for one fault. It began to grow at `start_ns`, and was last at its height at
    `stop_ns`."""

    level: float
    fallen: float  # since then
    start_ns: int
    stop_ns: int
    run: int
    fault: int  # once it has convinced
    size_ns: float  # how late the antenna is, ...
    votes: int  # ... and how many hits agree on that, less those that do not
    antenna: int


class Silence(Record):
    sign: Sign
    calls: float  # that it has missed
    answers: float  # these two give the share of the calls that it usually answers
    answered_calls: float
    trial_answers: int  # that it still owes, since it came back
    trial_calls: float
    last: Sign  # the spell before that trial


class Station(Record):
    """An antenna under watch."""

    neighbours: Annotated[Integers, tuning.NEIGHBOURS]  # rows, or −1
    sigma_ns: float
    before: Tally  # at the start of the beat
    beat: Tally  # within it
    silence: Silence
    chatter: Sign
    is_peer: int  # 1 if it is sound enough to compare others with
    left_out: Sign  # with the next four, summed since it began
    outliers: float
    usual_outliers: float
    fitted: float
    neighbours_fitted: float
    offset: Sign  # likewise, with the next two
    shown: float
    residual_sum_ns: float


class Fronts(Record):
    sign: Sign
    usual_s: float  # three sums that slowly forget, ...
    usual_events: float
    usual_fits: float
    spell_s: float  # ... and the same since the sign began
    spell_events: float
    spell_fits: float


class Beat(Record):
    start_ns: int  # where the beat before it ended
    first_ns: int  # of its events
    stop_ns: int
    run: int
    events: int
    good_fits: int
    judged: int  # events with enough hits for a front, ...
    fronts: int  # ... and those that have one
    number: int
    trials: int  # how often an antenna's outliers have been looked into
    wall_ns: int  # stands in for an event's clock, in a live service
    sees_hits: bool  # or only the hits that were left out
    sees_single_hits: bool  # also those that are in no event
    has_places: bool
    unheard: int  # antennas that must exist beside the stations, if there is no layout
    ended: int  # rows of `Watch.ended`
    events_fit: Fronts


class Watch(Bundle):
    beat: Records[Beat]  # one
    tallies: Records[Tally]
    stations: Records[Station]
    ended: Records[Sign]


A_WATCH = Watch(Beat.array(), Tally.array(), Station.array(0), Sign.array())  # for its types


@kernel
def end(watch: Watch, sign: Sign) -> None:
    """A spell that stops where it starts withdraws an earlier one."""
    beat = watch.beat[0]
    if sign.fault and beat.ended < len(watch.ended):
        assign(watch.ended[beat.ended], sign)
        beat.ended += 1
    sign.level = sign.fallen = 0.0
    sign.fault = sign.votes = 0


@kernel
def weigh(watch: Watch, sign: Sign, gain: float, limit: float) -> bool:
    """Add a beat's evidence. Returns whether it starts afresh."""
    beat, is_new = watch.beat[0], sign.level == 0.0
    if is_new:
        sign.start_ns, sign.run = beat.first_ns, beat.run
    sign.level += gain
    if gain > 0.0:
        most = 2.0 * limit + tuning.CLEARING_BEATS * gain
        sign.level = min(sign.level, max(most, sign.level - gain))
        if gain >= sign.fallen:
            sign.stop_ns = beat.stop_ns
    sign.fallen = max(sign.fallen - gain, 0.0)
    if sign.level <= 0.0:
        end(watch, sign)
    return is_new
