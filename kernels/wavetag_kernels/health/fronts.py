"""The trigger is blind if the events that used to fit a front no longer do."""

import math

from wavetag_kernels.health import tuning
from wavetag_kernels.health.state import Fronts, Watch, end, weigh
from wavetag_kernels.health.tally import Fault
from wavetag_kernels.native.compiler import inline, kernel


@inline
def _have_turned_bad(fronts: Fronts) -> bool:
    """The share that fits also falls when noise is added, or when a transmitter stops."""
    usual_hz = fronts.usual_fits / fronts.usual_s
    usual_bad_hz = (fronts.usual_events - fronts.usual_fits) / fronts.usual_s
    fit_hz = fronts.spell_fits / fronts.spell_s
    bad_hz = (fronts.spell_events - fronts.spell_fits) / fronts.spell_s
    more_bad_hz = min(tuning.LEAST_REPLACED * usual_hz, usual_bad_hz)
    return fit_hz < tuning.MOST_FIT_RATE * usual_hz and bad_hz > usual_bad_hz + more_bad_hz


@kernel
def judge_fronts(watch: Watch) -> None:
    beat = watch.beat[0]
    fronts, sign = beat.events_fit, beat.events_fit.sign
    span_s = 1e-9 * max(beat.stop_ns - beat.start_ns, 1)
    if fronts.usual_fits >= tuning.USUAL_FITS:
        least = tuning.LEAST_FIT_SHARE * fronts.usual_fits / fronts.usual_events
        if weigh(watch, sign, least * beat.judged - beat.fronts, tuning.BLIND_EVIDENCE):
            fronts.spell_s = fronts.spell_events = fronts.spell_fits = 0.0
        fronts.spell_s += span_s
        fronts.spell_events += beat.judged
        fronts.spell_fits += beat.fronts
    if sign.level > tuning.BLIND_EVIDENCE and sign.stop_ns - sign.start_ns > tuning.LEAST_BLIND_NS:
        if _have_turned_bad(fronts):
            sign.fault = Fault.no_fronts.value
        elif not sign.fault:  # the sky has changed, and this is now the usual
            fronts.usual_s = fronts.usual_events = fronts.usual_fits = 0.0
            end(watch, sign)
    if sign.level == 0.0:
        is_ample = fronts.usual_fits > 2.0 * tuning.USUAL_FITS
        kept = math.exp(-span_s / tuning.USUAL_S) if is_ample else 1.0
        fronts.usual_s = kept * fronts.usual_s + span_s
        fronts.usual_events = kept * fronts.usual_events + beat.judged
        fronts.usual_fits = kept * fronts.usual_fits + beat.fronts
