"""Radio carriers in a trace: narrow lines in its spectrum, which are fitted and taken off as sines.

A notch would take a bite out of the pulse's spectrum too. A sine that is fitted beside the pulse
does not. The arrays are by trace, arm and sample.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from wavetag_kernels.aliases import Floats, Integers, Singles
from wavetag_kernels.native.compiler import inline, kernel, unsigned
from wavetag_kernels.records import Record, Records

MOST_LINES = 64  # of one trace, in one round
NOTED_LINES = 4  # of those, for the user to see
# A line has this many times the median power of the bins around it. Noise does so in one bin of ten
# million. In 512 samples that is a carrier of half the noise's rms.
_LINE_POWER, _AROUND = 36.0, 32
_LOW_BINS = 6  # of those must be that low on each side
_BLOCK = 8  # bins, of which only the highest is tried. A second line there waits for the next round
_PULSE_SAMPLES = 24  # to each side of the largest sample, which the second fit leaves out
_FOLDED = 8


class Lines(Record):
    """Of one trace."""

    count: int
    arm: Annotated[Integers, MOST_LINES]
    cycles: Annotated[Floats, MOST_LINES]  # in the whole trace
    power: Annotated[Floats, MOST_LINES]  # until the strongest are noted
    strongest: Annotated[Floats, NOTED_LINES]  # their cycles, or NaN


@inline
def _between_bins(spectrum: NDArray[Any], k: int) -> float:
    """Jacobsen's estimate:  δ = Re[(X₋ − X₊) / (2 X − X₋ − X₊)]."""
    below, above = spectrum[k - 1], spectrum[min(k + 1, len(spectrum) - 1)]
    top, bottom = below - above, 2.0 * spectrum[k] - below - above
    shift = (top.real * bottom.real + top.imag * bottom.imag) / (bottom.real**2 + bottom.imag**2)
    return float(shift) if abs(shift) < 0.7 else 0.0


