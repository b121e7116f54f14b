"""The built-in cuts, in the order of the cut flow. Each sees nothing but the tag.

A declaration here is all that a cut needs. The settings, the trigger, the tags' `reasons`, the
metrics, `explain` and the sample settings follow from it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pydantic import Field

from wavetag.wire.fields import TagRecord
from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import shared
from wavetag_kernels.selection.plausibility import highest_up_m, least_instant_chi2


class Limits(Protocol):
    """Each cut's settings, by their names."""

    zone_count: int
    zone_limits: Floats

    def __getattr__(self, setting: str) -> float: ...


class Verdict(NamedTuple):
    """A number that could not be measured is NaN, and fails no comparison."""

    value: float
    limit: float
    failed: bool
    wording: int  # which of the cut's `judged` describes it


Judge = Callable[[TagRecord, Limits], Verdict]


class Cut(NamedTuple):
    judge: Judge
    judged: tuple[tuple[str, str, str], ...]  # what, its unit, and how it must stand to the limit
    is_usual: bool  # if not, the cut flow lists it only once it acts
    settings: dict[str, Any]  # pydantic's fields


CUTS: dict[str, Cut] = {}


def _cut(
    *judged: tuple[str, str, str], is_usual: bool = True, **settings: Any
) -> Callable[[Judge], Judge]:
    def declare(judge: Judge) -> Judge:
        CUTS[judge.__name__] = Cut(shared(judge), judged, is_usual, settings)
        return judge

    return declare


def _limit(default: float, meaning: str, **bounds: Any) -> Any:
    return Field(default, description=meaning, **bounds)


def _most(default: float, meaning: str) -> Any:
    return _limit(default, f"{meaning} Use inf for no limit.", gt=0, allow_inf_nan=True)


@shared
def _at_least(value: float, limit: float) -> Verdict:
    return Verdict(value, limit, value < limit, 0)


@shared
def _at_most(value: float, limit: float) -> Verdict:
    return Verdict(value, limit, value > limit, 0)


@_cut(
    ("distinct places", "", "≥"),
    min_antennas=_limit(5, "An event needs hits at this many different places.", ge=3, le=20_000),
)
def antennas(tag: TagRecord, cuts: Limits) -> Verdict:
    return _at_least(float(tag.n_places), float(cuts.min_antennas))


@_cut(("status of the fit (0 is ok)", "", "≤"))
def no_direction(tag: TagRecord, cuts: Limits) -> Verdict:
    return _at_most(float(tag.status), 0.0)


@_cut(
    ("rms residual from a shower's front", " ns", "≤"),
    max_residual_ns=_most(60.0, "An event whose hits scatter more about the front is rejected."),
)
def residual(tag: TagRecord, cuts: Limits) -> Verdict:
    rounding_ns2 = tag.rounding_ns**2 / 3.0 if tag.rounding_ns > 0.0 else 0.0
    return _at_most(tag.shower_residual_ns, math.sqrt(cuts.max_residual_ns**2 + rounding_ns2))


@_cut(
    ("farthest that the source can be", " km", "≥"),
    min_distance_km=_limit(
        10.0,
        "A source is rejected if it is both nearer than this and too low. Use 0 for no limit.",
        ge=0,
    ),
    min_height_km=_limit(
        2.5, "A source is too low if it is less than this above the antennas.", ge=0
    ),
)
def distance(tag: TagRecord, cuts: Limits) -> Verdict:
    return _at_least(tag.farthest_km, tag.nearest_shower_km)


@_cut(
    ("zenith angle", "°", "≤"),
    ("zenith angle", "°", "≥"),
    min_zenith_deg=_limit(0.0, "An event from a smaller zenith angle is rejected.", ge=0, le=180),
    max_zenith_deg=_limit(88.5, "An event from a larger zenith angle is rejected.", ge=0, le=180),
)
def zenith(tag: TagRecord, cuts: Limits) -> Verdict:
    if tag.zenith_deg < cuts.min_zenith_deg:
        return Verdict(tag.zenith_deg, cuts.min_zenith_deg, True, 1)
    return _at_most(tag.zenith_deg, cuts.max_zenith_deg)


@_cut(
    ("pointing error, widened by the scatter", "°", "≤"),
    max_sigma_psi_deg=_most(4.0, "An event with a larger error of its direction is rejected."),
)
def pointing(tag: TagRecord, cuts: Limits) -> Verdict:
    return _at_most(tag.pointing_deg, cuts.max_sigma_psi_deg)


@_cut(("zone that holds the direction (0 is none)", "", "≤"), is_usual=False)
def zone(tag: TagRecord, cuts: Limits) -> Verdict:
    for i in range(cuts.zone_count):
        top, bottom = cuts.zone_limits[i, 0], cuts.zone_limits[i, 1]
        start, end = cuts.zone_limits[i, 2], cuts.zone_limits[i, 3]
        after, before = tag.azimuth_deg >= start, tag.azimuth_deg <= end
        within = (after and before) if start < end else (after or before)
        if within and top <= tag.zenith_deg <= bottom:
            return _at_most(i + 1.0, 0.0)
    return _at_most(0.0, 0.0)


@_cut(("χ² of all hits at one instant", "", "≥"))
def simultaneous(tag: TagRecord, cuts: Limits) -> Verdict:
    least = least_instant_chi2(float(tag.n_antennas), tag.chi2, tag.slope_chi2)
    return _at_least(tag.instant_chi2, least)


@_cut(("size of z, at the Earth's radius", " m", "≤"))
def geocentric(tag: TagRecord, cuts: Limits) -> Verdict:
    highest_m = highest_up_m(tag.centre_north_m, tag.centre_west_m, tag.centre_up_m)
    return _at_most(abs(tag.centre_up_m), highest_m)


@_cut(
    ("as good events from random hits", "/min", "≤"),
    is_usual=False,
    max_chance_per_min=_most(0.1, "With hits, an event that chance makes more often is rejected."),
)
def chance(tag: TagRecord, cuts: Limits) -> Verdict:
    return _at_most(tag.chance_per_min, cuts.max_chance_per_min)


@_cut(("χ² against a known source", "", ">"), ("earlier events in the cone", "", "<"))
def repeat(tag: TagRecord, cuts: Limits) -> Verdict:
    if math.isnan(tag.cone_events):
        return Verdict(tag.source_chi2, tag.source_gate_chi2, tag.source != 0, 0)
    return Verdict(tag.cone_events, tag.cone_limit, tag.cone_events >= tag.cone_limit, 1)


@_cut(
    ("chance of so many recent events nearby", "", "≥"),
    min_burst_chance=_limit(
        1e-4,
        "An event is rejected if its burst is less likely than this. Use 0 for no limit.",
        ge=0,
        le=1,
    ),
)
def burst(tag: TagRecord, cuts: Limits) -> Verdict:
    return _at_least(tag.burst_chance, cuts.min_burst_chance)


@_cut(
    ("log of the odds as a lone shower", "", "≥"),
    is_usual=False,
    min_score=_limit(
        -math.inf,
        "An event with a lower score is rejected. Use it only for a thin link.",
        lt=math.inf,
        allow_inf_nan=True,
    ),
)
def score(tag: TagRecord, cuts: Limits) -> Verdict:
    return _at_least(tag.score, cuts.min_score)
