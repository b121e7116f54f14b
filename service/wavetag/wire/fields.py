"""A tag's fields, declared once. manual/meanings.py says what each one means."""

from typing import Annotated

from wavetag.wire.format import DROPPED_IN_RECORD, MAX_EXTRAS
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.records import Int8, Int32, Record


class Term(str):
    """It marks a field as a term of the score, and says what that weighs."""


class TagRecord(Record):
    """A tag before it is encoded. The real numbers come first, and are NaN for nil.

    To add one, declare it here. Tags, tables, archives and custom cuts then all have it.
    """

    # The plane fit, in the order of PlaneFit
    zenith_deg: float
    azimuth_deg: float
    sigma_zenith_deg: float
    sigma_azimuth_deg: float
    correlation: float
    sigma_psi_deg: float
    chi2: float
    residual_ns: float
    curvature_per_km: float
    sigma_curvature_per_km: float
    # The source and the footprint
    error_deg: float
    distance_km: float
    height_km: float
    centre_north_m: float
    centre_west_m: float
    centre_up_m: float
    width_m: float
    length_m: float
    # What the cuts judge, beyond those
    shower_residual_ns: float
    farthest_km: float
    nearest_shower_km: float
    pointing_deg: float
    instant_chi2: float
    score: float

    # From here on, GROUPS that a tag has whole or not at all
    slope_chi2: float
    rounding_ns: float
    chance_per_min: float
    front_chance: float
    choice_error_deg: float
    mirror_zenith_deg: float
    mirror_azimuth_deg: float
    source_chi2: float
    source_gate_chi2: float
    source_north_m: float
    source_west_m: float
    source_up_m: float
    source_speed_m_per_s: float
    cone_events: float
    cone_limit: float
    burst_events: float
    burst_chance: float
    score_hits: Annotated[float, Term("the number of hits and their fit")]
    score_distance: Annotated[float, Term("the distance")]
    score_width: Annotated[float, Term("the width")]
    score_length: Annotated[float, Term("the length")]
    score_history: Annotated[float, Term("other events nearby")]
    neighbour_age_s: float
    max_amplitude: float
    min_amplitude: float
    mean_amplitude: float
    std_amplitude: float
    polarisation: float
    energy_eev: float
    sigma_energy_eev: float
    # In the order of pointing.axis.Axis
    axis_zenith_deg: float
    axis_azimuth_deg: float
    axis_sigma_zenith_deg: float
    axis_sigma_azimuth_deg: float
    axis_correlation: float
    axis_sigma_psi_deg: float
    axis_misfit: float
    core_north_m: float
    core_west_m: float
    # In the order of pointing.sky.Sky
    ra_deg: float
    dec_deg: float
    sky_major_deg: float
    sky_minor_deg: float
    sky_angle_deg: float
    prescale: float
    # Only in a candidate
    score_at_once: float
    false_per_day: float
    false_per_day_low: float
    false_per_day_high: float

    seq: int
    topic_seq: int
    event: int
    first_hit_ns: int
    latency_ns: int
    source: int  # 0 for none
    neighbour_event: int  # if `neighbour_age_s` is a number
    reasons: int  # a bit for each cut
    marks: int  # likewise, for the shadow cuts
    run: int
    n_antennas: Int32
    n_places: Int32
    flags: Int32  # bits of Flag
    dropped_count: Int32
    status: Int8
    accept: bool
    event_is_huge: bool  # `event` holds the bits of a uint64
    neighbour_is_huge: bool
    has_run: bool
    fronts: Int8  # 1 if its hits fit a front of any kind, −1 if not, and 0 if that is not known
    extras: Annotated[Floats, MAX_EXTRAS]  # in the order of the settings
    dropped: Annotated[Integers, DROPPED_IN_RECORD]
    dropped_residual_ns: Annotated[Floats, DROPPED_IN_RECORD]


class DroppedHit(Record):
    antenna: int
    residual_ns: float


def _keys(first: str, last: str | None = None) -> tuple[str, ...]:
    names = TagRecord.FIELDS
    return names[names.index(first) : names.index(last or first) + 1]


FIT_KEYS = _keys("zenith_deg", "sigma_curvature_per_km")
AXIS_KEYS, SKY_KEYS = _keys("axis_zenith_deg", "axis_misfit"), _keys("ra_deg", "sky_angle_deg")
CANDIDATE_KEYS = _keys("score_at_once", "false_per_day_high")
SCORE_TERMS = {
    key: hint.__metadata__[0]
    for key, hint in TagRecord.__annotations__.items()
    if isinstance(getattr(hint, "__metadata__", [None])[0], Term)
}
# A tag has the keys of such a group only if the first is a number.
GROUPS = (
    _keys("slope_chi2"),
    _keys("rounding_ns"),
    _keys("chance_per_min"),
    _keys("front_chance"),
    _keys("choice_error_deg"),
    _keys("mirror_zenith_deg", "mirror_azimuth_deg"),
    _keys("source_chi2", "source_speed_m_per_s"),
    _keys("cone_events", "cone_limit"),
    _keys("burst_events", "burst_chance"),
    tuple(SCORE_TERMS),
    _keys("neighbour_age_s"),
    _keys("max_amplitude", "std_amplitude"),
    _keys("polarisation"),
    _keys("energy_eev", "sigma_energy_eev"),
    AXIS_KEYS,
    _keys("core_north_m", "core_west_m"),
    SKY_KEYS,
    _keys("prescale"),
    CANDIDATE_KEYS,
)
OPTIONAL_KEYS = tuple(key for group in GROUPS for key in group)
REAL_KEYS = TagRecord.FIELDS[: TagRecord.FIELDS.index("seq")]
USUAL_KEYS = tuple(key for key in REAL_KEYS if key not in OPTIONAL_KEYS)
assert REAL_KEYS == USUAL_KEYS + OPTIONAL_KEYS, "declare a usual key before the groups"
