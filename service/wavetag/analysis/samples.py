"""Showers of known direction, from files or from the simulator, and how far a fit misses them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.arrays.fitting import reconstruct_batch
from wavetag.arrays.results import Fits
from wavetag.errors import InputError, Notes
from wavetag.readers.opening import open_source
from wavetag.readers.source import Reading
from wavetag.simulation import physics
from wavetag.simulation.dirt import CLEAN, Dirt
from wavetag.simulation.showers import ShowerModel, unit_vectors
from wavetag.site.layout import Layout
from wavetag.site.settings import Config, FitSettings
from wavetag.tables.layouts import layout_of
from wavetag.tables.truth import read_truth
from wavetag_kernels.aliases import Floats, Integers

LEVELS = (0.68, 0.95, 0.995)
PAPER_ZENITHS_DEG = (74.76, 81.26, 84.95, 87.08)
_MAX_MEDIAN_ERROR_DEG = 5.0
_GROSS_PULL = 4.0
_RARELY_SEEN = 0.01


@dataclass(frozen=True)
class Sample:
    """Event i is rows `offsets[i]:offsets[i + 1]`."""

    name: str
    position_m: Floats
    time_ns: Floats
    sigma_ns: Floats  # NaN where the configuration's applies
    offsets: Integers
    truth_deg: Floats  # zenith and azimuth
    source_m: Floats | None = None  # the point of emission, known only in the built-in simulation
    amplitude: Floats | None = None  # over each antenna's gain
    altitude_m: float | None = None  # of the origin, if the file tells it
    energy_eev: Floats | None = None  # the true electromagnetic energy
    amplitude_unit: str | None = None  # if the file tells it
    true_sizes: Integers | None = None  # of the showers, if their events have been made dirty

    @classmethod
    def of(
        cls, name: str, events: list[tuple[Floats, Floats, Floats]], truth_deg: Floats
    ) -> "Sample":
        position_m, time_ns, sigma_ns = (np.concatenate(part) for part in zip(*events, strict=True))
        offsets = np.cumsum([0, *(len(times) for _, times, _ in events)])
        return cls(name, position_m, time_ns, sigma_ns, offsets, truth_deg)

    def __len__(self) -> int:
        return len(self.truth_deg)

    @property
    def amplitudes(self) -> Floats:
        return np.full(len(self.time_ns), np.nan) if self.amplitude is None else self.amplitude

    @property
    def sizes(self) -> Integers:
        return np.diff(self.offsets) if self.true_sizes is None else self.true_sizes

    def with_dirt(self, dirt: Dirt, layout: Layout, seed: int) -> "Sample":
        """Random hits fall on the working antennas of `layout`. The amplitudes are left out."""
        if dirt == CLEAN:
            return self
        rng, events, working = np.random.default_rng(seed), [], ~layout.masked
        for event in range(len(self)):
            rows = self.rows(event)
            # The shower's own hits come after the layout's antennas, at their own positions.
            position_m = np.concatenate([layout.position_m[working], self.position_m[rows]])
            sigma_ns = np.concatenate([layout.sigma_ns[working], self.sigma_ns[rows]])
            own = np.arange(working.sum(), len(position_m))
            hits = dirt.added_to(rng, int(working.sum()), own, self.time_ns[rows])
            events.append((position_m[hits.rows], hits.time_ns, sigma_ns[hits.rows]))
        dirty = Sample.of(self.name, events, self.truth_deg)
        return replace(dirty, altitude_m=self.altitude_m, true_sizes=self.sizes)

    def layout(self) -> Layout:
        """Of the antennas that the showers light."""
        lit = np.isfinite(self.position_m).all(axis=1)
        position_m, sigma_ns = self.position_m[lit], self.sigma_ns[lit]
        rows = np.unique(position_m.round(), axis=0, return_index=True)[1]
        return Layout.of(np.arange(len(rows)), position_m[rows], sigma_ns[rows])

    def rows(self, event: int) -> slice:
        return slice(self.offsets[event], self.offsets[event + 1])

    def errors_ns(self, settings: FitSettings) -> Floats:
        return np.nan_to_num(self.sigma_ns, nan=settings.sigma_ns)

    def fit(self, settings: FitSettings, **changes: Any) -> Fits:
        arguments = {**settings.arguments(), "sigma_ns": self.errors_ns(settings), **changes}
        return reconstruct_batch(self.position_m, self.time_ns, self.offsets, **arguments)

    def select(self, keep: NDArray[np.bool_]) -> "Sample":
        sizes = np.diff(self.offsets)
        rows = np.repeat(keep, sizes)
        return replace(
            self,
            position_m=self.position_m[rows],
            time_ns=self.time_ns[rows],
            sigma_ns=self.sigma_ns[rows],
            amplitude=None if self.amplitude is None else self.amplitude[rows],
            offsets=np.cumsum([0, *sizes[keep]]),
            truth_deg=self.truth_deg[keep],
            source_m=None if self.source_m is None else self.source_m[keep],
            energy_eev=None if self.energy_eev is None else self.energy_eev[keep],
            true_sizes=None if self.true_sizes is None else self.true_sizes[keep],
        )


def angular_error_deg(zenith_deg: Floats, azimuth_deg: Floats, truth_deg: Floats) -> Floats:
    chord = np.linalg.norm(
        unit_vectors(zenith_deg, azimuth_deg) - unit_vectors(*truth_deg.T), axis=1
    )
    error: Floats = np.degrees(2.0 * np.arcsin(np.minimum(chord / 2.0, 1.0)))
    return error


def wrapped_deg(difference_deg: Floats) -> Floats:
    return (difference_deg + 180.0) % 360.0 - 180.0


def pulls(fits: Fits | Mapping[str, Floats], truth_deg: Floats) -> tuple[Floats, Floats]:
    """The truth's squared distance in units of the error ellipse, and the log of the ellipse's
    squared area. In the tangent plane, so that it also holds near the zenith."""
    zenith, azimuth, true = fits["zenith_deg"], fits["azimuth_deg"], unit_vectors(*truth_deg.T)
    along = np.degrees(np.sum(true * unit_vectors(zenith + 90.0, azimuth), axis=1))
    across = np.degrees(np.sum(true * unit_vectors(0 * zenith + 90.0, azimuth + 90.0), axis=1))
    sigma_across = fits["sigma_azimuth_deg"] * np.sin(np.radians(zenith))
    u, v, rho = along / fits["sigma_zenith_deg"], across / sigma_across, fits["correlation"]
    with np.errstate(divide="ignore", invalid="ignore"):
        squared = (u * u - 2 * rho * u * v + v * v) / (1 - rho * rho)
        return squared, np.log((fits["sigma_zenith_deg"] * sigma_across) ** 2 * (1 - rho * rho))


def ellipse_losses(fits: Fits | Mapping[str, Floats], truth_deg: Floats) -> Floats:
    """Each event's −2 log likelihood. Beyond four errors it is linear, so no stray rules a fit."""
    squared, log_area = pulls(fits, truth_deg)
    tamed = 2 * _GROSS_PULL * np.sqrt(squared) - _GROSS_PULL**2
    losses: Floats = np.where(squared < _GROSS_PULL**2, squared, tamed) + log_area
    return losses


