"""Counting events into beats, and reviewing the whole detector after each."""

import math

from wavetag_kernels.geometry import C_M_PER_NS
from wavetag_kernels.health import tuning
from wavetag_kernels.health.disagreement import (
    Peers,
    end_all,
    is_peer,
    judge_chatter,
    judge_outliers,
    judge_residuals,
    weigh_residuals,
)
from wavetag_kernels.health.fronts import judge_fronts
from wavetag_kernels.health.silence import judge_silence
from wavetag_kernels.health.state import A_WATCH, Station, Watch, end
from wavetag_kernels.health.tally import Tally
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.memory import assign

_FRONT_PARAMETERS = 4.0  # a time, two angles and a curvature, which take up part of any offset


@inline
def _take_counts(station: Station, now: Tally) -> None:
    beat, before = station.beat, station.before
    beat.masked, beat.outlier_ns = now.masked, now.outlier_ns
    station.is_peer = is_peer(station)
    beat.hits = now.hits - before.hits
    beat.fitted = now.fitted - before.fitted
    beat.outliers = now.outliers - before.outliers
    beat.residuals = now.residuals - before.residuals
    beat.shown = now.shown - before.shown
    beat.residual_sum_ns = now.residual_sum_ns - before.residual_sum_ns


@inline
def _counts_of(station: Station) -> tuple[float, Peers]:
    """A weight of 1 and its counts, or zeros if it is no peer."""
    own = station.beat
    if not station.is_peer:
        return 0.0, Peers(0.0, 0.0, 0.0, 0.0)
    return 1.0, Peers(
        float(min(own.hits, 1)), float(own.hits), float(own.fitted), float(own.outliers)
    )


@inline
def _plus(a: Peers, b: Peers, times: float) -> Peers:
    return Peers(
        a.fired + times * b.fired,
        a.hits + times * b.hits,
        a.fitted + times * b.fitted,
        a.outliers + times * b.outliers,
    )


@inline
def _mean(sums: Peers, count: float) -> Peers:
    return _plus(Peers(0.0, 0.0, 0.0, 0.0), sums, 1.0 / max(count, 1.0))


@inline
def _neighbours_of(watch: Watch, station: Station) -> Peers:
    count, sums = 0.0, Peers(0.0, 0.0, 0.0, 0.0)
    for row in station.neighbours:
        if row >= 0:
            weight, own = _counts_of(watch.stations[row])
            count, sums = count + weight, _plus(sums, own, 1.0)
    return _mean(sums, count)


@inline
def _peers_of(watch: Watch) -> tuple[float, Peers]:
    """Their number and their sums. Those with far more outliers than the rest are left out."""
    count, sums, most = 0.0, Peers(0.0, 0.0, 0.0, 0.0), math.inf
    for _ in range(tuning.TRIMMINGS):
        count, sums = float(watch.beat[0].unheard), Peers(0.0, 0.0, 0.0, 0.0)
        for row in range(len(watch.stations)):
            station = watch.stations[row]
            station.is_peer = station.is_peer and station.beat.outliers < most
            weight, own = _counts_of(station)
            count, sums = count + weight, _plus(sums, own, 1.0)
        if sums.outliers < tuning.DOUBTFUL_TIMES:
            break
        most = tuning.DOUBTFUL_TIMES * (1.0 + sums.outliers / max(count, 1.0))
    return count, sums


@part(watch=A_WATCH)
def review(watch: Watch) -> None:
    """End the beat."""
    beat, stations = watch.beat[0], watch.stations
    heard = working = 0
    for row in range(len(stations)):
        _take_counts(stations[row], watch.tallies[row])
        heard += watch.tallies[row].hits > 0
        working += not watch.tallies[row].masked
    count, sums = _peers_of(watch)

    # While most of the array has never fired, the silent part may just be out of every wave's way.
    judges_silence = beat.sees_hits and 2 * heard >= working
    for row in range(len(stations)):
        station = stations[row]
        if station.beat.masked:
            end_all(watch, station)
            end(watch, station.silence.sign)
            station.silence.calls = 0.0
            continue
        weight, own = _counts_of(station)
        near, far = _neighbours_of(watch, station), _mean(_plus(sums, own, -1.0), count - weight)
        if judges_silence:
            judge_silence(watch, row, near.fired, far.fired)
        if beat.sees_single_hits:
            judge_chatter(watch, row, near, far)
        judge_outliers(watch, row, near, far)
        weigh_residuals(watch, row)
    for row in range(len(stations)):
        station, now = stations[row], watch.tallies[row]
        judge_residuals(watch, row)
        worst = max(station.chatter.fault, station.left_out.fault, station.offset.fault)
        now.fault = station.silence.sign.fault or worst
        assign(station.before, now)
    judge_fronts(watch)
    beat.start_ns = beat.first_ns = beat.stop_ns
    beat.events = beat.good_fits = beat.judged = beat.fronts = 0
    beat.number += 1


@inline
def is_beat_over(watch: Watch, time_ns: int, run: int) -> bool:
    """Before an event at this time, which is 0 if it has none."""
    beat = watch.beat[0]
    if not time_ns:
        return beat.events >= tuning.TIMELESS_BEAT_EVENTS and not beat.wall_ns
    is_full = beat.events >= tuning.LEAST_BEAT_EVENTS
    is_late = is_full and abs(time_ns - beat.first_ns) >= tuning.BEAT_NS
    is_apart = run != beat.run or abs(time_ns - beat.stop_ns) > tuning.PAUSE_NS
    return beat.events > 0 and (is_late or is_apart)


@inline
def note_event(watch: Watch, time_ns: int, run: int) -> None:
    beat = watch.beat[0]
    time_ns = time_ns or beat.wall_ns or beat.stop_ns
    if beat.events == 0:
        if run != beat.run or abs(time_ns - beat.stop_ns) > tuning.PAUSE_NS:
            beat.start_ns = time_ns
        beat.first_ns, beat.run = time_ns, run
    beat.stop_ns = time_ns
    beat.events += 1


@inline
def share_shown(
    hits: int, rms_ns: float, per_km: float, length_m: float, width_m: float, sigma_ns: float
) -> float:
    """The share of a clock's offset that shows in its residual, or 0 if these do not count.

    A fixed source's residuals are always the same, and would pass for offsets if the curved
    front, which is a parabola, did not describe it."""
    cubic_m = tuning.CUBIC_FACTOR * (1e-3 * per_km * width_m) ** 2 * length_m
    is_parabola = not cubic_m / C_M_PER_NS > tuning.MOST_CUBIC_SIGMAS * sigma_ns
    counts = rms_ns <= tuning.FITTING_FRONT_NS and is_parabola
    return 1.0 - _FRONT_PARAMETERS / hits if counts else 0.0


@inline
def note_hit(tally: Tally, is_left_out: bool, residual_ns: float, shown: float) -> None:
    """Of an event with a good fit."""
    if is_left_out:
        tally.outliers += 1
        tally.outlier_ns = residual_ns
        return
    tally.fitted += 1
    if shown > 0.0 and not math.isnan(residual_ns):
        tally.residuals += 1
        tally.shown += shown
        tally.residual_sum_ns += residual_ns
