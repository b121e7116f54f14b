"""`reconstruct` and `reconstruct_batch`."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wavetag.arrays import arguments, input_checks
from wavetag.arrays.results import Fit, Fits
from wavetag.arrays.transforms import Whitener, covariance_matrix, to_vacuum
from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.native.lanes import WIDTH
from wavetag_kernels.native.sweeps import empty_lanes
from wavetag_kernels.plane import arrays
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.plane.table import COLUMNS, MAX_POSITION_M, new_table
from wavetag_kernels.records import Records

_ARRAY, _FLOAT64, _new_tuple = np.ndarray, np.dtype(np.float64), tuple.__new__
_SCRATCH_ROWS = 20_000
# Shared by all threads: the single-event kernel keeps the interpreter lock while it runs.
_SCRATCH = new_table(_SCRATCH_ROWS)


@functools.cache
def _event_kernel() -> Callable[..., Any]:
    row, options = np.zeros(1), arguments.options("mle", 1.0, False, 0.0, 0.0, ())
    return entry(
        arrays.fit_event, np.zeros((1, 3)), row, row, options, _SCRATCH, True, strided=True
    )


@functools.lru_cache(maxsize=64)
def _prepared(key: tuple[Any, ...]) -> tuple[Any, ...]:
    """The settings, and the kernel and arrays that go with them."""
    sigma_ns, method, index, *rule, sigma_model = key
    rule = list(arguments.rule(*rule))
    index, bins = float(arguments.indices(index, 0)), arguments.model_bins(sigma_model)
    sigmas = np.broadcast_to(float(arguments.sigmas(sigma_ns, 1)[0]), _SCRATCH_ROWS)
    if np.ndim(sigma_ns):
        raise TypeError("a tuple of errors belongs to one event's antennas")
    return key, _event_kernel(), sigmas, arguments.options(method, index, *rule, bins)


_latest: tuple[Any, ...] = (None,)


def reconstruct(
    positions_m: ArrayLike,
    times_ns: ArrayLike,
    sigma_ns: ArrayLike = 10.0,
    method: str = "mle",
    refractive_index: ArrayLike = 1.00014,
    allow_upgoing: bool = False,
    *,
    covariance_ns2: ArrayLike | None = None,
    floor_zenith_deg: float = 0.0,
    floor_across_deg: float = 0.0,
    sigma_model: ArrayLike = (),
) -> Fit:
    """Fit a plane wave to one event. No cut is applied, and no outlier is left out.

    Lists, arrays and columns of data frames will do. Astropy's quantities, dates and durations are
    converted. A hit whose time or position is missing is left out, and the fit gets a flag.

    Parameters:
        positions_m: A row for each hit, with its north, west and up in metres.
        times_ns: Each hit's time in nanoseconds. Give dates as integers, which stay exact.
        sigma_ns: The timing error in nanoseconds, as one number or one for each hit.
        method: "mle" for the exact fit, or "projection".
        refractive_index: One number, or one for each hit from `mean_refractive_index`.
        allow_upgoing: Whether the wave may come from below.
        covariance_ns2: A full covariance of the times, instead of `sigma_ns`. This costs O(n³).
        floor_zenith_deg: An error in degrees that is added in quadrature to that of the zenith.
        floor_across_deg: The same, across that direction.
        sigma_model: Rows of two zenith angles and an error in nanoseconds. Between those angles,
            that error is added in quadrature to each hit's.

    Returns:
        A `Fit`.

    Raises:
        ValueError: A shape or a value is wrong. Input that is merely doubtful, such as times that
            seem to be seconds or positions from the Earth's centre, gets an `InputWarning`.

    Examples:
        >>> import wavetag
        >>> positions_m = [[0, 0, 0], [1000, 0, 0], [0, 1000, 0], [-1000, 0, 0], [0, -1000, 0]]
        >>> times_ns = [0, -2715, -1567, 2715, 1567]
        >>> fit = wavetag.reconstruct(positions_m, times_ns)
        >>> round(fit.zenith_deg), round(fit.azimuth_deg)
        (70, 30)
    """
    # The usual call takes a short cut, since the checks below cost ten times the fit.
    if (
        type(positions_m) is type(times_ns) is _ARRAY
        and positions_m.dtype is times_ns.dtype is _FLOAT64
        and positions_m.ndim == 2
        and times_ns.ndim == 1
        and covariance_ns2 is None
    ):
        global _latest
        key: Any = (
            sigma_ns,
            method,
            refractive_index,
            allow_upgoing,
            floor_zenith_deg,
            floor_across_deg,
            sigma_model,
        )
        try:
            prepared = _latest
            if key != prepared[0]:
                prepared = _latest = _prepared(key)
        except (TypeError, ValueError):  # an array among the settings, or a fault to report below
            pass
        else:
            _, kernel, sigmas, options = prepared
            if fields := kernel(positions_m, times_ns, sigmas, options, _SCRATCH, True):
                return _new_tuple(Fit, fields)

    positions, times = arguments.hit_arrays(positions_m, times_ns)
    count = len(times)
    offsets = np.array([0, count])
    step_ns = input_checks.of_hits(positions, times, offsets)
    times = arguments.relative_times(times, offsets)
    indices = arguments.indices(refractive_index, count)
    rule = arguments.rule(allow_upgoing, floor_zenith_deg, floor_across_deg)
    bins = arguments.model_bins(sigma_model)
    if covariance_ns2 is not None:
        matrix = covariance_matrix(covariance_ns2, count, step_ns)
        return _fit_correlated(positions, times, matrix, indices, method, rule, bins)
    sigmas = input_checks.widened(arguments.sigmas(sigma_ns, count), step_ns)
    if not indices.ndim:
        return _fit(
            positions, times, sigmas, arguments.options(method, float(indices), *rule, bins)
        )
    times, sigmas, mean_index = to_vacuum(times, sigmas, indices, offsets)
    fit = _fit(positions, times, sigmas, arguments.options(method, 1.0, *rule, bins))
    return fit._replace(residual_ns=fit.residual_ns * float(mean_index[0]))


def _fit(positions: Floats, times: Floats, sigmas: Floats, options: Records[FitOptions]) -> Fit:
    return Fit(*_event_kernel()(positions, times, sigmas, options, new_table(len(times)), False))


def _fit_correlated(
    positions: Floats,
    times: Floats,
    matrix: Floats,
    indices: Floats,
    method: str,
    rule: tuple[bool, float, float],
    bins: arguments.ModelBins,
) -> Fit:
    indices = np.broadcast_to(indices, len(times))
    options = arguments.options(method, 1.0, *rule, ())
    screened = _fit(positions, times, np.ones(len(times)), options)
    if screened.status != "ok":
        return screened
    usable = np.isfinite(times) & (np.abs(positions).sum(axis=1) < MAX_POSITION_M)
    positions, times, indices = positions[usable], times[usable], indices[usable]
    positions, times = positions - positions[0], times - times[0]

    def fit_with(covariance: Floats) -> Fit:
        in_vacuum = (times - Whitener(covariance).weights @ times) / indices
        whiten = Whitener(covariance / np.outer(indices, indices))
        sigmas = np.full(len(times), whiten.sigma_ns)
        fit = _fit(whiten(positions), whiten(in_vacuum), sigmas, options)
        if fit.status != "ok":
            return fit
        curvature, error = whiten.curvature_per_km(positions, in_vacuum, fit.k)
        return fit._replace(
            curvature_per_km=float(curvature),
            sigma_curvature_per_km=float(error),
            residual_ns=fit.residual_ns * float(indices.mean()),
            flag_bits=int(fit.flag_bits) | int(screened.flag_bits) & arrays.HIT_FAULTS,
        )

    matrix = matrix[np.ix_(usable, usable)]
    fit = fit_with(matrix)
    for low, high, model_ns in bins:
        if low <= fit.zenith_deg < high:
            return fit_with(matrix + model_ns**2 * np.eye(len(times)))
    return fit


def reconstruct_batch(
    positions_m: ArrayLike,
    times_ns: ArrayLike,
    offsets: ArrayLike,
    sigma_ns: ArrayLike = 10.0,
    method: str = "mle",
    refractive_index: ArrayLike = 1.00014,
    allow_upgoing: bool = False,
    *,
    covariance_ns2: Sequence[ArrayLike] | None = None,
    floor_zenith_deg: float = 0.0,
    floor_across_deg: float = 0.0,
    sigma_model: ArrayLike = (),
    threads: int = 1,
) -> Fits:
    """Fit a plane wave to each of many events at once.

    The arguments that are not described here are those of `reconstruct`. Where that takes a value
    for each hit, this takes one for each row. `covariance_ns2` takes a matrix for each event.

    Parameters:
        positions_m: The hits of all events, one after the other, in metres.
        times_ns: Their times in nanoseconds.
        offsets: Event i is the rows from `offsets[i]` up to `offsets[i + 1]`.
        threads: How many threads share the work.

    Returns:
        A `Fits`, with a row for each event.

    Examples:
        >>> import wavetag
        >>> positions_m = [[0, 0, 0], [1000, 0, 0], [0, 1000, 0], [-1000, 0, 0], [0, -1000, 0]]
        >>> times_ns = [0, -2715, -1567, 2715, 1567]
        >>> fits = wavetag.reconstruct_batch(positions_m * 2, times_ns * 2, [0, 5, 10])
        >>> fits.zenith_deg.round().tolist()
        [70.0, 70.0]
    """
    positions, times = arguments.hit_arrays(positions_m, times_ns)
    bounds = arguments.event_offsets(offsets, len(times))
    events, sizes = len(bounds) - 1, np.diff(bounds)
    input_checks.of_offsets(bounds, sizes, len(times))
    step_ns = input_checks.of_hits(positions, times, bounds)
    times = arguments.relative_times(times, bounds)
    indices = arguments.indices(refractive_index, len(times))
    rule = arguments.rule(allow_upgoing, floor_zenith_deg, floor_across_deg)
    bins = arguments.model_bins(sigma_model)
    if threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")

    if covariance_ns2 is not None:
        if len(covariance_ns2) != events:
            raise ValueError(f"covariance_ns2 must hold one matrix for each of {events} events")
        indices, each = np.broadcast_to(indices, len(times)), []
        for start, stop, given in zip(bounds[:-1], bounds[1:], covariance_ns2, strict=True):
            rows, matrix = slice(start, stop), covariance_matrix(given, stop - start, step_ns)
            event = (positions[rows], times[rows], matrix, indices[rows])
            each.append(_fit_correlated(*event, method, rule, bins))
        return Fits(np.reshape(each, (events, arrays.FIELDS)).T)

    sigmas = input_checks.widened(arguments.sigmas(sigma_ns, len(times)), step_ns)
    if indices.ndim:
        times, sigmas, mean_index = to_vacuum(times, sigmas, indices, bounds)
    options = arguments.options(method, 1.0 if indices.ndim else float(indices), *rule, bins)
    groups = -(-events // WIDTH)
    out = empty_lanes(arrays.FIELDS, groups)
    longest = int(sizes.max(initial=0))
    inputs = (np.ascontiguousarray(positions), np.ascontiguousarray(times), sigmas, bounds, options)

    def fit_share(share: int) -> None:
        lanes = empty_lanes(min(longest + 1, arrays.MAX_LANE_HITS), COLUMNS)
        first, end = groups * share // threads, groups * (share + 1) // threads
        kernel(*inputs, new_table(longest), lanes, out, first, end)

    kernel = _batch_kernel()
    if threads == 1:
        fit_share(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fit_share, range(threads)))
    fits = Fits(out.reshape(arrays.FIELDS, -1)[:, :events])
    if indices.ndim:
        fits["residual_ns"][:] *= mean_index
    return fits


@functools.cache
def _batch_kernel() -> Callable[..., None]:
    row, table, block = np.zeros(4), np.zeros((4, 4)), np.zeros((4, 4, 4))
    options = arguments.options("mle", 1.0, False, 0.0, 0.0, ())
    inputs = (table, row, row[::2], np.zeros(1, np.int64), options)
    return entry(arrays.fit_events, *inputs, new_table(1), block, block, 0, 0, nogil=True)