def contour(level: float) -> float:
    """The squared pull inside which a two-dimensional Gaussian has this share of its mass."""
    return -2.0 * math.log(1.0 - level)


def coverage(squared_pulls: Floats) -> list[float]:
    return [float(np.mean(squared_pulls <= contour(level))) for level in LEVELS]


def zenith_groups(zenith_deg: Floats, count: int = 4) -> list[tuple[str, NDArray[np.bool_]]]:
    """Of about equal size; or one for each angle, if a simulation has only a few."""
    values = np.unique(zenith_deg)
    if len(values) <= count + 1:
        return [(f"{value:.1f}°", zenith_deg == value) for value in values]
    edges = np.quantile(zenith_deg, np.linspace(0, 1, count + 1))
    index = np.searchsorted(edges[1:-1], zenith_deg, "right")
    return [(f"{edges[i]:.0f}° to {edges[i + 1]:.0f}°", index == i) for i in np.unique(index)]


def size_groups(
    sizes: Integers, edges: Sequence[float], unit: str
) -> list[tuple[str, NDArray[np.bool_]]]:
    return [
        (
            f"{low} to {high - 1} {unit}" if high < np.inf else f"{low}+ {unit}",
            (sizes >= low) & (sizes < high),
        )
        for low, high in itertools.pairwise(edges)
    ]


