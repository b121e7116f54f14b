"""From antennas' traces to their pulses: each envelope's peak, where one is visible.

Many traces are transformed at once, in single precision, straight from the file's bytes.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from wavetag.errors import InputError
from wavetag.events.cleaning import ARMS, EDGE, SHORTEST, Cleaned, clean, spectra_of
from wavetag_kernels.aliases import Bytes, Floats, Integers, Singles
from wavetag_kernels.carriers import NOTED_LINES
from wavetag_kernels.records import Record

_BATCH_SAMPLES = 1 << 19  # a batch and its spectrum then stay in the processor's last cache
_AT_ONCE = 4  # NumPy transforms this many traces in the time of one, and any left over one by one
_REUSED_BYTES = 16 << 20  # more than a batch needs, with the file's bytes that it comes from
_PULSE_NS = 100.0  # an arm's amplitude is taken within this time of the envelope's peak
# Carriers that beat with each other leave a rest in this share of a trace, at each end.
_UNSURE_SHARE = 0.05
_FULL_SCALE = 8191  # of GRAND's digitisers, which have 14 bits
# Any other limit shows as this many equal samples at the top of a pulse of so many times the noise.
_TIES, _TIED_SIGMAS = 3, 30.0


@dataclass(frozen=True)
class Picking:
    """`threshold` is an amplitude, or a multiple of the trace's median envelope such as "5x".
    Without `channels`, the arms are found. `watcher` is shown the traces of each batch."""

    times: Literal["peaks", "trigger"] = "peaks"
    recipe: Literal["vector", "grand"] = "vector"
    threshold: str | float = "5x"
    channels: Sequence[int] | None = None
    clean: bool = True
    watcher: "Callable[[NDArray[Any], Singles, Singles], None] | None" = field(
        default=None, repr=False
    )

    @property
    def cleans(self) -> bool:
        """GRAND's published numbers are of the traces as they were recorded."""
        return self.clean and self.recipe != "grand"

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
        which = "cleaned" if self.cleans else "raw"
        return f"times of the {self.recipe} envelope's {which} peaks, where those reach {cut}"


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
    snr: float  # the peak, over the rms of the arms' noise together
    pulse_width_ns: float  # the time for which the envelope is over half its peak
    clipped: bool
    # What the cleaning found
    has_spike: bool
    missing_arms: int  # a bit for each
    spare_channel: int  # of four, the one that is no arm
    lines_mhz: Annotated[Floats, NOTED_LINES]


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


def _hilbert(spectra: Any, count: int) -> Singles:
    """The imaginary part of the analytic signal: each frequency is turned by a quarter."""
    spectra *= np.complex64(-1j)  # `irfft` then drops the constant and the highest frequency
    turned: Any = np.fft.irfft(spectra, count, norm="ortho")
    return turned  # type: ignore[no-any-return]


def _summed_squares(samples: Singles) -> Singles:
    total: Singles = np.einsum("ijk,ijk->ik", samples, samples)
    return total


def squared_envelope(samples: Singles, recipe: str, spectra: Any = None) -> Singles:
    """Of samples by antenna and arm. GRAND's analysis takes the envelope of the field's length, and
    its library the length of the arms' envelopes."""
    squares = _summed_squares(samples)
    if spectra is None:
        spectra = spectra_of(np.sqrt(squares)[:, None] if recipe == "grand" else samples)
    squares += _summed_squares(_hilbert(spectra, samples.shape[2]))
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


def _between_samples(squares: Singles, rows: Integers, at: Integers) -> tuple[Floats, Floats]:
    """The top of the parabola through the envelope's three highest samples: where, and how high."""
    before, top, after = np.sqrt(squares[rows, at + np.array([[-1], [0], [1]])].astype(float))
    shift = np.clip(
        0.5 * (before - after) / np.minimum(before - 2 * top + after, -1e-30), -0.5, 0.5
    )
    return at + shift, top - 0.25 * (before - after) * shift


def _is_clipped(around: Singles, noise: Singles, in_counts: bool) -> NDArray[np.bool_]:
    """`around` is each arm as it was recorded, about the peak."""
    highest, lowest = around.max(axis=2), around.min(axis=2)
    clipped = in_counts & ((highest == _FULL_SCALE) | (lowest == -_FULL_SCALE - 1))
    is_high = highest - lowest > 2 * _TIED_SIGMAS * np.maximum(noise, in_counts)
    for extreme in (highest, lowest) if is_high.any() else ():
        ties = np.bitwise_count(np.packbits(around == extreme[..., None], axis=2)).sum(axis=2)
        clipped |= is_high & (ties >= _TIES)
    return np.asarray(np.any(clipped & (noise > 0), axis=1))


