"""From fitted clocks to the rows of a layout."""

from typing import NamedTuple

import numpy as np

from wavetag.analysis.calibration.clock_model import DRIFT, STEP
from wavetag.analysis.calibration.clocks import Clocks
from wavetag.analysis.calibration.moves import cut_at
from wavetag.metrics.spells import lateness
from wavetag.site.layout import EVER_NS, Layout
from wavetag.tags.wording import shown_time
from wavetag_kernels.aliases import Floats, Integers

_PIECES = 96  # of a stretch of events, beside those that its steps make
# A row lasts while the offset stays within this of its middle, or within half its error, and while
# that error changes by less than this factor.
_TOLERANCE_NS, _ERROR_FACTOR = 0.7, 1.6
_NAMED_SIGMAS = 2.0  # a smaller step or drift is corrected without a word
# Before the first event and after the last, rows begin at these multiples of the events' span.
_BEYOND = np.array([0.02, 0.25, 1.0, 4.0])


class History(NamedTuple):
    """One clock's change, in pieces that each begin at their time."""

    start_ns: Integers
    offset_ns: Floats
    error_ns: Floats

    def at(self, times_ns: Integers) -> Integers:
        return np.maximum(self.start_ns.searchsorted(times_ns, "right") - 1, 0)


def wandering_ns2(clocks: Clocks) -> tuple[float, float]:
    """The variance that steps, and that drifts, give a typical clock over the whole stretch."""
    kinds, count = clocks.model.kinds, max(int(clocks.measured.sum()), 1)
    sizes_ns, drifts_ns = (np.abs(clocks.parameters[kinds == kind]) for kind in (STEP, DRIFT))
    steps_ns2 = (
        len(sizes_ns) / count * np.median(sizes_ns) ** 2 / 0.45 if len(sizes_ns) > 1 else 0.0
    )
    return float(steps_ns2), float(np.median(np.r_[0.0, drifts_ns]) ** 2 / 0.45)


def history_of(clocks: Clocks, row: int, own_x: Floats, span_ns: tuple[int, int]) -> History:
    """Over one stretch, in which this antenna's hits came at `own_x`."""
    model = clocks.model
    starts = np.linspace(0, 1, _PIECES if model.knots > 1 else 1, endpoint=False)
    starts = np.unique(np.r_[starts, model.step_x[model.step_row == row]])
    x = (starts + np.r_[starts[1:], 1.0]) / 2
    offset_ns, draws_ns = clocks.at(np.full(len(x), row), x)
    variance_ns2 = np.mean(draws_ns**2, axis=1)

    # Away from its hits it may have stepped unseen, and a step in a pause has no exact time.
    around = np.r_[-np.inf, np.sort(own_x), np.inf]
    before, after = (around[around.searchsorted(x) - side] for side in (1, 0))
    variance_ns2 += wandering_ns2(clocks)[0] * np.minimum(np.minimum(x - before, after - x), 1.0)
    sizes_ns = clocks.parameters[(model.kinds == STEP) & (model.rows == row)]
    for step_x, size_ns in zip(model.step_x[model.step_row == row], sizes_ns, strict=True):
        in_pause = (before < step_x) & (step_x < after) & (after - before > 2.0 / _PIECES)
        variance_ns2 += in_pause * size_ns**2 / 4
    start_ns = span_ns[0] + (starts * (span_ns[1] - span_ns[0])).astype(np.int64)
    return History(start_ns, offset_ns, np.sqrt(variance_ns2))


def _merged(history: History) -> History:
    """Into as few rows as follow it closely enough."""
    firsts, (_, offset_ns, error_ns) = [0], history
    for i in range(1, len(offset_ns)):
        own = slice(firsts[-1], i + 1)
        least_ns = float(error_ns[own].min())
        has_moved = np.ptp(offset_ns[own]) > max(least_ns, 2 * _TOLERANCE_NS)
        if has_moved or error_ns[own].max() > _ERROR_FACTOR * max(least_ns, 1.0):
            firsts.append(i)
    sizes = np.diff(np.r_[firsts, len(offset_ns)])
    mean_ns = np.add.reduceat(offset_ns, firsts) / sizes
    spread_ns2 = (offset_ns - mean_ns.repeat(sizes)) ** 2
    error_ns = np.sqrt(np.add.reduceat(error_ns**2 + spread_ns2, firsts) / sizes)
    return History(history.start_ns[firsts], mean_ns, error_ns)


