"""From antennas' traces to their pulses: each envelope's peak, where one is visible.

Many traces are transformed at once, in single precision, straight from the file's bytes.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from wavetag.errors import InputError
from wavetag_kernels.aliases import Bytes, Floats, Integers, Singles
from wavetag_kernels.records import Record

_BATCH_SAMPLES = 1 << 19  # a batch and its spectrum then stay in the processor's last cache
_AT_ONCE = 4  # NumPy transforms this many traces in the time of one, and any left over one by one
_REUSED_BYTES = 8 << 20  # more than a batch needs, with the file's bytes that it comes from
_PULSE_NS = 100.0  # an arm's amplitude is taken within this time of the envelope's peak


@dataclass(frozen=True)
class Picking:
    """`threshold` is an amplitude, or a multiple of the trace's median envelope such as "5x".
    `channels` are by default the last three."""

    times: Literal["peaks", "trigger"] = "peaks"
    recipe: Literal["vector", "grand"] = "vector"
    threshold: str | float = "5x"
    channels: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.times not in ("peaks", "trigger") or self.recipe not in ("vector", "grand"):
            raise InputError("times must be peaks or trigger, and recipe vector or grand")
        if not re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?x?", str(self.threshold)):
            raise InputError(
                f"the threshold {self.threshold!r} must be an amplitude, or a multiple such as 5x"
            )

    def describe(self) -> str:
        if self.times == "trigger":
            return "trigger times"
        cut = str(self.threshold).replace("x", " times the median")
        return f"times of the {self.recipe} envelope's peaks, where those reach {cut}"


class Pulse(Record):
    """What one antenna recorded."""

    antenna: int
    trigger_ns: int
    periodic: bool
    period_ns: float  # of the samples
    trigger_sample: int
    position_m: Annotated[Floats, 3]  # in a simulation
    gps: Annotated[Floats, 3]  # latitude and longitude in degrees, and height; zeros for none
    after_ns: float  # from the trigger to the peak; NaN if no pulse is visible
    amplitude: float
    template_correlation: float  # with the best shower template, as the unit found it
    arm_amplitudes: Annotated[Floats, 3]  # each arm's maximum less its minimum


class Traces(NamedTuple):
    """Channel c of row i is `counts[i, c]` samples, from byte `starts[i, c]` of the data on."""

    data: Bytes
    kind: np.dtype[Any]
    starts: Integers
    counts: Integers
    unused_bits: int = 0  # at the top of each sample, which need not repeat its sign

    def samples(self, starts: Integers, count: int) -> Singles:
        raw = sliding_window_view(self.data, count * self.kind.itemsize)[starts].view(self.kind)
        if self.unused_bits:
            raw <<= self.unused_bits
            raw >>= self.unused_bits
        return raw.astype(np.float32)


def _hilbert(samples: Singles) -> Singles:
    """The imaginary part of the analytic signal: each frequency is turned by a quarter."""
    spectrum = np.fft.rfft(samples, norm="ortho")  # with no norm, NumPy works in double precision
    spectrum *= np.complex64(-1j)  # `irfft` then drops the constant and the highest frequency
    turned: Any = np.fft.irfft(spectrum, samples.shape[-1], norm="ortho")
    return turned  # type: ignore[no-any-return]


def _summed_squares(samples: Singles) -> Singles:
    total: Singles = np.einsum("ijk,ijk->ik", samples, samples)
    return total


def squared_envelope(samples: Singles, recipe: str) -> Singles:
    """Of samples by antenna and arm. GRAND's analysis takes the envelope of the field's length, and
    its library the length of the arms' envelopes."""
    squares = _summed_squares(samples)
    squares += _summed_squares(
        _hilbert(np.sqrt(squares)[:, None] if recipe == "grand" else samples)
    )
    return squares


