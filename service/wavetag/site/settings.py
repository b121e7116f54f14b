"""Every setting, with its type, its limits and its default. The cuts' are in `cuts`."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from wavetag.site.cuts import EXTRAS_IN_FORCE, Cuts
from wavetag.site.energy import Energy
from wavetag.site.extra import Extra
from wavetag.site.layout import Origin
from wavetag.site.section import Section, lower_case
from wavetag.wire.endpoints import (
    DEFAULT_INPUT,
    DEFAULT_METRICS,
    DEFAULT_OUTPUT,
    check_address,
    check_endpoint,
)
from wavetag.wire.format import MAX_HITS
from wavetag_kernels.plane.fit import MAX_MODEL_BINS, check_model_bins
from wavetag_kernels.pointing.ring import KNOTS
from wavetag_kernels.selection.search.tuning import MOST_CHANCE
from wavetag_kernels.selection.tuning import USUAL_DEPTH_G_PER_CM2
from wavetag_kernels.selection.veto.memory import MAX_LISTED

_EARTHS_FIELD_UT = (15, 75)
_NO_LIMIT_SIGMAS = 1e9


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[^\x00-\x1f\x7f]{1,64}", name):
        raise ValueError("it must be 1 to 64 printable characters")
    return name


def _check_field(field_ut: tuple[float, float, float]) -> tuple[float, float, float]:
    weakest, strongest = _EARTHS_FIELD_UT
    if not weakest <= math.hypot(*field_ut) <= strongest:
        raise ValueError(
            f"give north, west and up in microtesla; the Earth's field has {weakest} to {strongest}"
        )
    return field_ut


Endpoint = Annotated[str, AfterValidator(check_endpoint)]


class Array(Section):
    layout: Path | None = None
    frame: Annotated[Literal["nwu", "enu"] | None, BeforeValidator(lower_case)] = None
    columns: dict[str, str] = Field(default_factory=dict)
    threshold_uv_m: float | None = Field(default=None, gt=0, le=1e9)


class Input(Section):
    endpoint: Endpoint = DEFAULT_INPUT
    bind: bool = False
    topic: str = ""
    queue: int = Field(default=65_536, ge=1, le=2**30)
    max_message_mib: int = Field(default=16, ge=2, le=1024)
    peer_timeout_s: float = Field(default=10.0, ge=0.2, le=3600)


class Output(Section):
    endpoint: Endpoint = DEFAULT_OUTPUT
    bind: bool = True
    queue: int = Field(default=65_536, ge=1, le=2**30)
    linger_s: float = Field(default=3.0, ge=0, le=3600)


class Metrics(Section):
    address: Annotated[str, AfterValidator(check_address)] = DEFAULT_METRICS
    stuck_after_s: float = Field(default=5.0, ge=0.5)
    max_antennas: int = Field(default=2000, ge=0)


class Security(Section):
    key: Path | None = None
    allowed_clients: tuple[Path, ...] = ()
    allowed_senders: tuple[Path, ...] = ()
    allowed_readers: tuple[Path, ...] = ()
    input_server_key: Path | None = None
    output_server_key: Path | None = None


class ModelBin(Section):
    min_zenith_deg: float = Field(ge=0, le=180)
    max_zenith_deg: float = Field(ge=0, le=180)
    sigma_ns: float = Field(ge=0, le=1e9)


class FitSettings(Section):
    method: Annotated[Literal["mle", "projection"], BeforeValidator(lower_case)] = "mle"
    refractive_index: float = Field(default=1.00014, ge=1, le=10)
    sigma_ns: float = Field(default=10.0, gt=1e-9, le=1e9)
    allow_upgoing: bool = False
    floor_zenith_deg: float = Field(default=0.0, ge=0, le=90)
    floor_across_deg: float = Field(default=0.0, ge=0, le=90)
    sigma_model: tuple[ModelBin, ...] = Field(default=(), max_length=MAX_MODEL_BINS)

    @model_validator(mode="after")
    def _bins_are_apart(self) -> Self:
        check_model_bins(self.arguments()["sigma_model"])
        return self

    def arguments(self) -> dict[str, Any]:
        """These settings as keyword arguments of `reconstruct` and `reconstruct_batch`."""
        bins = tuple((b.min_zenith_deg, b.max_zenith_deg, b.sigma_ns) for b in self.sigma_model)
        return self.model_dump() | {"sigma_model": bins}


class Outliers(Section):
    max_dropped: int = Field(default=MAX_HITS, ge=0, le=MAX_HITS)
    bad_residual_ns: float = Field(default=60.0, gt=0)
    good_residual_ns: float = Field(default=45.0, gt=0)
    min_outlier_ns: float = Field(default=150.0, gt=0)
    min_outlier_sigmas: float = Field(default=15.0, gt=0, le=_NO_LIMIT_SIGMAS)
    max_chance: float = Field(default=0.01, gt=0, le=MOST_CHANCE)

    @model_validator(mode="before")
    @classmethod
    def _a_stated_time_holds_alone(cls, given: Any) -> Any:
        if isinstance(given, dict) and "min_outlier_ns" in given:
            return {"min_outlier_sigmas": _NO_LIMIT_SIGMAS} | given
        return given

    @model_validator(mode="after")
    def _good_is_not_bad(self) -> Self:
        if self.good_residual_ns > self.bad_residual_ns:
            raise ValueError("good_residual_ns must not exceed bad_residual_ns")
        return self


class KnownSource(Section):
    """A transmitter at a known place, in the layout's frame."""

    name: Annotated[str, AfterValidator(_check_name)] = "listed"
    north_m: float = Field(ge=-1e9, le=1e9)
    west_m: float = Field(ge=-1e9, le=1e9)
    up_m: float = Field(ge=-1e9, le=1e9)
    error_m: float = Field(default=100.0, gt=0, le=1e5)