def rounding_ns(history: History) -> float:
    """The rms by which rows, each with one offset, miss it."""
    rows = _merged(history)
    return float(np.std(history.offset_ns - rows.offset_ns[rows.at(history.start_ns)]))


def whole_history(
    parts: list[History], stop_ns: int, wandering: tuple[float, float], span_ns: int
) -> History:
    """Beyond the events a clock keeps its last offset, with an error that grows."""
    start_ns, offset_ns, error_ns = map(np.concatenate, zip(*parts, strict=True))
    beyond_ns = (_BEYOND * span_ns).astype(np.int64)
    grown_ns2 = wandering[0] * _BEYOND * 2 + wandering[1] * (_BEYOND * 2) ** 2
    if span_ns and grown_ns2[1] > _TOLERANCE_NS**2:
        start_ns = np.r_[
            EVER_NS[0],
            start_ns[0] - beyond_ns[:0:-1],
            start_ns[0] - beyond_ns[0],
            start_ns[1:],
            stop_ns + beyond_ns,
        ]
        offset_ns = np.pad(offset_ns, len(_BEYOND), "edge")
        error_ns = np.sqrt(
            np.pad(error_ns, len(_BEYOND), "edge") ** 2
            + np.r_[grown_ns2[::-1], 0 * error_ns, grown_ns2]
        )
    return _merged(History(start_ns, offset_ns, error_ns))


def with_histories(layout: Layout, histories: dict[int, History], sigma_ns: Floats) -> Layout:
    """By row of the layout. An antenna without one stays as it is."""
    rows, parts = layout.rows(), []
    bounds = np.r_[rows["id"].searchsorted(layout.ids), len(rows)]
    for row, antenna in enumerate(layout.ids.tolist()):
        own = rows[bounds[row] : bounds[row + 1]]
        if history := histories.get(row):
            history = history._replace(start_ns=layout.in_utc(history.start_ns) // 10**6 * 10**6)
            history.start_ns[0] = EVER_NS[0]
            own = cut_at(own, antenna, history.start_ns)
            piece = history.at(own["valid_ns"][:, 0])
            own["offset_ns"] = (own["offset_ns"] + history.offset_ns[piece]).round(2)
            own["offset_error_ns"] = history.error_ns[piece].round(2)
            own["sigma_ns"] = np.where(
                np.isnan(sigma_ns[row]), own["sigma_ns"], sigma_ns[row].round(2)
            )
        parts.append(own)
    return layout.with_rows(np.concatenate(parts))


def faults_of(
    clocks: Clocks, row: int, x: Floats, clock_ns: Integers | None, event: Integers
) -> list[str]:
    """In words. The arrays are of this antenna's events, in order."""
    model, least_ns = clocks.model, _NAMED_SIGMAS * np.median(clocks.sigma_ns)
    sizes_ns = {
        kind: clocks.parameters[(model.kinds == kind) & (model.rows == row)]
        for kind in (STEP, DRIFT)
    }
    level_ns, words = clocks.at(np.array([row]), np.zeros(1))[0][0], []

    def when(index: int) -> str:
        date = "" if clock_ns is None else f" ({shown_time(clock_ns[index])})"
        return f"event {event[index]}{date}"

    if abs(level_ns) > 1e6:
        words.append(f"is {lateness(level_ns)}")
    for step_x, size_ns in zip(model.step_x[model.step_row == row], sizes_ns[STEP], strict=True):
        if abs(size_ns) > least_ns:
            at = when(int(x.searchsorted(step_x)))
            words.append(f"steps at {at}, and from then on is {lateness(size_ns)} against before")
    if abs(drift_ns := sizes_ns[DRIFT].sum()) > least_ns:
        words.append(
            f"drifts from {when(0)} to {when(-1)}, and ends {lateness(drift_ns)} against its start"
        )
    return words