def _note_findings(cleaned: Cleaned, pulses: NDArray[Any], channels: int) -> None:
    pulses["has_spike"] = cleaned.has_spike
    pulses["missing_arms"] = cleaned.is_dead @ (1 << np.arange(cleaned.is_dead.shape[1]))
    pulses["spare_channel"] = (6 - cleaned.channels.sum(axis=1)) * (channels == ARMS + 1)
    duration_us = 1e-3 * cleaned.samples.shape[2] * pulses["period_ns"]
    pulses["lines_mhz"] = cleaned.line_cycles / duration_us[:, None]


def _measure(traces: Traces, count: int, pulses: NDArray[Any], picking: Picking) -> None:
    """Each pulse has the trace of the same row, with `count` samples in each channel."""
    recorded = traces.samples(traces.starts.T.copy(), count).swapaxes(0, 1)  # stored by channel
    period_ns, samples, cleaned = pulses["period_ns"][0], recorded, None
    shown = recorded.copy() if picking.watcher else recorded
    if picking.cleans and count >= SHORTEST:
        cleaned = clean(recorded, bool(picking.channels))
        _note_findings(cleaned, pulses, 0 if picking.channels else recorded.shape[1])
        samples = cleaned.samples
    elif not picking.channels:
        samples = recorded[:, -ARMS:]
    squares, edge = (
        squared_envelope(samples, picking.recipe, cleaned and cleaned.spectra),
        EDGE * bool(cleaned),
    )
    if cleaned:
        has_lines, margin = ~np.isnan(cleaned.line_cycles[:, 0]), int(_UNSURE_SHARE * count)
        squares[has_lines, :margin] = squares[has_lines, count - margin :] = 0.0
    at = squares[:, edge : count - edge].argmax(axis=1) + edge
    peak = squares[np.arange(len(at)), at]
    seen = np.flatnonzero(_is_visible(squares, peak, str(picking.threshold)))
    at, peak, width = at[seen], peak[seen], min(2 * round(_PULSE_NS / period_ns) + 1, count)
    first = np.clip(at - width // 2, 0, count - width)
    arms = np.ptp(sliding_window_view(samples, width, axis=2)[seen, :, first], axis=2)
    envelope = sliding_window_view(squares, width, axis=1)[seen, first]
    is_high = envelope > 0.25 * peak[:, None]
    sample, amplitude = _between_samples(squares, seen, at) if cleaned else (at, np.sqrt(peak))
    if cleaned:
        starts, noise = traces.starts[seen[:, None], cleaned.channels[seen]], cleaned.noise[seen]
        around = traces.samples(starts + traces.kind.itemsize * first[:, None], width)
        pulses["clipped"][seen] = clipped = _is_clipped(around, noise, traces.kind.kind == "i")
        # A clipped pulse has a flat and ragged top, so its time is the middle of that.
        weights = (envelope * is_high)[clipped]
        sample[clipped] = first[clipped] + weights @ np.arange(width) / weights.sum(axis=1)
        arms[cleaned.is_dead[seen] | clipped[:, None]] = np.nan
        with np.errstate(all="ignore"):  # a simulation may have no noise
            pulses["snr"][seen] = amplitude / np.linalg.norm(noise, axis=1)
    pulses["after_ns"][seen] = (sample - pulses["trigger_sample"][seen]) * period_ns
    pulses["amplitude"][seen] = amplitude
    pulses["pulse_width_ns"][seen] = is_high.sum(axis=1) * period_ns
    if samples.shape[1] == ARMS:
        pulses["arm_amplitudes"][seen] = arms
    if picking.watcher:
        picking.watcher(pulses, shown, samples)


def _chosen(traces: Traces, picking: Picking, source: str) -> list[int]:
    channels = traces.counts.shape[1]
    if picking.channels and not 0 <= min(picking.channels) <= max(picking.channels) < channels:
        raise InputError(f"{source}: its traces have the channels 0 to {channels - 1} only")
    return list(picking.channels or range(channels)[-ARMS - picking.cleans :])


@functools.cache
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
        if len(arms) > ARMS and not picking.channels and counts[alike[0], 0] != counts[alike[0], 1]:
            arms = arms[1:]  # a spare channel is often recorded only briefly
        count = int(counts[alike[0], arms].min())
        step = _AT_ONCE * max(_BATCH_SAMPLES // (_AT_ONCE * count * len(arms)), 1)
        for first in range(0, len(alike), step):
            rows = alike[first : first + step]
            own = pulses[rows]
            _measure(traces._replace(starts=starts[rows][:, arms]), count, own, picking)
            pulses[rows] = own


def new_pulses(count: int, picking: Picking) -> NDArray[Any]:
    """Without peaks. With trigger times, each is visible as it is."""
    pulses = np.asarray(Pulse.array(count))
    pulses["after_ns"] = 0.0 if picking.times == "trigger" else math.nan
    pulses["amplitude"] = pulses["arm_amplitudes"] = pulses["template_correlation"] = math.nan
    pulses["snr"] = pulses["pulse_width_ns"] = pulses["lines_mhz"] = math.nan
    return pulses
