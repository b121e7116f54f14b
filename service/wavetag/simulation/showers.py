"""Showers of a given energy, direction and core, and the antennas that they trigger."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wavetag.errors import InputError
from wavetag.simulation.physics import CUT_OFF_M, MIN_ANTENNAS
from wavetag.site.altitude import layout_zero_m
from wavetag.site.energy import Energy, field_factor
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.atmosphere import distance_to_depth_m
from wavetag_kernels.geometry import C_M_PER_NS
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.pointing import signal
from wavetag_kernels.pointing.energy import EnergyModel
from wavetag_kernels.pointing.ring import KNOTS

ELECTROMAGNETIC_SHARE = 0.87  # of the primary's energy
USUAL_THRESHOLD_UV_M = 110.0  # that of GRAND's second data challenge
# The depth of the maximum in g/cm²: at 1 EeV, its growth with each decade, and its scatter.
_DEPTH, _ELONGATION, _DEPTH_SCATTER = 700.0, 55.0, 55.0
_SCATTER, _MOST_SIGMAS = 0.12, 3.5  # of each amplitude's logarithm
_TAIL = np.array([[3.5, 8.0], [-2.0, -4.0]])  # beyond the profile's last knot, and below its level
# An antenna's response falls toward the horizon, as tanh(elevation / this).
_RESPONSE_DEG = 5.0
_ZENITHS_DEG, _DEPTHS = np.linspace(0, 90, 361), np.linspace(200, 1300, 23)
_SIGNALS_AT_ONCE = 1 << 18
_MOST_GROWTH = 2.0  # of a cone beyond its core. Farther on, the signal has fallen with the distance
# For `seen`: the energies in EeV, and the cores' spread about an antenna, in spacings.
_SEEN_EEV, _CORE_SPREAD, HIGHEST_ZENITH_DEG = (0.1, 4.0), 1.0, 87.5
_TRIED_AT_ONCE, _MOST_BATCHES = 200, 100


class Primaries(NamedTuple):
    energy_eev: Floats
    toward: Floats  # where each comes from
    core_m: Floats
    depth_g_cm2: Floats


class Hits(NamedTuple):
    shower: Integers
    row: Integers  # in the model's antennas
    time_ns: Floats  # exact, and from the front's passing of the core
    amplitude: Floats  # in µV/m
    excess: Floats  # the signal over its antenna's threshold

    def take(self, which: Any) -> "Hits":
        return Hits(*(column[which] for column in self))


class Seen(NamedTuple):
    toward: Floats
    source_m: Floats
    hits: Hits


def unit_vectors(zenith_deg: Floats, azimuth_deg: Floats) -> Floats:
    zenith, azimuth = np.radians(zenith_deg), np.radians(azimuth_deg)
    flat = np.sin(zenith)
    return np.column_stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.cos(zenith)])


def draw_depths(rng: np.random.Generator, energy_eev: Floats) -> Floats:
    return rng.normal(_DEPTH + _ELONGATION * np.log10(energy_eev), _DEPTH_SCATTER)


def thresholds_of(layout: Layout, config: Config) -> Floats:
    """In µV/m, or NaN for an antenna that has none."""
    own = np.full(len(layout), np.nan) if layout.threshold_uv_m is None else layout.threshold_uv_m
    return np.where(np.isnan(own), config.array.threshold_uv_m or np.nan, own)


@functools.lru_cache(maxsize=8)
def _log_distances(ground_m: float) -> Floats:
    rise = np.cos(np.radians(_ZENITHS_DEG))
    distances_m = np.column_stack([distance_to_depth_m(rise, ground_m, x) for x in _DEPTHS])
    return np.log(np.maximum(distances_m, CUT_OFF_M / np.maximum(rise, 0.1)[:, None]))


def _place_in(grid: Floats, values: Floats) -> tuple[Integers, Floats]:
    place = np.interp(values, grid, np.arange(len(grid)))
    cell = np.minimum(place.astype(int), len(grid) - 2)
    return cell, place - cell


class ShowerModel:
    """On the antennas of a layout that are not masked. The ground is level, at their mean
    height."""

    def __init__(self, layout: Layout, config: Config) -> None:
        self.rows = np.flatnonzero(~layout.masked)  # in the layout
        if not len(self.rows):
            raise InputError("all the layout's antennas are masked")
        self.centre_m = layout.position_m[self.rows].mean(axis=0)
        self.position_m = layout.position_m[self.rows]
        self.thresholds = np.nan_to_num(
            thresholds_of(layout, config)[self.rows], nan=USUAL_THRESHOLD_UV_M
        )
        self._ground_m = layout_zero_m(layout, config.site.altitude_m) + float(self.centre_m[2])
        self._field_ut = np.array(
            config.site.field_ut(0.0 if layout.origin else config.site.x_azimuth_deg)
        )
        tail = _TAIL + np.c_[[0.0, config.axis.profile[-1]]]
        self._profile = np.ascontiguousarray(np.c_[[KNOTS, config.axis.profile], tail])

        # Amplitudes that are no field, such as counts, say nothing of the scale in µV/m.
        self._scale, energy = EnergyModel.array(), config.energy
        for name in EnergyModel.FIELDS[1:]:
            self._scale[name] = getattr(energy, name)
        offset = energy.offset_in_force - math.log(
            field_factor(energy.amplitude_unit, "uV/m") or math.nan
        )
        self._scale["offset"] = offset = (
            offset if offset == offset else Energy(amplitude_unit="uV/m").offset_in_force
        )
        self.units_per_uv_m = float(
            np.nan_to_num(math.exp(offset - energy.offset_in_force), nan=1.0)
        )

    def _showers(self, primaries: Primaries) -> Any:
        """About the array's centre."""
        energy_eev, toward, core_m, depth = primaries
        table, showers = _log_distances(round(self._ground_m)), signal.Shower.array(len(depth))
        (i, u), (j, v) = (
            _place_in(_ZENITHS_DEG, np.degrees(np.arccos(toward[:, 2]))),
            _place_in(_DEPTHS, depth),
        )
        lower, upper = ((1 - v) * table[row, j] + v * table[row, j + 1] for row in (i, i + 1))
        showers["ground_distance_m"] = distance_m = np.exp((1 - u) * lower + u * upper)
        showers["energy_eev"], showers["toward"] = ELECTROMAGNETIC_SHARE * energy_eev, toward
        showers["source_m"] = core_m - self.centre_m + distance_m[:, None] * toward
        arguments = showers, self._scale, self._field_ut, self._ground_m
        entry(signal.find_rings, *arguments)(*arguments)
        return showers

    @staticmethod
    def _response(toward: Floats) -> Floats:
        return np.asarray(np.tanh(np.degrees(np.arcsin(toward[:, 2])) / _RESPONSE_DEG))

    def _widest_rad(self, showers: Any, least: float, nearest_m: Floats) -> Floats:
        """Beyond this angle from the axis, no antenna reaches `least` times its threshold."""
        with np.errstate(divide="ignore"):
            needed = least * self.thresholds.min() * nearest_m / self._response(showers["toward"])
            fall = np.log(needed) - showers["level"] - _MOST_SIGMAS * _SCATTER
        knots, levels = self._profile[:, self._profile[1].argmax() :]
        slope = (knots[-1] - knots[-2]) / (levels[-1] - levels[-2])
        x = np.interp(-fall, -levels, knots, left=0.0) + slope * np.minimum(fall - levels[-1], 0.0)
        return np.asarray(np.minimum(x * showers["ring_rad"], 0.49 * np.pi))

    def reach_m(self, primaries: Primaries, least: float = 1.0) -> Floats:
        """How far from each axis an antenna could trigger, wherever its core is."""
        showers = self._showers(primaries)
        distance_m = showers["ground_distance_m"]
        slope, rise = np.tan(self._widest_rad(showers, least, distance_m)), primaries.toward[:, 2]

        # Beyond the core the cone has grown:  r = ℓ tan ω / (1 − tan θ tan ω)
        growth = 1.0 / np.maximum(1.0 - slope * np.sqrt(1.0 - rise**2) / rise, 1.0 / _MOST_GROWTH)
        return np.asarray(distance_m * slope * growth)

    def extent_m(self, directions: Floats) -> tuple[Floats, Floats]:
        """The least and the most that an antenna lies from the centre, along each direction."""
        parts = np.array_split(directions, 1 + len(directions) * len(self.rows) // _SIGNALS_AT_ONCE)
        each = (part @ (self.position_m - self.centre_m).T for part in parts)
        low_m, high_m = np.concatenate([[m.min(axis=1), m.max(axis=1)] for m in each], axis=1)
        return low_m, high_m

    def hits(self, rng: np.random.Generator, primaries: Primaries, least: float = 1.0) -> Hits:
        """Those that reach `least` times their antenna's threshold, in order of their showers."""
        showers, around_m, parts = self._showers(primaries), self.position_m - self.centre_m, []
        nearest_m = (
            np.linalg.norm(showers["source_m"], axis=1) - np.linalg.norm(around_m, axis=1).max()
        )
        widest = self._widest_rad(
            showers, least, np.maximum(nearest_m, 0.3 * showers["ground_distance_m"])
        )
        step = max(_SIGNALS_AT_ONCE // len(around_m), 1)
        out = signal.Signal.array(min(step, len(showers)) * len(around_m))
        for first in range(0, max(len(showers), 1), step):
            own = slice(first, first + step)
            arguments = showers[own], widest[own], around_m, self._profile, self._ground_m, out
            found = out[: entry(signal.light, *arguments)(*arguments)]
            shower, row = first + found["shower"], found["row"]
            amplitude = found["amplitude"] * rng.lognormal(0.0, _SCATTER, len(found))
            excess = (
                amplitude
                * self._response(primaries.toward[own])[found["shower"]]
                / self.thresholds[row]
            )
            time_ns = found["time_ns"] - showers["ground_distance_m"][shower] / C_M_PER_NS
            parts.append(Hits(shower, row, time_ns, amplitude, excess).take(excess >= least))
        return Hits(*map(np.concatenate, zip(*parts, strict=True)))

    def seen(
        self, rng: np.random.Generator, zenith_deg: float | None = None, size: int | None = None
    ) -> Iterator[Seen]:
        """Without end, showers that trigger enough antennas. With `size`, each gets that many, the
        nearest to its axis. Without a zenith angle all are tried alike, and the array chooses."""
        count, places_m, barren = _TRIED_AT_ONCE, self.position_m, 0
        some_m = places_m[:: 1 + len(places_m) // 100]
        spacing_m = np.median(
            np.partition(np.linalg.norm(some_m[:, None] - places_m, axis=2), 1)[:, 1]
        )
        while barren < _MOST_BATCHES:
            zeniths = (
                rng.uniform(0, HIGHEST_ZENITH_DEG, count)
                if zenith_deg is None
                else np.full(count, zenith_deg)
            )
            toward = unit_vectors(zeniths, rng.uniform(0, 360, count))
            cores_m = rng.choice(places_m, count) + rng.normal(
                0, _CORE_SPREAD * spacing_m, (count, 3)
            ) * [1, 1, 0]
            energy_eev = np.exp(rng.uniform(math.log(_SEEN_EEV[0]), math.log(_SEEN_EEV[1]), count))
            primaries = Primaries(energy_eev, toward, cores_m, draw_depths(rng, energy_eev))
            hits, sources_m = (
                self.hits(rng, primaries),
                self._showers(primaries)["source_m"] + self.centre_m,
            )
            bounds, barren = hits.shower.searchsorted(np.arange(count + 1)), barren + 1
            for i in np.flatnonzero(np.diff(bounds) >= MIN_ANTENNAS):
                own, barren = hits.take(slice(bounds[i], bounds[i + 1])), 0
                if size:
                    own = self.hits(
                        rng, Primaries(*(column[[i]] for column in primaries)), least=0.0
                    )
                    rays_m = sources_m[i] - places_m[own.row]
                    own = own.take(
                        np.argsort(-(rays_m @ toward[i]) / np.linalg.norm(rays_m, axis=1))[:size]
                    )
                if len(own.row) >= (size or 0):
                    yield Seen(toward[i], sources_m[i], own)
        where = "" if zenith_deg is None else f" from a zenith angle of {zenith_deg:g}°"
        raise InputError(f"no shower{where} triggers {MIN_ANTENNAS} antennas of this layout")
