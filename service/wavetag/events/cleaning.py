"""From traces as they were recorded to the arms' own signals. The arrays are by trace, channel and
sample.

    baseline -> the arms' channels -> spikes at the edges -> carriers -> dead arms
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag_kernels import carriers
from wavetag_kernels.aliases import Floats, Integers, Singles
from wavetag_kernels.native.compiler import entry

ARMS = 3
SHORTEST = 64  # samples. A shorter trace is taken as it is
EDGE = 6  # samples, within which a pulse cannot be told from a spike
_BLOCKS = 8  # of a trace. Their median is what a pulse does not move
_PULSE_SIGMAS, _CALM_SIGMAS = 6.0, 4.0
# A channel that has no antenna has only the digitiser's own noise, which is under this share of the
# sky's. In GRAND's units it is about a sixth.
_DEAD_SHARE = 0.3
_PULSED_SHARE = 0.25  # of the traces, in which the first channel must show a pulse to be an arm
_ROUNDS = 8  # since a strong line hides weak ones beside it

Mask = NDArray[np.bool_]


class Cleaned(NamedTuple):
    samples: Singles  # of the arms. A dead one is all zeros
    spectra: Any
    channels: Integers  # of the arms
    noise: Singles  # the rms of each
    is_dead: Mask
    has_spike: Mask
    line_cycles: Floats  # of each trace's strongest lines, in the whole trace; or NaN


def spectra_of(samples: Singles) -> Any:
    return np.fft.rfft(samples, norm="ortho")  # with no norm, NumPy works in double precision


def _blocks(samples: Singles) -> Singles:
    size = samples.shape[2] // _BLOCKS
    return samples[..., : size * _BLOCKS].reshape(*samples.shape[:2], _BLOCKS, size)


def _median_of_blocks(sums: Singles, samples: Singles) -> Singles:
    middle = np.sort(sums)[..., _BLOCKS // 2 - 1 : _BLOCKS // 2 + 1]
    return np.asarray((middle[..., 0] + middle[..., 1]) / (2 * (samples.shape[2] // _BLOCKS)))


def _take_off_baseline(samples: Singles) -> None:
    baseline = _median_of_blocks(np.einsum("ijkl->ijk", _blocks(samples)), samples)
    samples -= baseline[..., None]


def _noise(samples: Singles) -> Singles:
    blocks = _blocks(samples)
    return np.sqrt(_median_of_blocks(np.einsum("ijkl,ijkl->ijk", blocks, blocks), samples))


def _has_pulse(samples: Singles, noise: Singles) -> Mask:
    return np.asarray(np.abs(samples[..., EDGE:-EDGE]).max(axis=-1) > _PULSE_SIGMAS * noise)


def _arms_among(samples: Singles, noise: Singles) -> Integers:
    """The last three, unless the first of four is plainly an arm and another is not. Then that one
    is far quieter than all the rest, or the first has pulses where it has none."""
    count, channels = noise.shape
    spare = np.zeros(count, int)
    if channels != ARMS + 1:
        return np.broadcast_to(np.arange(channels)[-ARMS:], (count, min(channels, ARMS)))
    ordered = np.sort(noise)
    is_live = noise[:, 0] > _DEAD_SHARE * ordered[:, 2]
    if is_live.any():
        is_pulsed = _has_pulse(samples[:, 0], noise[:, 0]).mean() > _PULSED_SHARE
        is_quiet = is_live & (ordered[:, 0] < _DEAD_SHARE * ordered[:, 1])
        is_last = (noise.argmin(axis=1) == ARMS) & (ordered[:, 0] > 0)
        if is_pulsed and len(never := np.flatnonzero(~_has_pulse(samples, noise).any(axis=0))):
            spare[is_live] = never[-1]
        spare = np.where(is_quiet & (is_pulsed | is_last), noise.argmin(axis=1), spare)
    return np.asarray(np.arange(ARMS) + (np.arange(ARMS) >= spare[:, None]))


def _mend_edges(samples: Singles, noise: Singles) -> Mask:
    """A loud sample at an edge is no pulse if those further in are calm. Returns who had one."""
    has_spike, noise = np.zeros(len(samples), bool), noise[..., None]
    for end in (samples[..., : 2 * EDGE], samples[..., : -2 * EDGE - 1 : -1]):
        outer, inner = end[..., :EDGE], end[..., EDGE:]
        if (is_loud := (np.abs(outer) > _PULSE_SIGMAS * noise) & (noise > 0)).any():
            is_loud &= np.abs(inner).max(axis=-1, keepdims=True) < _CALM_SIGMAS * noise
            outer[is_loud] = 0.0
            has_spike |= is_loud.any(axis=(1, 2))
    return has_spike


def _lines_in(spectra: Any) -> Any:
    found, room = carriers.Lines.array(len(spectra)), np.empty(spectra.shape[2], np.float32)
    spectra = np.ascontiguousarray(spectra.swapaxes(0, 1))  # compiled code checks nothing
    entry(carriers.find_lines, spectra, room, found, nogil=True)(spectra, room, found)
    return found


def clean(recorded: Singles, are_chosen: bool) -> Cleaned:
    """It spoils `recorded`. Unless its channels `are_chosen`, the arms are found."""
    _take_off_baseline(recorded)
    count, noise = len(recorded), _noise(recorded)
    every, channels = np.arange(count)[:, None], np.arange(noise.shape[1])[None]
    channels = channels.repeat(count, axis=0) if are_chosen else _arms_among(recorded, noise)
    is_usual = (channels[:, 0] + channels.shape[1] == noise.shape[1]).all()  # which needs no copy
    samples = recorded[:, channels[0, 0] :] if is_usual else recorded[every, channels]
    noise = noise[every, channels]
    has_spike = _mend_edges(samples, noise)
    spectra = spectra_of(samples)
    rows, found = np.arange(count), _lines_in(spectra)
    line_cycles = found["strongest"]
    for _ in range(_ROUNDS):
        if not (has_lines := found["count"] > 0).all():
            rows, found = rows[has_lines], found[has_lines]
        if not len(rows):
            break
        own = np.ascontiguousarray(samples if len(rows) == count else samples[rows])
        room = np.empty((4, samples.shape[2]), np.float32)
        entry(carriers.remove_lines, own, found, room, nogil=True)(own, found, room)
        _take_off_baseline(own)
        noise[rows] = _noise(own)
        has_spike[rows] |= _mend_edges(own, noise[rows])
        own_spectra = spectra_of(own)
        if len(rows) == count:  # as usual with carriers, and then nothing need be copied back
            samples, spectra = own, own_spectra
        else:
            samples[rows], spectra[rows] = own, own_spectra
        found = _lines_in(own_spectra)

    # An arm with a pulse is alive, however quiet, as in a simulation without noise.
    is_dead = noise < _DEAD_SHARE * np.sort(noise)[:, [noise.shape[1] // 2]]
    is_dead |= (noise == 0) & (noise.max(axis=1, keepdims=True) > 0)
    if is_dead.any():
        is_dead[is_dead] = ~_has_pulse(samples[is_dead], noise[is_dead])
        samples[is_dead] = spectra[is_dead] = noise[is_dead] = 0.0
    return Cleaned(samples, spectra, channels, noise, is_dead, has_spike, line_cycles)
