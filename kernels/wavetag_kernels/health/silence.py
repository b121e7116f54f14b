"""An antenna is down if it is missing from the events that it should have been in."""

import math

from wavetag_kernels.health import tuning
from wavetag_kernels.health.state import Silence, Watch, end
from wavetag_kernels.health.tally import Fault
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.memory import assign


@inline
def _answer(watch: Watch, silence: Silence, call: float) -> None:
    sign = silence.sign
    if sign.fault:
        sign.stop_ns = watch.beat[0].first_ns
        assign(silence.last, sign)
        silence.trial_answers = tuning.TRIAL_ANSWERS
        silence.trial_calls = tuning.TRIAL_SHARE * silence.calls
    else:
        kept = math.exp(-(silence.calls + call) / tuning.REMEMBERED_CALLS)
        silence.answers = kept * silence.answers + 1.0
        silence.answered_calls = kept * silence.answered_calls + silence.calls + call
        silence.trial_answers = max(silence.trial_answers - 1, 0)
    silence.calls = 0.0
    end(watch, sign)


@inline
def _miss(watch: Watch, silence: Silence, call: float) -> None:
    sign, beat = silence.sign, watch.beat[0]
    if silence.calls == 0.0:
        sign.start_ns, sign.run = beat.start_ns, beat.run
    silence.calls += call
    silence.trial_calls -= call
    if silence.trial_answers and silence.trial_calls < 0.0:
        silence.last.stop_ns = silence.last.start_ns
        end(watch, silence.last)
        silence.answers, silence.answered_calls = 0.0, silence.calls / tuning.TRIAL_SHARE
        silence.trial_answers, sign.level = 0, 0.0

    # evidence = −Σ ln(1 − p), where p is the chance that it would have answered this beat.
    share = (silence.answers + tuning.PRIOR_ANSWERS) / (silence.answered_calls + tuning.PRIOR_CALLS)
    sign.level -= math.log1p(-min(share * call, tuning.SUREST_ANSWER))
    sign.stop_ns = beat.stop_ns
    if sign.level > tuning.DOWN_EVIDENCE and not silence.trial_answers:
        sign.fault = Fault.down.value


@kernel
def judge_silence(watch: Watch, row: int, near_share: float, far_share: float) -> None:
    """The shares are those that fired in this beat, of its neighbours and of the whole array."""
    station = watch.stations[row]
    call = max(near_share**2, tuning.FAR_CALL * far_share**2)
    if station.beat.hits:
        _answer(watch, station.silence, call)
    else:
        _miss(watch, station.silence, call)
