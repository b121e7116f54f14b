"""The settings of the cuts, built in and custom, and their compiled form."""

import re
from contextvars import ContextVar
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, create_model, model_validator

from wavetag.site import expressions
from wavetag.site.built_in_cuts import CUTS
from wavetag.site.section import Section, lower_case
from wavetag_kernels.aliases import Floats
from wavetag_kernels.expressions import Program
from wavetag_kernels.plane.fit import Status
from wavetag_kernels.records import Record, Records

MAX_ZONES, MAX_CUSTOM = 64, 32
# While whole settings are being checked, the keys of their [extra].
EXTRAS_IN_FORCE = ContextVar[tuple[str, ...] | None]("extras", default=None)


BUILT_IN = tuple(CUTS)
LIMITS = {name: field for cut in CUTS.values() for name, field in cut.settings.items()}

if TYPE_CHECKING:

    class _BuiltInLimits(Section):
        def __getattr__(self, setting: str) -> Any: ...

    class _BuiltInRecord(Record):
        def __getattr__(self, setting: str) -> Any: ...
else:
    _kinds = {name: type(field.default) for name, field in LIMITS.items()}
    _fields = {name: (_kinds[name], field) for name, field in LIMITS.items()}
    _BuiltInLimits = create_model("_BuiltInLimits", __base__=Section, **_fields)
    _BuiltInRecord = type("_BuiltInRecord", (Record,), {"__annotations__": _kinds})


def bits_of(*names: str) -> int:
    """In a tag's `reasons`. Custom cuts have the bits after those of the built-in ones."""
    return sum(1 << BUILT_IN.index(name) for name in names)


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
    extras = EXTRAS_IN_FORCE.get()
    expressions.parse(text, expressions.extras_in(text) if extras is None else extras)
    return text


class CustomCut(Section):
    name: Annotated[str, AfterValidator(_check_cut_name)]
    reject: Annotated[str, Field(min_length=1, max_length=2000), AfterValidator(_check_expression)]


class Cuts(_BuiltInLimits):
    distance_rule: Annotated[Literal["shower", "fixed"], BeforeValidator(lower_case)] = "shower"
    zones: tuple[Zone, ...] = Field(default=(), max_length=MAX_ZONES)
    custom: tuple[CustomCut, ...] = Field(default=(), max_length=MAX_CUSTOM)
    prescale: int = Field(default=0, ge=0, le=2**62)
    shadow: tuple[str, ...] = ()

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
        if unknown := [name for name in self.shadow if name not in self.names]:
            raise ValueError(
                f"shadow names {unknown[0]!r:.60}, but the cuts are {', '.join(self.names)}"
            )
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """Of all the cuts, in the order of their bits."""
        return *BUILT_IN, *(cut.name for cut in self.custom)


def _check_zeniths(low: float, high: float) -> None:
    if low >= high:
        raise ValueError(f"min_zenith_deg ({low:g}) must be below max_zenith_deg ({high:g})")


class CutLimits(_BuiltInRecord):
    """`Cuts`, as compiled code reads it."""

    prescale: int
    shadow_bits: int
    zone_count: int
    zone_limits: Annotated[Floats, MAX_ZONES, 4]
    program_count: int
    programs: Annotated[Records[Program], MAX_CUSTOM]


def compile_cuts(cuts: Cuts, limits: CutLimits, extras: tuple[str, ...]) -> None:
    cuts.fill(limits)
    limits.shadow_bits = sum(1 << bit for bit, name in enumerate(cuts.names) if name in cuts.shadow)
    limits.zone_count, limits.program_count = len(cuts.zones), len(cuts.custom)
    for row, zone in enumerate(cuts.zones):
        limits.zone_limits[row] = tuple(zone.model_dump().values())
    for row, cut in enumerate(cuts.custom):
        expressions.load(limits.programs[row], expressions.parse(cut.reject, extras).steps)
