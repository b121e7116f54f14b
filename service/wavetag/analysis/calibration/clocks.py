"""Each antenna's clock over time, and its timing error, from the residuals of many events.

A prior holds what no event can tell: a constant always, and without a beacon or flights a slope
across the array too. The priors' widths are fitted as well, so good clocks are left alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from wavetag.analysis.calibration.clock_model import DRIFT, LEVEL, STEP, WALK, ClockModel
from wavetag.analysis.calibration.normal_equations import NormalEquations
from wavetag.analysis.calibration.pulses import Pulses, Residuals
from wavetag.analysis.calibration.steps import course_of
from wavetag.errors import InputError
from wavetag_kernels.aliases import Floats, Integers

ROUNDS = 8
_FREE_ROUNDS = 3  # the clocks are roughly set before events are matched to flights
_STEP_ROUNDS = 5  # steps are sought first, since a random walk could take up half of one
_FOLDS, _PLENTY = 5, 2000  # of so many events, one fold is enough to judge by
_PROBES, _SAMPLES = 4, 24
_START_NS = {LEVEL: 10.0, DRIFT: 3.0, WALK: 0.5, STEP: 50.0}  # the priors' first widths
_LEAST_NS, _LEAST_SIGMA_NS = 0.02, 0.3
_PRIOR_NDF = 8.0  # that an antenna's timing error borrows from all the others'
_MEASURED_NS = 13.0  # its own hits must tell its offset to within this
_GROSS_SIGMAS, _SURE_SIGMAS = 3.0, 4.0
_HITS_PER_KNOT, _MOST_KNOTS = 200, 17


class Shared(NamedTuple):
    """Further parameters, such as the flights' delays."""

    design: Any  # to the hits' times
    widths: Floats
    so_far: Floats


# It is given the events, each hit's offset and each antenna's timing error, and the change that the
# last round found in its parameters.
Placer = Callable[[Pulses, Floats, Floats, Floats], tuple[Pulses, Shared]]


class Clocks(NamedTuple):
    model: ClockModel
    parameters: Floats
    widths: Floats  # of their priors
    errors: Floats  # each column is a draw of their errors
    sigma_ns: Floats  # this and the next two are for each antenna
    measured: NDArray[np.bool_]
    hits: Integers
    before_ns: Floats  # residuals of events that were kept out, each with a variance of σ²
    after_ns: Floats

    def at(self, row: Integers, x: Floats) -> tuple[Floats, Floats]:
        """These antennas' offsets at these times, and draws of their errors."""
        design = self.model.design(row, x) @ self.model.values
        return self.measured[row] * (design @ self.parameters), design @ self.errors


