"""What the library says of input that it can fit, but that may not mean what it seems to."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import warn
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.plane.arrays import EPOCH_NS, INSTANT_NS
from wavetag_kernels.selection import plausibility, rounding

_SAMPLED_ROWS = 256


@functools.cache
def _rounding_ns() -> Callable[..., float]:
    return entry(rounding.rounding_ns, rounding.Time.array())


def of_offsets(offsets: Integers, sizes: Integers, hit_count: int) -> None:
    if (outside := int(offsets[0] + hit_count - offsets[-1])) or not sizes.all():
        faults = [f"leave out {outside} of the {hit_count} hits"] * bool(outside)
        faults += [f"make {np.sum(sizes == 0)} empty events"] * (not sizes.all())
        warn(
            f"offsets {' and '.join(faults)}. They are where each event starts, and then the end: "
            "np.r_[0, np.cumsum(counts)]"
        )


def of_hits(position_m: Floats, times_ns: NDArray[Any], offsets: Integers) -> float:
    """Judged by the first events, since a unit holds for all. Returns the times' rounding."""
    first = slice(offsets[0], min(offsets[-1], offsets[0] + _SAMPLED_ROWS))
    good = np.isfinite(times_ns[first]) & np.isfinite(position_m[first]).all(axis=1)
    times_ns, position_m = times_ns[first][good], position_m[first][good]
    if len(times_ns) < 3:
        return 0.0
    size = max(
        int(good[: offsets[offsets.searchsorted(first.start, "right")] - first.start].sum()), 1
    )
    one_ns, one_m = times_ns[:size], position_m[:size]
    span_ns = float(one_ns.max()) - float(one_ns.min())
    if plausibility.is_geocentric(*position_m[0]):
        warn(
            "positions_m seem geocentric, so the angles are not a zenith and an azimuth; see "
            "read_layout"
        )
    elif 1e-8 < span_ns < INSTANT_NS and np.ptp(one_m) > 10.0:
        warn("times_ns span a tiny part of a nanosecond, which gives the zenith. Are they seconds?")
    least_ns = 0.0 if times_ns.dtype == np.float32 else EPOCH_NS
    if not least_ns < np.abs(times_ns.astype(float)).max() < 2.0**63:
        return 0.0
    hits = rounding.Time.array(len(times_ns))
    hits["whole_ns"], hits["rest_ns"] = times_ns // 1, times_ns % 1
    return _rounding_ns()(hits)


def widened(sigma_ns: Floats, step_ns: float) -> Floats:
    """Timing errors that include a rounding of the times, with a warning if that changes them."""
    if not step_ns or not (coarse := step_ns**2 / 12.0 > sigma_ns**2).any():
        return sigma_ns
    warn(
        f"times_ns are rounded to {step_ns:.0f} ns, which the errors now include. Give epoch "
        "times as integers"
    )
    return np.where(coarse, np.sqrt(sigma_ns**2 + step_ns**2 / 12.0), sigma_ns)
