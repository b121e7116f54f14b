"""All that the compiled path reads and writes, allocated once."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from wavetag.metrics.counters import MAX_NAMES, Counts
from wavetag.site.cuts import CutLimits, compile_cuts
from wavetag.site.expressions import VARIABLE_COUNT
from wavetag.site.extra import STATISTICS
from wavetag.site.layout import Layout, Origin
from wavetag.site.settings import Config
from wavetag.trigger.calendar import Calendar
from wavetag.wire.decoded import Hit, Packet
from wavetag.wire.fields import DroppedHit, TagRecord
from wavetag.wire.format import MAX_EXTRAS, MAX_HITS
from wavetag.wire.writer import WORD_BYTES, words
from wavetag_kernels.aliases import Bytes, Floats, Integers
from wavetag_kernels.health.state import A_WATCH, Watch
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.plane.fit import FitOptions, new_options
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.plane.table import COLUMNS
from wavetag_kernels.pointing import sky
from wavetag_kernels.pointing.axis import AxisModel, AxisScratch
from wavetag_kernels.pointing.energy import EnergyModel
from wavetag_kernels.records import Record, Records
from wavetag_kernels.scoring.history import History, new_history
from wavetag_kernels.selection.plausibility import MAX_PLACES
from wavetag_kernels.selection.search.pool import A_SEARCH, Search
from wavetag_kernels.selection.showers import FrontRules, lowering_m
from wavetag_kernels.selection.veto.cone import Cone, new_cone
from wavetag_kernels.selection.veto.memory import Tracker, new_tracker

MAX_TOPICS = 65_536


class VetoSettings(Record):
    enabled: bool
    uses_cone: bool
    max_residual_ns: float


class ScoreModel(Record):
    uses_shape: bool
    uses_history: bool
    lowering_m: float  # of the expected maximum, from the usual one


class Settings(Record):
    """The configuration, as compiled code reads it."""

    sigma_ns: float
    working_antennas: int
    is_dated: bool
    has_offset_errors: bool
    start_ns: int  # `State.antennas` hold from then, until just before the next
    stop_ns: int
    antennas_are_apart: bool  # no two of the layout are at one place
    preamble_bytes: int
    unix_minus_monotonic_ns: int
    options: FitOptions
    rules: FrontRules
    veto: VetoSettings
    score: ScoreModel
    finds_axis: bool
    altitude_m: float
    axis: AxisModel
    energy: EnergyModel
    field_ut: Annotated[Floats, 3]  # the magnetic field north, west and up; NaN if it is not given
    layout_field_ut: Annotated[Floats, 3]  # the same along the layout's axes
    observer: sky.Observer
    cuts: CutLimits
    builds_events: bool
    statistics: Annotated[Bytes, MAX_EXTRAS]  # of each extra key
    reason_words: Annotated[Bytes, MAX_NAMES * WORD_BYTES]


class Scratch(Record):
    packet: Packet
    calendar: Calendar
    best_tag: TagRecord  # so far, of an event with several fronts
    rate_per_ns: float  # around the event in hand, if it was built from hits
    antennas_per_m2: float
    choice_error_deg: float  # of the builder's search
    places: Annotated[Floats, COLUMNS, MAX_PLACES]
    variables: Annotated[Floats, VARIABLE_COUNT]  # of the custom cuts
    axis: AxisScratch
    amplitude: Annotated[Floats, MAX_HITS]
    variances: Annotated[Floats, MAX_HITS]  # of the table's rows, before any is left out


class Antenna(Record):
    id: int
    x_m: float
    y_m: float
    z_m: float
    sigma_ns: float
    offset_ns: float
    gain: float
    offset_error_ns: float
    start_ns: int  # it holds from then, until just before the next
    stop_ns: int
    masked: bool
    is_absent: bool  # no row of the layout holds


class Sender(Record):
    seen: int
    last_seq: int
    unreadable: int


class State(Bundle):
    settings: Records[Settings]  # one of each
    scratch: Records[Scratch]
    tag: Records[TagRecord]
    antennas: Records[Antenna]
    periods: Records[Antenna]  # all the layout's rows, ...
    first_periods: Integers  # ... and where each antenna's begin
    antenna_slots: NDArray[np.int32]  # a hash table from id to row
    senders: Records[Sender]  # one for each topic
    hits: Records[Hit]  # the event as it came, ...
    table: Floats  # ... and as the fit reads it
    residuals_ns: Floats  # of those rows
    hit_slots: NDArray[np.int32]  # a hash table that finds an antenna named twice
    twins: Records[Hit]  # room for the later hits of such antennas
    search: Search
    dropped: Records[DroppedHit]  # of the tag
    out: Bytes
    counters: Records[Counts]
    watch: Watch
    cone: Cone
    tracker: Tracker
    history: History
    slow_terms: Floats  # empty without a site


def empty_slots(entries: int) -> NDArray[np.int32]:
    return np.full(1 << (4 * entries).bit_length(), -1, np.int32)


A_STATE = State(  # for its types
    settings=Settings.array(),
    scratch=Scratch.array(),
    tag=TagRecord.array(),
    antennas=Antenna.array(),
    periods=Antenna.array(),
    first_periods=np.zeros(1, np.int64),
    antenna_slots=empty_slots(0),
    senders=Sender.array(),
    hits=Hit.array(),
    table=A_TABLE,
    residuals_ns=A_TABLE,
    hit_slots=empty_slots(0),
    twins=Hit.array(),
    search=A_SEARCH,
    dropped=DroppedHit.array(),
    out=np.zeros(1, np.uint8),
    counters=Counts.array(),
    watch=A_WATCH,
    cone=new_cone(45.0, 1.0, 1.0, False),
    tracker=new_tracker(),
    history=new_history(),
    slow_terms=sky.NO_TABLE,
)


def compile_settings(config: Config, origin: Origin | None = None) -> Records[Settings]:
    """`origin` is that of positions which came in degrees: their x is true north."""
    settings, fit = (array := Settings.array())[0], config.fit.arguments()
    settings.sigma_ns = fit.pop("sigma_ns")
    settings.options = new_options(**fit)[0]
    config.outliers.fill(settings.rules)
    config.cuts.fill(settings.rules)
    settings.rules.follows_showers = config.cuts.distance_rule == "shower"
    config.veto.fill(settings.veto)
    settings.veto.uses_cone = config.veto.method == "cone"
    compile_cuts(config.cuts, settings.cuts, config.extras)
    for i, name in enumerate(config.extras):
        settings.statistics[i] = STATISTICS.index(config.extra[name])
    settings.reason_words[: len(config.cuts.names) * WORD_BYTES] = words(config.cuts.names)
    config.score.fill(settings.score)
    settings.score.lowering_m = lowering_m(config.score.depth_g_per_cm2)
    config.axis.fill(settings.axis)
    settings.finds_axis = config.axis.enabled
    site, place = config.site, origin or config.site.origin
    settings.altitude_m = (place or site).altitude_m
    config.energy.fill(settings.energy)
    settings.energy.offset = config.energy.offset_in_force
    turn_deg = 0.0 if origin else site.x_azimuth_deg
    settings.field_ut[:], settings.layout_field_ut[:] = site.field_ut(0.0), site.field_ut(turn_deg)
    if place:
        settings.observer = sky.new_observer(*place[:2], turn_deg, site.clock)
    return array


def antenna_records(layout: Layout, sigma_ns: float) -> Records[Antenna]:
    """For each of its rows."""
    rows = layout.rows()
    antennas = Antenna.array(len(rows))
    for name in ("id", "masked", "offset_ns", "gain"):
        antennas[name] = rows[name]
    antennas["x_m"], antennas["y_m"], antennas["z_m"] = rows["position_m"].T
    antennas["sigma_ns"] = np.nan_to_num(rows["sigma_ns"], nan=sigma_ns)
    antennas["offset_error_ns"] = np.nan_to_num(rows["offset_error_ns"])
    antennas["start_ns"], antennas["stop_ns"] = layout.valid_ns().T
    return antennas
