"""All that the compiled path reads and writes, allocated once."""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.metrics import counters
from wavetag.site.cuts import CUTS, compile_cuts
from wavetag.site.layout import Layout, Origin
from wavetag.site.settings import Config, Veto
from wavetag.wire.format import MAX_DROPPED, MAX_HITS
from wavetag.wire.packet import HIT, PACKET
from wavetag.wire.tag import TAG
from wavetag_kernels.aliases import Floats, Records
from wavetag_kernels.plane.fit import OPTIONS, new_options
from wavetag_kernels.plane.shared import A_TABLE
from wavetag_kernels.pointing import axis, sky
from wavetag_kernels.selection.cone import Cone, new_cone
from wavetag_kernels.selection.memory import Sources, new_sources
from wavetag_kernels.selection.outliers import RULES

MAX_TOPICS = 65_536
_VETO = np.dtype([*Veto.scalar_fields(), ("uses_cone", "?")], align=True)

SETTINGS = np.dtype(
    [
        ("sigma_ns", "f8"),
        ("preamble_bytes", "i8"),
        ("unix_minus_monotonic_ns", "i8"),
        ("options", OPTIONS),
        ("rules", RULES),
        ("veto", _VETO),
        ("cuts", CUTS),
        ("finds_axis", "?"),
        ("altitude_m", "f8"),
        ("axis", axis.MODEL),
        ("site", sky.SITE),
    ],
    align=True,
)
SCRATCH = np.dtype(
    [
        ("packet", PACKET),
        ("dropped", "i8", MAX_DROPPED),  # rows of the table
        ("variances", "f8", MAX_DROPPED),
        ("rate_per_ns", "f8"),  # around the event in hand, if it was built from hits
        ("antennas_per_m2", "f8"),
        ("places", "f8", (16, 3)),
        ("axis", axis.ROOM),
        ("amplitude", "f8", MAX_HITS),
    ],
    align=True,
)
ANTENNA = np.dtype(
    [
        ("id", "i8"),
        ("x_m", "f8"),
        ("y_m", "f8"),
        ("z_m", "f8"),
        ("sigma_ns", "f8"),
        ("offset_ns", "f8"),
        ("gain", "f8"),
        ("masked", "?"),
    ],
    align=True,
)
SENDER = np.dtype([("seen", "i8"), ("last_seq", "i8"), ("unreadable", "i8")])


class State(NamedTuple):
    settings: Records  # one of each
    scratch: Records
    tag: Records
    antennas: Records
    antenna_slots: NDArray[np.int32]  # a hash table from id to row
    senders: Records  # one for each topic
    hits: Records  # the event as it came, ...
    table: Floats  # ... and as the fit reads it
    hit_slots: NDArray[np.int32]  # a hash table that finds an antenna named twice
    out: NDArray[np.uint8]
    counters: Records
    antenna_counters: Records
    cone: Cone
    sources: Sources
    slow_terms: Floats  # empty without a site


_KINDS: dict[str, Any] = {
    **{"settings": SETTINGS, "scratch": SCRATCH, "tag": TAG, "antennas": ANTENNA, "hits": HIT},
    **{"senders": SENDER, "antenna_slots": np.int32, "hit_slots": np.int32, "out": np.uint8},
    **{"counters": counters.COUNTERS, "antenna_counters": counters.ANTENNA_COUNTERS},
}
A_STATE = State(  # for its types
    **{name: np.zeros(1, kind) for name, kind in _KINDS.items()},
    table=A_TABLE,
    cone=new_cone(45.0, 1.0, 1.0, False),
    sources=new_sources(),
    slow_terms=sky.NO_TABLE,
)


def digest_of(config: Config, layout: Layout) -> str:
    """Covers what decides, and not where the service listens or what it is called."""
    deciding = {"fit", "cuts", "outliers", "veto", "axis", "site"} | (
        {"hits"} if config.hits.enabled else set()
    )
    text = (
        json.dumps(
            config.model_dump(include=deciding, exclude={"veto": {"memory_file"}}), sort_keys=True
        )
        + layout.digest()
    )
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def compile_settings(config: Config, origin: Origin | None = None) -> NDArray[Any]:
    """`origin` is that of positions which came in degrees: their x is true north."""
    settings = np.zeros(1, SETTINGS)
    fit = config.fit.arguments()
    settings["sigma_ns"] = fit.pop("sigma_ns")
    settings["options"] = new_options(**fit)
    settings["rules"] = config.outliers.as_record(RULES)
    settings["rules"]["min_distance_km"] = config.cuts.min_distance_km
    settings["rules"]["min_height_km"] = config.cuts.min_height_km
    settings["veto"] = config.veto.as_record(_VETO)
    settings["veto"]["uses_cone"] = config.veto.method == "cone"
    settings["cuts"] = compile_cuts(config.cuts)
    settings["finds_axis"], settings["axis"] = (
        config.axis.enabled,
        config.axis.as_record(axis.MODEL),
    )
    site, place = config.site, origin or config.site.origin
    settings["altitude_m"] = (place or site).altitude_m
    if place:
        turn_deg = 0.0 if origin else site.x_azimuth_deg
        settings["site"] = sky.new_site(*place[:2], turn_deg, site.clock == "gps")
    return settings


def antenna_records(layout: Layout, sigma_ns: float) -> Records:
    antennas = np.zeros(len(layout), ANTENNA)
    antennas["id"], antennas["masked"] = layout.ids, layout.masked
    antennas["x_m"], antennas["y_m"], antennas["z_m"] = layout.position_m.T
    antennas["sigma_ns"] = np.where(np.isnan(layout.sigma_ns), sigma_ns, layout.sigma_ns)
    antennas["offset_ns"], antennas["gain"] = layout.offset_ns, layout.gain
    return antennas


def empty_slots(entries: int) -> NDArray[np.int32]:
    return np.full(1 << (4 * entries).bit_length(), -1, np.int32)
