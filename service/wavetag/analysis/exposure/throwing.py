"""One slice of a season: showers are thrown at the array as it then was, and followed to their
tags.

    exposure = ∫dt ∫dΩ ∫dA⊥ ε

Times are drawn evenly over the live time, directions evenly in solid angle, and each bin's energies
evenly in their logarithm. Each core is drawn in a rectangle across the shower's axis, which holds
the array and all that the shower can reach. So each throw stands for its own share of that
integral.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.analysis.exposure.conditions import Conditions
from wavetag.analysis.exposure.probing import KEPT, probe
from wavetag.events.blocks import Block, HitRows, Times
from wavetag.readers.source import Source
from wavetag.season.revisiting import source_of
from wavetag.season.slicing import Slice
from wavetag.simulation.dirt import MARGIN_NS
from wavetag.simulation.showers import Hits, Primaries, ShowerModel, draw_depths, unit_vectors
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag_kernels.aliases import Floats, Integers

ENERGY_EDGES_EEV = 10 ** np.linspace(-2.0, 2.0, 21)
# Most throws go where the thresholds of radio arrays lie, since few of those trigger.
_BIN_SHARES = 0.12 + np.exp(-0.5 * np.log(ENERGY_EDGES_EEV[:-1] / 0.16) ** 2)
_BIN_SHARES /= _BIN_SHARES.sum()
THRESHOLD_FACTORS = 0.8, 1.0, 1.2
YEAR_S = 365.25 * 86_400
UNTRIGGERED, ANTENNAS_DOWN, BLIND, LOW_SCORE = "not triggered", "antennas down", "blind", "score"
_RANDOM_EXCESS = 0.2  # a random hit's amplitude is typically this share above the threshold
THROW = np.dtype(
    [
        ("energy_eev", float),
        ("weight", float),  # in km² sr yr
        ("triggers", bool, len(THRESHOLD_FACTORS)),  # the antennas that were alive
        ("fate", object),
        ("measured_eev", float),  # its tag's, which is the electromagnetic energy
        ("ra_deg", float),
        ("dec_deg", float),
    ]
)


class Terms(NamedTuple):
    """What all the slices share."""

    config: Config
    array: Layout  # the antennas at which showers are thrown
    layout: Layout | None  # the season's own, if its hits have no positions
    zenith_deg: tuple[float, float]
    min_antennas: int  # that the DAQ needs for an event
    min_score: float
    has_amplitudes: bool


class Job(NamedTuple):
    part: Slice
    conditions: Conditions
    count: int  # type: ignore[assignment]
    seed: tuple[int, int]


def draw_showers(
    rng: np.random.Generator, model: ShowerModel, zenith_deg: tuple[float, float], count: int
) -> tuple[Primaries, Floats]:
    """Also the aperture in km² sr over which each was drawn, over its bin's share of the throws."""
    highest, lowest = np.cos(np.radians(zenith_deg))
    zeniths_deg = np.degrees(np.arccos(rng.uniform(lowest, highest, count)))
    azimuths_deg = rng.uniform(0.0, 360.0, count)
    toward = unit_vectors(zeniths_deg, azimuths_deg)
    bins = rng.choice(len(_BIN_SHARES), count, p=_BIN_SHARES)
    low_eev, high_eev = ENERGY_EDGES_EEV[bins], ENERGY_EDGES_EEV[bins + 1]
    energy_eev = low_eev * (high_eev / low_eev) ** rng.random(count)
    cores_m = np.tile(model.centre_m, (count, 1))
    primaries = Primaries(energy_eev, toward, cores_m, draw_depths(rng, energy_eev))
    reach_m, area_m2 = model.reach_m(primaries, min(THRESHOLD_FACTORS)), np.ones(count)
    along_zenith = unit_vectors(zeniths_deg + 90.0, azimuths_deg)
    for side in (along_zenith, np.cross(toward, along_zenith)):
        low_m, high_m = model.extent_m(side)
        cores_m += side * rng.uniform(low_m - reach_m, high_m + reach_m)[:, None]
        area_m2 *= high_m - low_m + 2 * reach_m
    cores_m -= (
        toward * ((cores_m[:, 2] - model.centre_m[2]) / toward[:, 2])[:, None]
    )  # to the ground
    return primaries, 1e-6 * area_m2 * 2 * np.pi * (highest - lowest) / _BIN_SHARES[bins]


