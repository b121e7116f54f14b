"""An antenna's hits disagree with their events: too many, left out, or off the front."""

import math
from typing import NamedTuple

from wavetag_kernels.health import tuning
from wavetag_kernels.health.state import Station, Watch, end, weigh
from wavetag_kernels.health.tally import Fault
from wavetag_kernels.native.compiler import inline, kernel


class Peers(NamedTuple):
    """The means of some sound antennas, in one beat."""

    fired: float  # the share that had a hit
    hits: float
    fitted: float
    outliers: float


@kernel
def judge_chatter(watch: Watch, row: int, near: Peers, far: Peers) -> None:
    """For single hits, nearly all of which are random."""
    station = watch.stations[row]
    usual = max(near.hits, far.hits)
    excess = min(station.beat.hits - tuning.NOISY_TIMES * usual, tuning.NOISY_HITS_IN_BEAT)
    weigh(watch, station.chatter, excess, tuning.NOISY_HITS)
    if station.chatter.level > tuning.NOISY_HITS and usual > 0.0:
        station.chatter.fault = Fault.noisy.value


@inline
def _usual_outliers(watch: Watch, station: Station, near: Peers, far: Peers) -> float:
    """Random hits fall on all antennas alike. Wrong times fall on those that are in events."""
    beat, own = watch.beat[0], station.beat
    usual = far.outliers
    if not beat.sees_hits:
        unplaced = 0.0 if beat.has_places else tuning.WRONG_SHARE * beat.good_fits
        return max(tuning.UNEVEN_UNSEEN * max(usual, near.outliers), unplaced)
    if far.fitted > 0.0:
        usual = max(usual, own.fitted * far.outliers / far.fitted)
    return tuning.UNEVEN * usual


@kernel
def judge_outliers(watch: Watch, row: int, near: Peers, far: Peers) -> None:
    station = watch.stations[row]
    sign, own, usual = station.left_out, station.beat, _usual_outliers(watch, station, near, far)
    gain = own.outliers - usual - tuning.FITTED_CREDIT * own.fitted
    if weigh(watch, sign, gain, tuning.LEFT_OUT_EVIDENCE):
        watch.beat[0].trials += gain > 0.0
        station.outliers = station.usual_outliers = 0.0
        station.fitted = station.neighbours_fitted = 0.0
    if gain <= 0.0 and (sign.fault or sign.level == 0.0):  # the fault may be over
        return
    station.outliers += own.outliers
    station.usual_outliers += usual + tuning.WRONG_SHARE * (own.outliers + own.fitted)
    station.fitted += own.fitted
    station.neighbours_fitted += near.fitted

    # Poisson's log-likelihood ratio of n against the usual b is  n ln(n / b) − (n − b).
    n, b = station.outliers, station.usual_outliers
    needed = tuning.LEFT_OUT_EVIDENCE + math.log(watch.beat[0].trials)
    if n > b and n * math.log(n / b) - (n - b) > needed:
        least_fitted = max(tuning.NOISY_FITS, tuning.NOISY_FIT_SHARE * station.neighbours_fitted)
        if station.fitted < least_fitted:
            sign.fault = Fault.left_out.value
        elif sign.fault or n * tuning.UNEVEN > tuning.NOISY_TIMES * b:
            sign.fault = Fault.noisy.value
    # A slipped clock is late by the same each time, and a moved board is not.
    is_steady = abs(own.outlier_ns - sign.size_ns) < tuning.STEADY_SIGMAS * station.sigma_ns
    sign.votes += own.outliers if is_steady else -own.outliers
    if sign.votes < 0:
        sign.size_ns, sign.votes = own.outlier_ns, 0


@inline
def is_peer(station: Station) -> bool:
    """Antennas that are on the way to a fault must not hide each other's."""
    n, b = station.outliers, station.usual_outliers
    is_doubtful = station.left_out.level > 0.0 and n >= max(
        tuning.UNEVEN * b, tuning.DOUBTFUL_TIMES
    )
    return not (station.before.masked or station.before.fault or is_doubtful)


@inline
def _mean_ns(station: Station) -> float:
    return station.residual_sum_ns / station.shown if station.offset.level > 0.0 else 0.0


@kernel
def weigh_residuals(watch: Watch, row: int) -> None:
    station = watch.stations[row]
    sign, own = station.offset, station.beat
    if own.residuals == 0:
        return
    way_ns = station.residual_sum_ns if sign.level > 0.0 else own.residual_sum_ns
    sigmas = math.copysign(1.0, way_ns) * own.residual_sum_ns / station.sigma_ns
    gain = sigmas - tuning.TOLERATED_SIGMAS * own.shown
    if weigh(watch, sign, gain, tuning.RESIDUAL_EVIDENCE):
        station.shown = station.residual_sum_ns = 0.0
    if gain > 0.0 or not sign.fault:
        station.shown += own.shown
        station.residual_sum_ns += own.residual_sum_ns
        sign.size_ns, sign.votes = _mean_ns(station), int(station.shown)


@kernel
def end_all(watch: Watch, station: Station) -> None:
    for sign in (station.chatter, station.left_out, station.offset):
        end(watch, sign)


@kernel
def judge_residuals(watch: Watch, row: int) -> None:
    """Once all have been weighed."""
    station = watch.stations[row]
    if station.silence.sign.fault:
        end_all(watch, station)
    if station.offset.level > tuning.RESIDUAL_EVIDENCE:
        worst_ns = 0.0
        for other in station.neighbours:
            if other >= 0:
                worst_ns = max(worst_ns, abs(_mean_ns(watch.stations[other])))
        if abs(_mean_ns(station)) >= tuning.PULL_SHARE * worst_ns:
            station.offset.fault = Fault.offset.value
