"""The cuts: their names, their settings, and the number that each holds against its limit."""

import math
import re
from enum import IntEnum
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from wavetag.site import expressions
from wavetag.site.section import Section, lower_case
from wavetag.wire.fields import TagRecord
from wavetag_kernels.aliases import Floats
from wavetag_kernels.expressions import Program
from wavetag_kernels.native.compiler import shared
from wavetag_kernels.plane.fit import Status
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection.plausibility import highest_up_m, least_instant_chi2

MAX_ZONES, MAX_CUSTOM = 64, 32


class Reason(IntEnum):
    """The bits of a tag's `reasons`, in the order of the cut flow. Custom cuts have the next."""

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
    repeat = 1024
    burst = 2048
    score = 4096


BUILT_IN = tuple(reason.name for reason in Reason)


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


def _check_cut_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,30}", name):
        raise ValueError("it must be 1 to 31 letters, digits or _ . -, and begin with no sign")
    if name in (*BUILT_IN, Status.bad_packet.name):
        raise ValueError("a built-in cut has that name; choose another")
    return name


def _check_expression(text: str) -> str:
    expressions.parse(text)
    return text


class CustomCut(Section):
    name: Annotated[str, AfterValidator(_check_cut_name)]
    reject: Annotated[str, Field(min_length=1, max_length=2000), AfterValidator(_check_expression)]


class Cuts(Section):
    min_antennas: int = Field(default=5, ge=3, le=20_000)
    min_zenith_deg: float = Field(default=0.0, ge=0, le=180)
    max_zenith_deg: float = Field(default=88.5, ge=0, le=180)
    max_sigma_psi_deg: float = Field(default=4.0, gt=0, allow_inf_nan=True)
    max_residual_ns: float = Field(default=60.0, gt=0, allow_inf_nan=True)
    distance_rule: Annotated[Literal["shower", "fixed"], BeforeValidator(lower_case)] = "shower"
    min_distance_km: float = Field(default=10.0, ge=0)
    min_height_km: float = Field(default=2.5, ge=0)
    max_chance_per_min: float = Field(default=0.1, gt=0, allow_inf_nan=True)
    min_burst_chance: float = Field(default=1e-4, ge=0, le=1)
    min_score: float = Field(default=-math.inf, lt=math.inf, allow_inf_nan=True)
    zones: tuple[Zone, ...] = Field(default=(), max_length=MAX_ZONES)
    custom: tuple[CustomCut, ...] = Field(default=(), max_length=MAX_CUSTOM)
    prescale: int = Field(default=0, ge=0, le=2**62)

    @model_validator(mode="before")
    @classmethod
    def _stated_limits_are_fixed(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.keys() & {"min_distance_km", "min_height_km"}:
            return {"distance_rule": "fixed"} | given
        return given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        _check_zeniths(self.min_zenith_deg, self.max_zenith_deg)
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise ValueError(f"two custom cuts are named {twice[0]}; rename one")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """Of all the cuts, in the order of their bits."""
        return *BUILT_IN, *(cut.name for cut in self.custom)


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
    min_burst_chance: float
    min_score: float
    prescale: int
    zone_count: int
    zone_limits: Annotated[Floats, MAX_ZONES, 4]
    program_count: int
    programs: Annotated[Records[Program], MAX_CUSTOM]


def compile_cuts(cuts: Cuts, limits: CutLimits) -> None:
    cuts.fill(limits)
    limits.zone_count, limits.program_count = len(cuts.zones), len(cuts.custom)
    for row, zone in enumerate(cuts.zones):
        limits.zone_limits[row] = tuple(zone.model_dump().values())
    for row, cut in enumerate(cuts.custom):
        expressions.load(limits.programs[row], expressions.parse(cut.reject).steps)


class Verdict(NamedTuple):
    """A number that could not be measured is NaN, and fails no comparison."""

    value: float
    limit: float
    failed: bool


@shared
def _at_least(value: float, limit: float) -> Verdict:
    return Verdict(value, limit, value < limit)


@shared
def _at_most(value: float, limit: float) -> Verdict:
    return Verdict(value, limit, value > limit)


@shared
def _zone_of(tag: TagRecord, cuts: CutLimits) -> float:
    """The number of the first zone that holds the direction, or 0."""
    for i in range(cuts.zone_count):
        top, bottom = cuts.zone_limits[i, 0], cuts.zone_limits[i, 1]
        start, end = cuts.zone_limits[i, 2], cuts.zone_limits[i, 3]
        after, before = tag.azimuth_deg >= start, tag.azimuth_deg <= end
        within = (after and before) if start < end else (after or before)
        if within and top <= tag.zenith_deg <= bottom:
            return i + 1.0
    return 0.0


@shared
def _repeat(tag: TagRecord) -> Verdict:
    if math.isnan(tag.cone_events):
        return Verdict(tag.source_chi2, tag.source_gate_chi2, tag.source != 0)
    return Verdict(tag.cone_events, tag.cone_limit, tag.cone_events >= tag.cone_limit)


@shared
def verdicts(tag: TagRecord, cuts: CutLimits) -> tuple[Verdict, ...]:
    """One for each Reason, from the tag alone. The trigger and `explain` both run this."""
    rounding_ns2 = tag.rounding_ns**2 / 3.0 if tag.rounding_ns > 0.0 else 0.0
    instant_chi2 = least_instant_chi2(float(tag.n_antennas), tag.chi2, tag.slope_chi2)
    highest_m = highest_up_m(tag.centre_north_m, tag.centre_west_m, tag.centre_up_m)
    too_steep = _at_least(tag.zenith_deg, cuts.min_zenith_deg)
    return (
        _at_least(float(tag.n_places), float(cuts.min_antennas)),
        _at_most(float(tag.status), 0.0),
        _at_most(tag.shower_residual_ns, math.sqrt(cuts.max_residual_ns**2 + rounding_ns2)),
        _at_least(tag.farthest_km, tag.nearest_shower_km),
        too_steep if too_steep.failed else _at_most(tag.zenith_deg, cuts.max_zenith_deg),
        _at_most(tag.pointing_deg, cuts.max_sigma_psi_deg),
        _at_most(_zone_of(tag, cuts), 0.0),
        _at_least(tag.instant_chi2, instant_chi2),
        _at_most(abs(tag.centre_up_m), highest_m),
        _at_most(tag.chance_per_min, cuts.max_chance_per_min),
        _repeat(tag),
        _at_least(tag.burst_chance, cuts.min_burst_chance),
        _at_least(tag.score, cuts.min_score),
    )
