"""Each antenna's clock offset and timing error, from the residuals of many events.

An event's own fit absorbs its time and its source's place. What is left of its residuals is linear
in the offsets, so the normal equations are summed over events. A prior holds what no event can
tell: a constant always, and without a beacon a slope across the array too.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from wavetag.analysis.calibration.fronts import spherical_residuals
from wavetag.errors import InputError
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.records import Records

_ROUNDS, _FOLDS = 10, 5
_WRONG_SIGMAS = 5.0
_START_PRIOR_NS, _LEAST_NS = 10.0, 0.3
_PRIOR_NDF = 8.0  # that an antenna's timing error borrows from all the others'
_MEASURED = 0.8  # of the prior's width, which an offset's error must be under


@dataclass(frozen=True)
class Pulses:
    """Event i is rows `offsets[i]:offsets[i + 1]`, each of the antenna in `row` of a layout."""

    position_m: Floats
    time_ns: Floats
    row: Integers
    offsets: Integers
    antennas: int
    options: Records[FitOptions]
    origin: Integers  # each hit's index, before any was left out
    beacon_m: Floats | None = None

    @property
    def owners(self) -> Integers:
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def unknowns(self) -> int:
        """Of each event's own."""
        return 4 if self.beacon_m is None else 1

    def take(self, hits: NDArray[np.bool_]) -> "Pulses":
        """Events that are left with no degree of freedom go too."""
        sizes = np.bincount(self.owners, hits, len(self.offsets) - 1).astype(int)
        hits = hits & (sizes > self.unknowns)[self.owners]
        rows = {
            name: getattr(self, name)[hits] for name in ("position_m", "time_ns", "row", "origin")
        }
        return replace(self, offsets=np.r_[0, sizes[sizes > self.unknowns].cumsum()], **rows)

    def project(self, offset_ns: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The residuals, and for each hit its row of an orthonormal basis of what a fit absorbs."""
        time_ns, starts, owners = self.time_ns - offset_ns[self.row], self.offsets[:-1], self.owners
        if self.beacon_m is None:
            miss_ns, slopes = spherical_residuals(
                self.position_m, time_ns, weight, self.offsets, self.options
            )
        else:
            path_m = np.linalg.norm(self.position_m - self.beacon_m, axis=1)
            miss_ns = time_ns - path_m * self.options["ns_per_m"]
            slopes = np.empty((len(path_m), 0))
        basis = (
            np.nan_to_num(np.column_stack([np.ones(len(slopes)), slopes]))
            * np.sqrt(weight)[:, None]
        )
        white = np.nan_to_num(miss_ns) * np.sqrt(weight)
        for i in range(self.unknowns):  # Gram and Schmidt, in every event at once
            for _ in range(2):
                for j in range(i):
                    basis[:, i] -= (
                        basis[:, j] * np.add.reduceat(basis[:, i] * basis[:, j], starts)[owners]
                    )
            basis[:, i] /= np.sqrt(np.add.reduceat(basis[:, i] ** 2, starts) + 1e-12)[owners]
            white -= basis[:, i] * np.add.reduceat(white * basis[:, i], starts)[owners]
        return np.where(np.isnan(miss_ns), np.inf, white / np.sqrt(weight)), basis


class Clocks(NamedTuple):
    """For each antenna."""

    offset_ns: Floats
    error_ns: Floats
    sigma_ns: Floats
    measured: NDArray[np.bool_]
    hits: Integers


def medians(values: Floats, groups: Integers, count: int) -> Floats:
    sizes = np.bincount(groups, minlength=count)
    ordered = np.r_[values[np.lexsort((values, groups))], 0.0]
    return np.where(sizes > 0, ordered[sizes.cumsum() - (sizes + 1) // 2], 0.0)


def robust_weights(pulses: Pulses, offset_ns: Floats, sigma_ns: Floats) -> tuple[Floats, Floats]:
    """Weights that leave out each event's wrong hits, worst first; and the residuals under them."""
    weight, owners, starts = sigma_ns[pulses.row] ** -2.0, pulses.owners, pulses.offsets[:-1]
    full, left = weight.copy(), np.diff(pulses.offsets)
    for attempt in range(4):
        miss_ns, basis = pulses.project(offset_ns, weight)
        pull = np.abs(miss_ns) * np.sqrt(weight / np.maximum(1.0 - np.sum(basis**2, axis=1), 1e-3))
        worst = np.maximum.reduceat(pull, starts)
        wrong = worst > _WRONG_SIGMAS * max(np.median(pull) / 0.67, 1.0)
        hopeless = wrong & ((left <= pulses.unknowns + 2) | (attempt == 3))
        weight = np.where(wrong[owners] & (pull == worst[owners]), 1e-14 * full, weight)
        left = left - wrong
    return np.where(hopeless[owners], 1e-14 * full, weight), np.where(
        hopeless[owners], np.nan, miss_ns
    )


def _gross_offsets(pulses: Pulses, sigma_ns: Floats) -> Floats:
    """A clock that is far off looks like a wrong hit in every event, so start from its median."""
    offset_ns = np.zeros(pulses.antennas)
    for _ in range(3):
        if pulses.beacon_m is None:
            miss_ns = robust_weights(pulses, offset_ns, sigma_ns)[1]
        else:
            miss_ns = pulses.project(offset_ns, np.ones(len(pulses.row)))[0]
            miss_ns -= medians(miss_ns, pulses.owners, len(pulses.offsets) - 1)[pulses.owners]
        good = np.isfinite(miss_ns)
        row, miss_ns = pulses.row[good], miss_ns[good]
        median_ns = medians(miss_ns, row, pulses.antennas)
        spread_ns = medians(np.abs(miss_ns - median_ns[row]), row, pulses.antennas)
        steady = (np.bincount(row, minlength=pulses.antennas) >= 3) & (
            np.abs(median_ns) > 2.0 * spread_ns
        )
        offset_ns += np.where(steady & (np.abs(median_ns) > 3.0 * sigma_ns), median_ns, 0.0)
    return offset_ns


def solve(pulses: Pulses, start_sigma_ns: Floats) -> Clocks:
    count, row, sigma_ns = pulses.antennas, pulses.row, start_sigma_ns
    offset_ns = _gross_offsets(pulses, sigma_ns)
    prior_ns = _START_PRIOR_NS
    error_ns = np.zeros(count)
    columns = (pulses.owners[:, None] * pulses.unknowns + np.arange(pulses.unknowns)).ravel()
    for _ in range(_ROUNDS):
        weight = robust_weights(pulses, offset_ns, sigma_ns)[0]
        used = weight * sigma_ns[row] ** 2 > 0.5
        miss_ns, basis = pulses.project(offset_ns, weight)
        miss_ns = np.where(used, miss_ns, 0.0)
        entries = (
            (basis * np.sqrt(weight)[:, None]).ravel(),
            (np.repeat(row, pulses.unknowns), columns),
        )
        absorbed: Any = sparse.csr_array(entries, shape=(count, columns.max() + 1))
        information = np.diag(np.bincount(row, weight, count)) - (absorbed @ absorbed.T).toarray()
        # Student's prior: one clock that is far off does not widen it for the others.
        widths_ns2 = (4.0 * prior_ns**2 + offset_ns**2 + error_ns**2) / 5.0
        covariance = np.linalg.inv(information + np.diag(1.0 / widths_ns2))
        step_ns = covariance @ (np.bincount(row, weight * miss_ns, count) - offset_ns / widths_ns2)
        offset_ns, error_ns = offset_ns + step_ns, np.sqrt(np.diag(covariance))
        known = 1.0 - error_ns**2 / widths_ns2  # the share of each offset that the events tell
        shrunk = np.sum(offset_ns**2 / widths_ns2) / max(known.sum(), 1e-9)
        prior_ns = max(prior_ns * float(np.clip(shrunk, 0.25, 9.0)) ** 0.5, _LEAST_NS)
        ndf = np.maximum(
            np.bincount(row, used * (1.0 - np.sum(basis**2, axis=1)), count) - known, 0.0
        )
        squares_ns2 = np.bincount(row, miss_ns**2, count)
        common_ns2 = squares_ns2.sum() / max(ndf.sum(), 1.0)
        sigma_ns = np.sqrt(
            (squares_ns2 + _PRIOR_NDF * common_ns2) / (ndf + _PRIOR_NDF) + _LEAST_NS**2
        )
    hits = np.bincount(row, used, count).astype(np.int64)
    # Judged under a wide prior: where all the clocks are right, the fitted one is very narrow.
    widths_ns2 = np.maximum(widths_ns2, _START_PRIOR_NS**2)
    loose_ns2 = np.diag(np.linalg.inv(information + np.diag(1.0 / widths_ns2)))
    measured = (hits > 0) & (loose_ns2 < _MEASURED**2 * widths_ns2)
    return Clocks(np.where(measured, offset_ns, 0.0), error_ns, sigma_ns, measured, hits)


def held_out_residuals_ns(pulses: Pulses, sigma_ns: Floats, seed: int) -> tuple[float, float]:
    """The rms for each degree of freedom before and after, each event by offsets fitted without it.

    Both are over the same hits: those that are not wrong once the clocks are set.
    """
    events = len(pulses.offsets) - 1
    if events < 2 * _FOLDS:
        raise InputError(
            f"{events} usable events are too few to set clocks by: it takes {2 * _FOLDS}"
        )
    folds = (np.random.default_rng(seed).permutation(events) % _FOLDS)[pulses.owners]
    squares_ns2, ndf = np.zeros(2), 0
    for fold in range(_FOLDS):
        clocks, held = solve(pulses.take(folds != fold), sigma_ns), pulses.take(folds == fold)
        lenient_ns = np.maximum(clocks.sigma_ns, np.hypot(clocks.error_ns, sigma_ns))
        weight = robust_weights(held, clocks.offset_ns, lenient_ns)[0]
        held = held.take(weight * lenient_ns[held.row] ** 2 > 0.5)
        if len(held.row):
            even = np.full(len(held.row), np.median(sigma_ns) ** -2.0)
            both = [held.project(factor * clocks.offset_ns, even)[0] for factor in (0.0, 1.0)]
            squares_ns2 += np.sum(np.nan_to_num(both, posinf=0.0) ** 2, axis=1)
            ndf += len(held.row) - held.unknowns * (len(held.offsets) - 1)
    if not ndf:
        raise InputError(
            "no event fits one source; check the layout, the time unit and any --beacon"
        )
    before_ns, after_ns = np.sqrt(squares_ns2 / ndf)
    return float(before_ns), float(after_ns)