class Veto(Section):
    enabled: bool = True
    method: Annotated[Literal["sources", "cone"], BeforeValidator(lower_case)] = "sources"
    sources: tuple[KnownSource, ...] = Field(default=(), max_length=MAX_LISTED)
    forget_s: float = Field(default=3600.0, gt=0, le=1e9)
    memory_file: Path | None = None
    radius_deg: float = Field(default=5.0, ge=1, le=45)
    window_s: float = Field(default=5.0, gt=0, le=1e6)
    max_residual_ns: float = Field(default=200.0, gt=0, allow_inf_nan=True)
    max_chance: float = Field(default=0.04, gt=0, le=1)

    @model_validator(mode="before")
    @classmethod
    def _the_cones_settings_choose_it(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.keys() & {"radius_deg", "window_s", "max_chance"}:
            return {"method": "cone"} | given
        return given


class Score(Section):
    depth_g_per_cm2: float = Field(default=USUAL_DEPTH_G_PER_CM2, ge=100, le=1e5)
    uses_shape: bool = True
    uses_history: bool = True


class Hits(Section):
    enabled: bool = False
    wait_s: float = Field(default=1.0, ge=0.001, le=600)
    silent_after_s: float = Field(default=10.0, gt=0, le=1e6)
    tolerance_ns: float = Field(default=150.0, gt=0, le=1e6)
    link_distance_m: float = Field(default=0.0, ge=0)
    max_gap_m: float = Field(default=7500.0, ge=0, le=1e6)
    buffer_hits: int = Field(default=0, ge=0, le=2**26)


class TraceSettings(Section):
    clean: bool = True


class AxisSettings(Section):
    enabled: bool = True
    profile: tuple[Annotated[float, Field(ge=-20, le=20)], ...] = Field(
        default=(-0.74, -0.54, -0.38, -0.22, -0.06, 0.0, -0.06, -0.45, -1.66, -3.41),
        min_length=len(KNOTS),
        max_length=len(KNOTS),
    )
    prior_deg: float = Field(default=0.14, ge=0.01, le=2)
    lean: float = Field(default=0.25, ge=-5, le=5)
    error_scale: float = Field(default=1.0, ge=0.1, le=100)
    floor_deg: float = Field(default=0.016, ge=0, le=90)


class Site(Section):
    latitude_deg: float | None = Field(default=None, ge=-90, le=90)
    longitude_deg: float | None = Field(default=None, ge=-180, le=360)
    altitude_m: float = Field(default=0.0, ge=-500, le=9000)
    x_azimuth_deg: float = Field(default=0.0, ge=-360, le=360)
    clock: Annotated[Literal["unix", "gps", "tai"], BeforeValidator(lower_case)] = "unix"
    magnetic_field_ut: (
        Annotated[tuple[float, float, float], AfterValidator(_check_field)] | None
    ) = None

    @model_validator(mode="after")
    def _is_a_place(self) -> Self:
        if (self.latitude_deg is None) != (self.longitude_deg is None):
            raise ValueError("latitude_deg and longitude_deg go together")
        return self

    @property
    def origin(self) -> Origin | None:
        if self.latitude_deg is None or self.longitude_deg is None:
            return None
        return Origin(self.latitude_deg, self.longitude_deg, self.altitude_m)

    def field_ut(self, x_azimuth_deg: float) -> tuple[float, float, float]:
        """The magnetic field along axes whose x has this azimuth; NaN if it is not given."""
        north, west, up = self.magnetic_field_ut or (math.nan,) * 3
        cosine, sine = math.cos(turn := math.radians(x_azimuth_deg)), math.sin(turn)
        return north * cosine + west * sine, west * cosine - north * sine, up


class Tuning(Section):
    cpus: tuple[Annotated[int, Field(ge=0)], ...] = ()
    busy_poll: bool = False


class Config(Section):
    instance: Annotated[str, AfterValidator(_check_name)] = "wavetag"
    array: Array = Array()
    input: Input = Input()
    output: Output = Output()
    metrics: Metrics = Metrics()
    security: Security = Security()
    fit: FitSettings = FitSettings()
    cuts: Cuts = Cuts()
    outliers: Outliers = Outliers()
    veto: Veto = Veto()
    score: Score = Score()
    hits: Hits = Hits()
    traces: TraceSettings = TraceSettings()
    axis: AxisSettings = AxisSettings()
    energy: Energy = Energy()
    site: Site = Site()
    tuning: Tuning = Tuning()
    extra: Extra = Field(default_factory=dict)

    @model_validator(mode="wrap")
    @classmethod
    def _cuts_may_use_the_extras(cls, given: Any, check: Callable[[Any], Self]) -> Self:
        extra = given.get("extra") if isinstance(given, dict) else None
        token = EXTRAS_IN_FORCE.set(tuple(map(str, extra)) if isinstance(extra, dict) else ())
        try:
            return check(given)
        finally:
            EXTRAS_IN_FORCE.reset(token)

    @property
    def extras(self) -> tuple[str, ...]:
        """In the order of the alphabet, so that the file's order changes nothing."""
        return tuple(sorted(self.extra))