@inline
def _stands_alone(power: Singles, k: int, limit: float) -> bool:
    """It falls to the limit on both sides, as the edge of a filter's band does not."""
    below = above = 0
    for i in range(1, _AROUND // 2):
        below += k - i < 1 or power[k - i] < limit
        above += k + i >= len(power) or power[k + i] < limit
    is_top = power[k] >= max(power[k - 1] * (k > 1), power[k + 1] * (k + 2 < len(power)))
    return bool(is_top and min(below, above) >= _LOW_BINS)


@inline
def _note_strongest(lines: Lines) -> None:
    """A line that is in several arms counts once."""
    for place in range(NOTED_LINES):
        cycles, most = math.nan, 0.0
        for line in range(lines.count):
            if lines.power[line] > most:
                cycles, most = lines.cycles[line], lines.power[line]
        lines.strongest[place] = cycles
        for line in range(lines.count):
            if abs(lines.cycles[line] - cycles) < 1.0:
                lines.power[line] = 0.0


def find_lines(spectra: NDArray[Any], power: Singles, found: Records[Lines]) -> None:
    """These `spectra` are by arm and then by trace. `power` is room for one."""
    bins = spectra.shape[2]
    for trace in range(len(found)):
        lines = found[trace]
        lines.count = 0
        for arm in range(len(spectra)):
            spectrum = spectra[arm, trace]
            for k in range(bins):
                power[k] = spectrum[k].real ** 2 + spectrum[k].imag ** 2
            for first in range(1, bins - 1, _BLOCK):
                top, lower = power[unsigned(first)], np.int32(0)
                for i in range(1, _BLOCK):
                    other = power[unsigned(min(first + i, bins - 2))]
                    top = other if other > top else top
                start = min(max(first + (_BLOCK - _AROUND) // 2, 0), bins - _AROUND)
                limit = top * np.float32(1.0 / _LINE_POWER)
                around = power[start : start + _AROUND]
                for i in range(len(around)):  # a fixed length would be unrolled, and not vectorised
                    lower = np.int32(lower + (around[i] < limit))
                if 2 * lower > _AROUND and lines.count < MOST_LINES:
                    k = first
                    while power[k] < top:
                        k += 1
                    if _stands_alone(power, k, limit):
                        lines.arm[lines.count] = arm
                        lines.cycles[lines.count] = k + _between_bins(spectrum, k)
                        lines.power[lines.count] = top
                        lines.count += 1
        _note_strongest(lines)


@inline
def _fill_wave(cosines: Singles, sines: Singles, step: float) -> None:
    """About the trace's middle. Each pass turns the part that is done into as much again."""
    n, done = len(cosines), 1
    cosines[0], sines[0] = math.cos(0.5 * (1 - n) * step), math.sin(0.5 * (1 - n) * step)
    turn = complex(math.cos(step), math.sin(step))
    while done < n:
        c, s = np.float32(turn.real), np.float32(turn.imag)
        new_cosines, new_sines = cosines[done:], sines[done:]
        for i in range(min(done, n - done)):
            new_cosines[i] = c * cosines[i] - s * sines[i]
            new_sines[i] = s * cosines[i] + c * sines[i]
        done, turn = 2 * done, turn * turn


@inline
def _sum_of(values: Singles) -> float:
    """It spoils them. Folded in halves, they are added many at a time."""
    n = len(values)
    while n > _FOLDED:
        front, back = values[: n // 2], values[n - n // 2 : n]
        for i in range(len(front)):
            front[i] += back[i]
        n -= n // 2
    total = 0.0
    for i in range(n):
        total += values[i]
    return total


@inline
def _projections(samples: Singles, wave: Singles, room: Singles) -> tuple[float, float]:
    """Σ x w and Σ x w t, with t from the middle."""
    n, size = len(samples), len(samples) // 2
    levels, slopes = room[2, :size], room[3, :size]
    late_samples, late_wave = samples[size:], wave[size:]
    middle, half = np.float32(0.5 * (n - 1)), np.float32(size)
    for i in range(size):  # both halves at once, so that less is left to add up
        early, late = samples[i] * wave[i], late_samples[i] * late_wave[i]
        levels[i] = early + late
        slopes[i] = (early + late) * (np.float32(np.int32(i)) - middle) + late * half
    odd_one = samples[n - 1] * wave[n - 1] * (n % 2)
    return _sum_of(levels) + odd_one, _sum_of(slopes) + odd_one * middle


@inline
def _fit_wave(
    samples: Singles, wave: Singles, norm: float, start: int, stop: int, room: Singles
) -> tuple[Any, Any]:
    """The a and b of  (a + b t) w(t).  `norm` is Σ w² over all the samples."""
    n = len(samples)
    level, slope = _projections(samples, wave, room)
    moment = n**3 / 24.0
    for i in range(start, stop):
        t, w = i - 0.5 * (n - 1), float(wave[unsigned(i)])
        product = samples[unsigned(i)] * w
        level, slope = level - product, slope - product * t
        norm, moment = norm - w * w, moment - (w * t) ** 2
    return np.float32(level / max(norm, 0.1 * n)), np.float32(slope / max(moment, n**3 / 48.0))


@kernel
def _take_off(samples: Singles, cycles: float, start: int, stop: int, room: Singles) -> None:
    """Fit  (a + b t) cos ωt + (c + d t) sin ωt  without the samples from `start` to `stop`. The
    terms in t take up the error of ω, and a slow fading."""
    n, step = len(samples), 2.0 * math.pi * cycles / len(samples)
    cosines, sines, middle = room[0], room[1], np.float32(0.5 * (n - 1))
    _fill_wave(cosines, sines, step)
    overlap = math.sin(n * step) / math.sin(step) if abs(math.sin(step)) > 1e-9 else n
    a, b = _fit_wave(samples, cosines, 0.5 * (n + overlap), start, stop, room)
    c, d = _fit_wave(samples, sines, 0.5 * (n - overlap), start, stop, room)
    for i in range(n):
        t = np.float32(np.int32(i)) - middle
        samples[i] -= (a + b * t) * cosines[i] + (c + d * t) * sines[i]


@inline
def _loudest(arms: Singles, edge: int, squares: Singles) -> int:
    n, largest, at = len(squares), np.float32(0.0), 0
    for i in range(n):
        squares[i] = 0.0
    for arm in range(len(arms)):
        own = arms[arm]
        for i in range(n):
            squares[i] += own[i] * own[i]
    for i in range(edge, n - edge):
        if squares[unsigned(i)] > largest:
            largest, at = squares[unsigned(i)], i
    return at


def remove_lines(samples: Singles, found: Records[Lines], room: Singles) -> None:
    """`room` has four rows as long as a trace. A first fit uncovers the pulse, and has taken a
    little of it. A second one beside the pulse gives that back."""
    reach = min(_PULSE_SAMPLES, samples.shape[2] // 16)
    for trace in range(len(samples)):
        lines, arms, start, stop = found[trace], samples[trace], 0, 0
        for is_second in range(2):
            if is_second:
                at = _loudest(arms, reach, room[0])
                start, stop = max(at - reach, 0), at + reach
            for line in range(lines.count):
                _take_off(arms[lines.arm[line]], lines.cycles[line], start, stop, room)