def _with_random_hits(
    rng: np.random.Generator, hits: Hits, model: ShowerModel, rate_hz: float
) -> Hits:
    """In the DAQ's window about each shower."""
    showers, firsts = np.unique(hits.shower, return_index=True)
    if not len(showers):
        return hits
    start_ns = np.minimum.reduceat(hits.time_ns, firsts) - MARGIN_NS
    stop_ns = np.maximum.reduceat(hits.time_ns, firsts) + MARGIN_NS
    counts = rng.poisson(len(model.rows) * rate_hz * 1e-9 * (stop_ns - start_ns))
    own = np.repeat(np.arange(len(showers)), counts)
    row, excess = (
        rng.integers(len(model.rows), size=len(own)),
        rng.exponential(_RANDOM_EXCESS, len(own)) + 1,
    )
    time_ns = rng.uniform(start_ns[own], stop_ns[own])
    random = Hits(showers[own], row, time_ns, excess * model.thresholds[row], excess)
    both = Hits(*(np.r_[pair] for pair in zip(hits, random, strict=True)))
    return both.take(both.shower.argsort(kind="stable"))


def _throw(
    rng: np.random.Generator, terms: Terms, conditions: Conditions, times_ns: Integers
) -> tuple[NDArray[Any], Block]:
    """At times between which the layout does not change. The block has the showers that trigger."""
    then, throws = terms.array.at(int(times_ns[0])), np.zeros(len(times_ns), THROW)
    model = ShowerModel(then, terms.config)
    primaries, throws["weight"] = draw_showers(rng, model, terms.zenith_deg, len(throws))
    throws["energy_eev"], ids = primaries.energy_eev, then.ids[model.rows]

    def alive(hits: Hits) -> Hits:
        return hits.take(~conditions.is_lost(ids[hits.row], times_ns[hits.shower]))

    def triggers(hits: Hits, factor: float = 1.0) -> Any:
        counts = np.bincount(hits.shower[hits.excess >= factor], minlength=len(throws))
        return counts >= terms.min_antennas

    lit = model.hits(rng, primaries, min(THRESHOLD_FACTORS))
    heard = alive(lit)
    throws["triggers"] = np.column_stack([triggers(heard, factor) for factor in THRESHOLD_FACTORS])
    causes = ~triggers(lit), ~triggers(heard), conditions.is_blind(times_ns)
    throws["fate"] = np.select(causes, [UNTRIGGERED, ANTENNAS_DOWN, BLIND], KEPT)

    hits = heard.take((heard.excess >= 1.0) & (throws["fate"] == KEPT)[heard.shower])
    hits = alive(_with_random_hits(rng, hits, model, conditions.random_hz))
    rows = model.rows[hits.row]
    noise_ns = conditions.timing_scale * np.nan_to_num(then.sigma_ns, nan=terms.config.fit.sigma_ns)
    found = HitRows(
        np.arange(len(rows)),
        hits.shower,
        *Times.of(times_ns[hits.shower], rng.normal(hits.time_ns, noise_ns[rows])),
        then.ids[rows],
        then.position_m[rows],
        then.sigma_ns[rows],
        hits.amplitude * model.units_per_uv_m if terms.has_amplitudes else None,
    )
    return throws, Block.of_runs(found)


def throw_into(source: Source, terms: Terms, job: Job) -> NDArray[Any]:
    """Returns a THROW for each shower."""
    rng = np.random.default_rng(job.seed)
    times_ns = job.conditions.draw_times_ns(rng, job.count)
    epochs = np.unique(terms.array.valid_ns()).searchsorted(times_ns, "right")
    parts = np.split(times_ns, np.flatnonzero(np.diff(epochs)) + 1)
    each, blocks = zip(*(_throw(rng, terms, job.conditions, own) for own in parts), strict=True)
    throws = np.concatenate(each)
    throws["weight"] *= job.conditions.live_s / YEAR_S / job.count
    throws["measured_eev"] = throws["ra_deg"] = throws["dec_deg"] = np.nan
    if len(sent := np.flatnonzero(throws["fate"] == KEPT)):
        fates, records, scores, _ = probe(source, terms.config, Block.join(blocks), times_ns[sent])
        is_low = (fates == KEPT) & (scores.in_hindsight < terms.min_score)
        throws["fate"][sent] = np.where(is_low, LOW_SCORE, fates)
        throws["measured_eev"][sent] = records["energy_eev"]
        throws["ra_deg"][sent], throws["dec_deg"][sent] = records["ra_deg"], records["dec_deg"]
    return throws


def throw_into_slice(terms: Terms, job: Job) -> NDArray[Any]:
    return throw_into(source_of([job.part], terms.layout, "the season"), terms, job)
