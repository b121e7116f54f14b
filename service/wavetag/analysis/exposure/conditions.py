"""The state of the detector while a stream was taken, as far as a thrown shower meets it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.detector.account import Account
from wavetag.errors import InputError, Notes
from wavetag.metrics.spells import BLIND, DOWN, Spell
from wavetag.ranking.ranker import Ranker
from wavetag.simulation.dirt import MARGIN_NS
from wavetag.site.layout import Layout
from wavetag.tags.container import Context, Tagged
from wavetag.wire.format import MAX_HITS
from wavetag_kernels.aliases import Integers
from wavetag_kernels.geometry import C_M_PER_NS

_LEAST_LIVE_S = 0.25
_SURE_HITS, _SURE_EVENTS = 8, 20  # for the timing noise: so many candidates, of so many hits
_KEPT = ["score", "energy_eev", "zenith_deg", "axis_zenith_deg", "ra_deg", "dec_deg"]
_FOR_NOISE = ["n_antennas", "dropped_count", "length_m", "chi2", "curvature_per_km"]
_COLUMNS = [*_KEPT, *_FOR_NOISE, "sigma_curvature_per_km"]


class Conditions(NamedTuple):
    stretches_ns: Integers  # the start and the stop of each stretch of live time
    lost: list[Spell]  # in which an antenna gave no hit that a fit could use
    blind: list[Spell]
    random_hz: float  # of each antenna
    timing_scale: float  # the hits' scatter, over the timing error that the settings state

    @property
    def live_s(self) -> float:
        return 1e-9 * float(np.diff(self.stretches_ns).sum())

    def between(self, start_ns: int, stop_ns: int) -> "Conditions":
        stretches_ns = np.clip(self.stretches_ns, start_ns, min(stop_ns, 2**63 - 1))
        lost = [s for s in self.lost if s.start_ns < stop_ns and s.stop_ns >= start_ns]
        return self._replace(stretches_ns=stretches_ns[np.diff(stretches_ns)[:, 0] > 0], lost=lost)

    def draw_times_ns(self, rng: np.random.Generator, count: int) -> Integers:
        """Evenly over the live time, and in order."""
        ends_ns = np.diff(self.stretches_ns)[:, 0].cumsum()
        lived_ns = rng.integers(ends_ns[-1], size=count)
        which = ends_ns.searchsorted(lived_ns, "right")
        return np.sort(self.stretches_ns[which, 1] - (ends_ns[which] - lived_ns))

    def is_lost(self, antenna: Integers, times_ns: Integers) -> NDArray[np.bool_]:
        """Of hits that are in order of time."""
        is_lost = np.zeros(len(antenna), bool)
        for spell in self.lost:
            during = slice(*times_ns.searchsorted([spell.start_ns, spell.stop_ns]))
            is_lost[during] |= antenna[during] == spell.antenna
        return is_lost

    def is_blind(self, times_ns: Integers) -> NDArray[np.bool_]:
        is_blind = np.zeros(len(times_ns), bool)
        for spell in self.blind:
            is_blind[slice(*times_ns.searchsorted([spell.start_ns, spell.stop_ns]))] = True
        return is_blind


class Survey(NamedTuple):
    conditions: Conditions
    layout: Layout | None
    candidates: dict[str, NDArray[Any]]  # with their scores in hindsight
    down: list[Spell]
    evidence: str  # for the live time
    events: int
    smallest: int  # the fewest hits in any event


def _random_hz(candidates: dict[str, NDArray[Any]], antennas: int) -> float:
    """From the hits that the candidates' fits left out."""
    span_ns = np.sqrt(12.0) * np.nan_to_num(candidates["length_m"]) / C_M_PER_NS
    watched_s = 1e-9 * antennas * np.sum(span_ns + 2 * MARGIN_NS)
    return float(candidates["dropped_count"].sum() / watched_s) if watched_s else 0.0


def _timing_scale(candidates: dict[str, NDArray[Any]]) -> float:
    """By the χ² about a curved front, which has four parameters. It is at least 1."""
    of_curvature = (candidates["curvature_per_km"] / candidates["sigma_curvature_per_km"]) ** 2
    chi2, hits = candidates["chi2"] - of_curvature, candidates["n_antennas"]
    is_sure = (hits >= _SURE_HITS) & np.isfinite(chi2)
    if is_sure.sum() < _SURE_EVENTS:
        return 1.0
    return float(np.sqrt(max(np.median(chi2[is_sure] / (hits[is_sure] - 4)), 1.0)))


def survey(
    name: str, tags: Iterable[Tagged], context: Context, account: Account, note: Notes
) -> Survey:
    """One pass over a stream's tags."""
    ranker, parts, events, smallest = Ranker(context, 1, account), [], 0, MAX_HITS

    def keep(due: Tagged) -> None:
        parts.append([due.records[key].astype(float) for key in _COLUMNS])

    for tagged in tags:
        keep(ranker.add(tagged))
        sizes = tagged.records["n_antennas"] + tagged.records["dropped_count"]
        events, smallest = events + len(sizes), int(sizes.min(initial=smallest))
    keep(ranker.release(ranker.hindsight.waiting))
    ranker.finish(note)
    if account.live_time.seconds < _LEAST_LIVE_S:
        raise InputError(
            f"{name}: its events need times on one clock, over a quarter of a second or more"
        )
    candidates = dict(zip(_COLUMNS, np.concatenate(parts, axis=1), strict=True))
    spells, layout = account.spells(), account.layout
    conditions = Conditions(
        account.live_time.stretches_ns(),
        [spell for spell in spells if spell.costs_hits],
        [spell for spell in spells if spell.state == BLIND],
        _random_hz(candidates, int(np.sum(~layout.masked)) if layout else 0),
        _timing_scale(candidates),
    )
    down = [spell for spell in spells if spell.state == DOWN]
    return Survey(
        conditions, layout, candidates, down, account.live_time.evidence, events, smallest
    )