class _Fit:
    def __init__(self, pulses: Pulses, x: Floats | None, sigma_ns: Floats, seed: int) -> None:
        self.pulses, self.sigma_ns, self._rng = pulses, sigma_ns, np.random.default_rng(seed)
        count, self._is_timed = pulses.antennas, x is not None
        self._x = (np.linspace(0, 1, len(pulses)) if x is None else x)[pulses.owners]
        order = np.lexsort((self._x, pulses.row))
        self._hits_of = np.split(order, np.bincount(pulses.row, minlength=count).cumsum()[:-1])
        knots = np.clip(len(pulses.row) // (count * _HITS_PER_KNOT), 2, _MOST_KNOTS)
        self.model = ClockModel(
            count, int(knots) if self._is_timed else 1, np.zeros(0, int), np.zeros(0)
        )
        self.offset_ns = np.zeros(len(pulses.row))  # of each hit
        self._usual_ns = np.array(list(_START_NS.values()))
        self.shared = Shared(sparse.csr_array((len(pulses.row), 0)), np.zeros(0), np.zeros(0))
        self.change = np.zeros(0)

    def find_steps(self, residuals: Residuals) -> bool:
        """Also moves a clock that is far off to where its hits say, since those look like wrong
        ones. Returns whether it did."""
        shown, steps, has_moved = np.maximum(residuals.shown, 0.05), [], False
        weight = shown * self.sigma_ns[self.pulses.row] ** -2.0
        for row, own in enumerate(self._hits_of):
            if len(own := own[np.isfinite(residuals.miss_ns[own])]) < 3:
                continue
            said_ns = self.offset_ns[own] + residuals.miss_ns[own] / shown[own]
            x = self._x[own] if self._is_timed else np.zeros(len(own))
            course = course_of(x, said_ns, weight[own], self._is_timed)
            steps += [(row, (x[cut - 1] + x[cut]) / 2) for cut in course.cuts]
            apart_ns = np.abs(course.fitted_ns - self.offset_ns[own])
            is_gross = apart_ns > _GROSS_SIGMAS * max(self.sigma_ns[row], course.scatter_ns)
            if is_gross.any() and np.mean(residuals.weight[own[is_gross]] == 0) > 0.25:
                every, has_moved = self._hits_of[row], True
                nearest = np.minimum(self._x[own].searchsorted(self._x[every]), len(own) - 1)
                self.offset_ns[every] = course.fitted_ns[nearest]
        rows, x = np.reshape(steps, (-1, 2)).T
        self.model = ClockModel(self.model.antennas, self.model.knots, rows.astype(int), x)
        return has_moved

    def _start(self, design: Any, may_walk: bool) -> tuple[Floats, Floats]:
        """The parameters that come nearest to the offsets so far, and the priors' widths."""
        model = self.model
        widths = np.where(model.kinds == WALK, self._usual_ns[WALK] * may_walk + 1e-6, 1e5)
        scaled = model.values @ sparse.diags_array(widths)
        normal = scaled.T @ (design.T @ design) @ scaled + 1e-2 * sparse.eye_array(len(widths))
        guide, start = linalg.splu(normal.tocsc()), np.zeros(len(widths))
        for _ in range(3):  # a second is 10⁹ ns, so once is not exact enough
            left_ns = self.offset_ns - design @ (model.values @ start)
            start += widths * guide.solve(scaled.T @ (design.T @ left_ns))
        # Student's prior: one clock that is far off does not widen it for the others.
        student = np.sqrt((4.0 * self._usual_ns[model.kinds] ** 2 + start**2) / 5.0)
        return start, np.where(model.kinds == WALK, widths, student)

    def equations(self, residuals: Residuals, design: Any) -> NormalEquations:
        count = len(self.shared.widths)
        values = sparse.block_diag([self.model.values, sparse.eye_array(count)], "csr")
        both = sparse.hstack([design, self.shared.design], "csr")
        return NormalEquations(self.pulses, residuals, both, values, count)

    def solve(self, residuals: Residuals, may_walk: bool) -> None:
        model, row, count = self.model, self.pulses.row, self.model.antennas
        self.design = model.design(row, self._x)
        start, self.widths = self._start(self.design, may_walk)
        self.normal = self.equations(residuals, self.design)
        miss_ns = residuals.miss_ns + self.offset_ns - self.design @ (model.values @ start)
        self.start, self.miss_ns = np.r_[start, self.shared.so_far], miss_ns
        widths = self.all_widths = np.r_[self.widths, self.shared.widths]
        probes = self._rng.choice([-1.0, 1.0], (len(widths), _PROBES))
        right = widths * self.normal.pulled_by(miss_ns) - self.start / widths
        u = self.normal.solve(widths, np.c_[right, probes])
        found, own = self.start + widths * u[:, 0], slice(len(start))
        self.parameters, self.change = found[own], (found - self.start)[len(start) :]
        self.offset_ns = self.design @ (model.values @ self.parameters)

        # MacKay's rule: a prior's variance is Σ p² over the number of them that the events tell.
        known = np.mean(probes * (probes - u[:, 1:]), axis=1)[own]
        for kind in (LEVEL, DRIFT, WALK)[: 2 + may_walk]:
            if (told := known[model.kinds == kind].sum()) > 0.05:
                shrunk = np.sum((self.parameters / self.widths)[model.kinds == kind] ** 2) / told
                self._usual_ns[kind] *= np.clip(shrunk, 0.1, 16.0) ** 0.5
        self._usual_ns = np.maximum(self._usual_ns, _LEAST_NS)
        self._told = np.bincount(model.rows, known, count)

    def measure_noise(self, residuals: Residuals) -> None:
        row, count, used = self.pulses.row, self.model.antennas, residuals.weight > 0
        ndf = np.maximum(np.bincount(row, used * residuals.shown, count) - self._told, 0.0)
        squares_ns2 = np.bincount(row[used], residuals.miss_ns[used] ** 2, count)
        common_ns2 = squares_ns2.sum() / max(ndf.sum(), 1.0)
        own_ns2 = (squares_ns2 + _PRIOR_NDF * common_ns2) / (ndf + _PRIOR_NDF)
        self.sigma_ns = np.sqrt(own_ns2 + _LEAST_SIGMA_NS**2)

    def errors(self) -> Floats:
        noise = self.all_widths[:, None] * self.normal.pulled_by_noise(self._rng, _SAMPLES)
        u = self.normal.solve(self.all_widths, noise + self._rng.standard_normal(noise.shape))
        return np.asarray(self.all_widths[:, None] * u)[: len(self.widths)]

    def held_out(self, residuals: Residuals) -> tuple[Floats, Floats]:
        """Each fold's residuals without offsets, and with offsets that were fitted without it.
        Both are of the same hits: those that are not wrong once the clocks are set."""
        pulses, widths, found = self.pulses, self.all_widths, []
        folds = (self._rng.permutation(len(pulses)) % _FOLDS)[pulses.owners]
        for fold in range(1 if len(pulses) > _PLENTY else _FOLDS):
            rest = (folds != fold) & (residuals.weight > 0)
            without = Residuals(
                residuals.miss_ns, rest * residuals.weight, rest[:, None] * residuals.basis
            )
            normal = self.equations(without, self.design)
            right = widths * normal.pulled_by(self.miss_ns) - self.start / widths
            parameters = self.start + widths * normal.solve(widths, right[:, None])[:, 0]
            offset_ns = self.design @ (self.model.values @ parameters[: len(self.widths)])
            own = (folds == fold) & (residuals.weight > 0)
            own &= (np.bincount(pulses.owners, own) > pulses.unknowns)[pulses.owners]
            held, even = pulses.take(own), np.full(own.sum(), np.median(self.sigma_ns) ** -2.0)
            ndf = len(even) - held.unknowns.sum()
            both = [held.project(factor * offset_ns[own], even)[0] for factor in (0.0, 1.0)]
            found.append(np.nan_to_num(both, posinf=0.0) * np.sqrt(len(even) / max(ndf, 1)))
        before_ns, after_ns = np.hstack(found)
        return before_ns, after_ns


def _drop_chance_drifts(model: ClockModel, parameters: Floats, errors: Floats) -> None:
    """Unless the array as a whole shows drifts, only one that is beyond doubt stays."""
    own = np.flatnonzero(model.kinds == DRIFT)
    pulls = parameters[own] / np.sqrt(np.mean(errors[own] ** 2, axis=1))
    doubted = np.abs(pulls) < _SURE_SIGMAS
    if np.sum(pulls[doubted] ** 2) < 2.0 * doubted.sum():  # twice what chance gives
        parameters[own[doubted]] = 0.0


def solve(
    pulses: Pulses,
    x: Floats | None,
    sigma_ns: Floats,
    seed: int,
    place: Placer | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Clocks:
    """`x` is each event's time, from 0 to 1, or None if the clocks are to be constant."""
    if len(pulses) < 2 * _FOLDS:
        raise InputError(
            f"{len(pulses)} usable events are too few to set clocks by: it takes {2 * _FOLDS}"
        )
    fit = _Fit(pulses, x, sigma_ns, seed)
    for number in range(ROUNDS):
        if place and number >= _FREE_ROUNDS:
            fit.pulses, fit.shared = place(pulses, fit.offset_ns, fit.sigma_ns, fit.change)
        residuals = fit.pulses.robust(fit.offset_ns, fit.sigma_ns)
        if not residuals.weight.any() and number:
            raise InputError(
                "no event fits one source; check the layout, the time unit and any --beacon"
            )
        if number:
            fit.measure_noise(residuals)
        if number < _STEP_ROUNDS and fit.find_steps(residuals):
            residuals = fit.pulses.robust(fit.offset_ns, fit.sigma_ns)
        fit.solve(residuals, may_walk=number >= _STEP_ROUNDS)
        advance()
    hits = np.bincount(pulses.row, residuals.weight > 0, pulses.antennas).astype(np.int64)
    precision = np.bincount(pulses.row, residuals.weight * residuals.shown, pulses.antennas)
    errors = fit.errors()
    _drop_chance_drifts(fit.model, fit.parameters, errors)
    found = fit.model, fit.parameters, fit.widths, errors, fit.sigma_ns
    return Clocks(*found, precision > _MEASURED_NS**-2, hits, *fit.held_out(residuals))