def _is_visible(squares: Singles, peak: Singles, threshold: str) -> NDArray[np.bool_]:
    least = float(threshold.rstrip("x"))
    if "x" not in threshold or not least:
        visible: NDArray[np.bool_] = (np.sqrt(peak) >= least) & (
            (peak > 0) | ("x" not in threshold)
        )
        return visible
    # peak ≥ k × median if over half of the samples are under peak / k.
    # Counting them is faster than finding the median.
    are_under = np.packbits(squares <= (peak / least**2)[:, None], axis=1)
    excess = 2 * np.bitwise_count(are_under).sum(axis=1, dtype=int) - squares.shape[1]
    visible = excess > 0
    for row in np.flatnonzero(excess == 0):
        visible[row] = math.sqrt(peak[row]) >= least * np.median(np.sqrt(squares[row]))
    return np.asarray(visible & (peak > 0))


def _measure(samples: Singles, pulses: NDArray[Any], rows: Integers, picking: Picking) -> None:
    squares = squared_envelope(samples, picking.recipe)
    at = squares.argmax(axis=1)
    peak = squares[np.arange(len(at)), at]
    seen = np.flatnonzero(_is_visible(squares, peak, str(picking.threshold)))
    rows, at = rows[seen], at[seen]
    period_ns = pulses["period_ns"][rows]
    pulses["after_ns"][rows] = (at - pulses["trigger_sample"][rows]) * period_ns
    pulses["amplitude"][rows] = np.sqrt(peak[seen])
    if samples.shape[1] == 3 and len(seen):
        count = samples.shape[2]
        width = min(2 * round(_PULSE_NS / period_ns[0]) + 1, count)
        first = np.minimum(np.maximum(at - width // 2, 0), count - width)
        around = sliding_window_view(samples, width, axis=2)[seen, :, first]
        pulses["arm_amplitudes"][rows] = np.ptp(around, axis=2)


def _chosen(traces: Traces, picking: Picking, source: str) -> list[int]:
    channels = traces.counts.shape[1]
    if picking.channels and not 0 <= min(picking.channels) <= max(picking.channels) < channels:
        raise InputError(f"{source}: its traces have the channels 0 to {channels - 1} only")
    return list(picking.channels or range(channels)[-3:])


def _reuse_memory() -> None:
    """glibc would hand each batch's memory back to the system, and getting it again takes a third
    of the time. It keeps blocks that are smaller than one it has freed before: see mallopt(3)."""
    np.empty(_REUSED_BYTES, np.uint8)


def find_peaks(traces: Traces, pulses: NDArray[Any], picking: Picking, source: str) -> None:
    """Fill in the peak of each `Pulse`, which has the trace of the same row."""
    if not traces.counts.size:
        return
    _reuse_memory()
    chosen = _chosen(traces, picking, source)
    starts, counts = traces.starts[:, chosen], traces.counts[:, chosen]
    # Traces of one shape are taken together. There is nearly always just one shape.
    shapes = np.column_stack([counts, pulses["period_ns"]])
    waiting = np.flatnonzero(counts.any(axis=1) & ~pulses["periodic"])
    if len(unknown := waiting[~(pulses["period_ns"][waiting] > 0)]):
        antenna = pulses["antenna"][unknown[0]]
        raise InputError(f"{source}: no sampling period is known for antenna {antenna}")
    while len(waiting):
        is_alike = (shapes[waiting] == shapes[waiting[0]]).all(axis=1)
        alike, waiting = waiting[is_alike], waiting[~is_alike]
        arms = np.flatnonzero(counts[alike[0]])
        count = int(counts[alike[0], arms].min())
        step = _AT_ONCE * max(_BATCH_SAMPLES // (_AT_ONCE * count * len(arms)), 1)
        for first in range(0, len(alike), step):
            rows = alike[first : first + step]
            _measure(traces.samples(starts[rows][:, arms], count), pulses, rows, picking)


def new_pulses(count: int, picking: Picking) -> NDArray[Any]:
    """Without peaks. With trigger times, each is visible as it is."""
    pulses = np.asarray(Pulse.array(count))
    pulses["after_ns"] = 0.0 if picking.times == "trigger" else math.nan
    pulses["amplitude"] = pulses["arm_amplitudes"] = pulses["template_correlation"] = math.nan
    return pulses