def read_sample(
    table: Path, truth: Path | None, config: Config, how: Reading, note: Notes
) -> Sample:
    """Refuses a truth that cannot belong to the table, and leaves out events with no direction."""
    with open_source(table, replace(how, is_whole=True), note) as source:
        block = source.whole_block("a study of showers of known direction")
    energy_eev = None
    if truth:
        rows = read_truth(truth, block.event.tolist(), note, source.event_names)
        truth_deg, energy_eev = rows[:, :2], rows[:, 2] if rows.shape[1] > 2 else None
    elif len(source.truth_deg) == len(block) and np.isfinite(source.truth_deg).any():
        known = np.flatnonzero(np.isfinite(source.truth_deg).all(axis=1))
        block, truth_deg = block[known], np.array(source.truth_deg)[known]
    else:
        raise InputError(f"{table} holds no true directions; give --truth")
    hits = block.hits
    sigma_ns = np.full(len(hits), np.nan) if hits.sigma_ns is None else hits.sigma_ns
    sigma_ns = np.where(sigma_ns > 0, sigma_ns, np.nan)
    position_m = np.asarray(hits.position_m)
    sample = Sample(table.name, position_m, block.relative_ns(), sigma_ns, block.offsets, truth_deg)
    origin, amplitude = source.origin or (source.layout and source.layout.origin), hits.amplitude
    sample = replace(sample, amplitude=amplitude, altitude_m=origin.altitude_m if origin else None)
    sample = replace(sample, energy_eev=energy_eev, amplitude_unit=source.amplitude_unit)
    fits = sample.fit(config.fit)
    fitted = fits["status"] == "ok"
    if not fitted.any():
        raise InputError(f"no event in {table} has a direction")
    if not fitted.all():
        note(f"leaving out {np.sum(~fitted)} events that have no direction")
    errors = angular_error_deg(fits["zenith_deg"], fits["azimuth_deg"], sample.truth_deg)[fitted]
    if np.median(errors) > _MAX_MEDIAN_ERROR_DEG:
        raise InputError(
            f"the fits are typically {np.median(errors):.0f}° from {truth or 'the truth'}. Check "
            "--frame and "
            "--time-unit, and that the angles are in degrees and say where the shower comes "
            "from, from north toward west"
        )
    return sample.select(fitted)


def simulate_sample(
    config: Config,
    count: int,
    seed: int,
    note: Notes,
    zeniths_deg: Sequence[float | None] = PAPER_ZENITHS_DEG,
) -> Sample:
    """Spherical fronts from the shower's maximum. A zenith of None is any that the array sees."""
    layout = layout_of(config, note)
    working = ~layout.masked
    position_m, sigma_ns = layout.position_m[working], layout.sigma_ns[working]
    if len(position_m) < physics.MIN_ANTENNAS:
        raise InputError(f"the layout has only {len(position_m)} antennas that are not masked")
    rng = np.random.default_rng(seed)
    model, events, truths, sources, amplitudes = ShowerModel(layout, config), [], [], [], []
    streams = [model.seen(rng, zenith_deg) for zenith_deg in zeniths_deg]
    for axis, source_m, hits in map(next, itertools.islice(itertools.cycle(streams), count)):
        truths.append(np.round(physics.angles_deg(axis), 9))
        errors_ns = np.nan_to_num(sigma_ns[hits.row], nan=config.fit.sigma_ns)
        events.append(
            (position_m[hits.row], rng.normal(hits.time_ns, errors_ns), sigma_ns[hits.row])
        )
        sources.append(source_m)
        amplitudes.append(hits.amplitude * model.units_per_uv_m)
    sample = replace(
        Sample.of("built-in simulation", events, np.array(truths)),
        altitude_m=layout.origin.altitude_m if layout.origin else None,
        source_m=np.array(sources),
        amplitude=np.concatenate(amplitudes),
    )
    return sample.select(sample.fit(config.fit)["status"] == "ok")


def paper_zeniths(seen: Sample) -> list[float]:
    """Those of the paper's angles at which this array sees showers often enough to study them."""
    steepest_deg = np.quantile(seen.truth_deg[:, 0], _RARELY_SEEN)
    return [z for z in PAPER_ZENITHS_DEG if z > steepest_deg] or [PAPER_ZENITHS_DEG[-1]]
