"""Checks on the library's arguments, and their conversion to what the kernels take."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wavetag.frames.columns import values_of
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.plane.fit import MAX_MODEL_BINS, FitOptions, check_model_bins, new_options
from wavetag_kernels.plane.table import MAX_SIGMA_NS, MIN_SIGMA_NS
from wavetag_kernels.records import Records

ModelBins = tuple[tuple[float, float, float], ...]


def numbers(name: str, value: Any, unit: str | None = None) -> NDArray[Any]:
    """`value` as a real array, in `unit` if it has one of its own. A missing element is NaN.

    Integers stay exact: beside a NaN they become long doubles, which hold 64 bits.
    """
    try:
        array, missing, *_ = values = values_of(value)
        factor = values.factor_to(unit or "")
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if factor not in (None, 1.0):
        array = array.astype(np.longdouble) * factor
    return array if missing is None else np.where(missing, np.nan, array.astype(np.longdouble))


def floats(name: str, value: ArrayLike, unit: str | None = None) -> Floats:
    return np.require(numbers(name, value, unit), np.float64, "A")


def hit_arrays(positions_m: ArrayLike, times_ns: ArrayLike) -> tuple[Floats, NDArray[Any]]:
    positions, times = floats("positions_m", positions_m, "m"), numbers("times_ns", times_ns, "ns")
    if positions.shape == (0,):
        positions = positions.reshape(0, 3)
    if positions.ndim != 2 or positions.shape[1] != 3:
        raise ValueError(f"positions_m must have shape (n, 3), not {positions.shape}")
    if times.shape != positions.shape[:1]:
        raise ValueError(
            f"times_ns must have shape ({len(positions)},), a time for each row of positions_m, "
            f"not {times.shape}"
        )
    return positions, times


def event_offsets(offsets: ArrayLike, hit_count: int) -> Integers:
    given = numbers("offsets", offsets)
    if given.ndim != 1 or not len(given):
        raise ValueError(f"offsets must have shape (events + 1,), not {given.shape}")
    if given.dtype.kind == "f" and not np.array_equal(given, np.floor(given)):
        raise ValueError("offsets must be whole numbers")
    if given[0] < 0 or given[-1] > hit_count or (given[1:] < given[:-1]).any():
        raise ValueError(f"offsets must never decrease, and lie from 0 to the {hit_count} hits")
    return np.require(given, np.int64, ["C", "A"])


def spread(per_event: NDArray[Any], offsets: Integers, hit_count: int) -> NDArray[Any]:
    """Repeat each event's value for its hits. Rows outside every event get zero."""
    return np.pad(np.repeat(per_event, np.diff(offsets)), (offsets[0], hit_count - offsets[-1]))


def relative_times(times: NDArray[Any], offsets: Integers) -> Floats:
    """As float64. Types that are more precise first lose each event's epoch, in their own type."""
    if (times.dtype.kind == "f" and times.itemsize <= 8) or not len(times):
        return np.require(times, np.float64, "A")
    starts = np.minimum(offsets[:-1], len(times) - 1)
    if times.dtype.kind == "f":
        epochs = np.nan_to_num(np.fmin.reduceat(np.r_[times[: offsets[-1]], np.nan], offsets[:-1]))
        return np.asarray(times - spread(epochs, offsets, len(times)), np.float64)
    wide = times.astype(np.uint64 if times.dtype.kind == "u" else np.int64, copy=False)
    epochs = spread(wide[starts], offsets, len(times))
    # Through the unsigned distance, which cannot overflow.
    distance = (np.maximum(wide, epochs) - np.minimum(wide, epochs)).view(np.uint64)
    return np.asarray(np.where(wide < epochs, -1.0, 1.0) * distance, np.float64)


def per_hit(
    name: str, value: ArrayLike, hit_count: int, low: float, high: float, unit: str | None = None
) -> Floats:
    array = floats(name, value, unit)
    if array.shape not in ((), (hit_count,)):
        raise ValueError(f"{name} must be one number or shape ({hit_count},), not {array.shape}")
    if array.size and not low <= array.min() <= array.max() <= high:
        raise ValueError(f"{name} must be finite, and from {low:g} to {high:g}")
    return array


def sigmas(sigma_ns: ArrayLike, hit_count: int) -> Floats:
    checked = per_hit("sigma_ns", sigma_ns, hit_count, MIN_SIGMA_NS, MAX_SIGMA_NS, "ns")
    return np.broadcast_to(checked, hit_count)


def indices(refractive_index: ArrayLike, hit_count: int) -> Floats:
    return per_hit("refractive_index", refractive_index, hit_count, 0.5, 10.0)


def rule(
    allow_upgoing: bool, floor_zenith_deg: Any, floor_across_deg: Any
) -> tuple[bool, float, float]:
    zenith = float(floats("floor_zenith_deg", floor_zenith_deg, "deg"))
    return bool(allow_upgoing), zenith, float(floats("floor_across_deg", floor_across_deg, "deg"))


def model_bins(sigma_model: ArrayLike) -> ModelBins:
    bins = floats("sigma_model", sigma_model)
    if not bins.size:
        return ()
    if bins.ndim != 2 or bins.shape[1] != 3 or len(bins) > MAX_MODEL_BINS:
        raise ValueError(
            f"sigma_model must be at most {MAX_MODEL_BINS} rows of (from zenith, to zenith, ns), "
            f"not shape {bins.shape}"
        )
    rows = tuple((a, b, c) for a, b, c in bins.tolist())
    check_model_bins(rows)
    return rows


@functools.lru_cache(maxsize=64)
def options(
    method: str,
    refractive_index: float,
    allow_upgoing: bool,
    floor_zenith_deg: float,
    floor_across_deg: float,
    sigma_model: ModelBins,
) -> Records[FitOptions]:
    if method not in ("mle", "projection"):
        raise ValueError(f'method must be "mle" or "projection", not {method!r}')
    if not (0 <= floor_zenith_deg < math.inf and 0 <= floor_across_deg < math.inf):
        raise ValueError("floor_zenith_deg and floor_across_deg must be finite and not negative")
    return new_options(
        method, refractive_index, allow_upgoing, floor_zenith_deg, floor_across_deg, sigma_model
    )
