"""The cuts: their settings, their names and their tests. A new cut needs this module only."""

import math
from enum import IntEnum
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from wavetag.site.section import Section
from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.plane.fit import PlaneFit, Status
from wavetag_kernels.records import Record

MAX_ZONES = 64


class Reason(IntEnum):
    """The bits of a tag's `reasons`, in the order of the cut flow."""

    antennas = 1
    no_direction = 2
    residual = 4
    distance = 8
    zenith = 16
    pointing = 32
    zone = 64
    simultaneous = 128
    geocentric = 256
    chance = 512
    repeat = 1024  # the veto, which has a memory and so lives in the pipeline


class Evidence(NamedTuple):
    """What the cuts need to know of an event, besides its plane fit."""

    places: int
    misfit: float  # the share of the plane's residual that a shower's curvature leaves
    too_near: bool
    chance_per_min: float  # of as good an event from random hits; 0 for one that the DAQ built
    simultaneous: bool
    geocentric: bool
    rounding_ns: float


class Zone(Section):
    """A patch of sky to reject. Azimuth runs up from min to max, past north if need be."""

    min_zenith_deg: float = Field(default=0.0, ge=0, le=180)
    max_zenith_deg: float = Field(default=180.0, ge=0, le=180)
    min_azimuth_deg: float = Field(default=0.0, ge=0, le=360)
    max_azimuth_deg: float = Field(default=360.0, ge=0, le=360)

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        _check_zeniths(self.min_zenith_deg, self.max_zenith_deg)
        if not self.model_fields_set:
            raise ValueError("a zone without limits would reject everything; give it some")
        if self.min_azimuth_deg == self.max_azimuth_deg:
            raise ValueError("min_azimuth_deg and max_azimuth_deg must differ")
        return self


class Cuts(Section):
    min_antennas: int = Field(default=5, ge=3, le=20_000)
    min_zenith_deg: float = Field(default=0.0, ge=0, le=180)
    max_zenith_deg: float = Field(default=88.5, ge=0, le=180)
    max_sigma_psi_deg: float = Field(default=4.0, gt=0, allow_inf_nan=True)
    max_residual_ns: float = Field(default=60.0, gt=0, allow_inf_nan=True)
    min_distance_km: float = Field(default=10.0, ge=0)
    min_height_km: float = Field(default=2.5, ge=0)
    max_chance_per_min: float = Field(default=0.1, gt=0, allow_inf_nan=True)
    zones: tuple[Zone, ...] = Field(default=(), max_length=MAX_ZONES)
    prescale: int = Field(default=0, ge=0, le=2**62)

    @model_validator(mode="after")
    def _accepts_something(self) -> Self:
        _check_zeniths(self.min_zenith_deg, self.max_zenith_deg)
        return self


def _check_zeniths(low: float, high: float) -> None:
    if low >= high:
        raise ValueError(f"min_zenith_deg ({low:g}) must be below max_zenith_deg ({high:g})")


class CutLimits(Record):
    """`Cuts`, as compiled code reads it."""

    min_antennas: int
    min_zenith_deg: float
    max_zenith_deg: float
    max_sigma_psi_deg: float
    max_residual_ns: float
    max_chance_per_min: float
    prescale: int
    zone_count: int
    zone_limits: Annotated[Floats, MAX_ZONES, 4]


def compile_cuts(cuts: Cuts, limits: CutLimits) -> None:
    cuts.fill(limits)
    limits.zone_count = len(cuts.zones)
    for row, zone in enumerate(cuts.zones):
        limits.zone_limits[row] = tuple(zone.model_dump().values())


@inline
def _in_a_zone(fit: PlaneFit, cuts: CutLimits) -> bool:
    for i in range(cuts.zone_count):
        top, bottom = cuts.zone_limits[i, 0], cuts.zone_limits[i, 1]
        start, end = cuts.zone_limits[i, 2], cuts.zone_limits[i, 3]
        after, before = fit.azimuth_deg >= start, fit.azimuth_deg <= end
        within = (after and before) if start < end else (after or before)
        if within and top <= fit.zenith_deg <= bottom:
            return True
    return False


@inline
def _pointing_deg(fit: PlaneFit, misfit: float) -> float:
    """The pointing error, widened where the hits scatter more than their stated errors."""
    ndf, chi2 = fit.hit_count - 3.0, fit.chi2 * misfit * misfit
    return fit.sigma_psi_deg * (math.sqrt(chi2 / ndf) if chi2 > ndf > 0.0 else 1.0)


@kernel
def failed_cuts(fit: PlaneFit, evidence: Evidence, cuts: CutLimits) -> int:
    """The Reason bits. A number that could not be measured is NaN, and fails no comparison."""
    out_of_range = (fit.zenith_deg < cuts.min_zenith_deg) | (fit.zenith_deg > cuts.max_zenith_deg)
    max_residual_ns = math.sqrt(cuts.max_residual_ns**2 + evidence.rounding_ns**2 / 3.0)
    return int(
        Reason.antennas.value * (evidence.places < cuts.min_antennas)
        | Reason.no_direction.value * (fit.status_code != Status.ok.value)
        | Reason.residual.value * (fit.residual_ns * evidence.misfit > max_residual_ns)
        | Reason.distance.value * evidence.too_near
        | Reason.zenith.value * out_of_range
        | Reason.pointing.value * (_pointing_deg(fit, evidence.misfit) > cuts.max_sigma_psi_deg)
        | Reason.zone.value * _in_a_zone(fit, cuts)
        | Reason.simultaneous.value * evidence.simultaneous
        | Reason.geocentric.value * evidence.geocentric
        | Reason.chance.value * (evidence.chance_per_min > cuts.max_chance_per_min)
    )


@kernel
def is_prescaled(event: int, prescale: int) -> bool:
    """One id in `prescale`. Ids are scrambled first (SplitMix64): a DAQ's often come in strides."""
    z = np.uint64(event) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bool(prescale > 0 and (z ^ (z >> np.uint64(31))) % np.uint64(prescale) == 0)
