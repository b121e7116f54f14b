"""What a configuration keeps of known showers, alone or among a site's own background."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from wavetag.analysis.exposure.conditions import Survey, survey
from wavetag.analysis.exposure.probing import KEPT, Probed, Scores, probe
from wavetag.analysis.samples import Sample, angular_error_deg, coverage
from wavetag.detector.account import Account
from wavetag.events.blocks import Block, HitRows, Times
from wavetag.metrics.spells import BLIND
from wavetag.offline.run import OfflineRun
from wavetag.readers.source import Source
from wavetag.site.settings import Config
from wavetag.tags.container import Tagged, Tags
from wavetag_kernels.aliases import Floats, Integers

ZENITH_EDGES, SIZE_EDGES = (0, 20, 35, 50, 60, 70, 75, 80, 84, 90), (0, 5, 6, 7, 10, 20, 60, np.inf)
_SAME_PLACE_M = 30.0


class Bin(NamedTuple):
    name: str
    size: int
    kept: int
    lost: Counter[str]  # by the first cut failed
    coverage: list[float]  # of the true axis, by the regions of `error_deg`


class Efficiency(NamedTuple):
    zenith_deg: Floats
    sizes: Integers
    fates: list[str]
    squared_pulls: Floats  # of the true axis, in a round region with the rms `error_deg`
    background: str | None = None
    background_events: int = 0
    background_accepted: int = 0

    def _bin(self, name: str, chosen: NDArray[np.bool_]) -> Bin:
        lost = Counter(itertools.compress(self.fates, chosen))
        size, kept = lost.total(), lost.pop(KEPT, 0)
        return Bin(name, size, kept, lost, coverage(self.squared_pulls[chosen]) if size else [])

    def overall(self) -> Bin:
        return self._bin("all", np.ones(len(self.fates), bool))

    def by_zenith(self) -> list[Bin]:
        pairs, z = itertools.pairwise(ZENITH_EDGES), self.zenith_deg
        return [b for a, c in pairs if (b := self._bin(f"{a}–{c}°", (z >= a) & (z < c))).size]

    def by_size(self) -> list[Bin]:
        def name(low: float, high: float) -> str:
            return (
                f"{low}+" if high == np.inf else f"{low}–{high - 1}" if high > low + 1 else str(low)
            )

        pairs, n = itertools.pairwise(SIZE_EDGES), self.sizes
        return [b for a, c in pairs if (b := self._bin(name(a, c), (n >= a) & (n < c))).size]


def _block(sample: Sample, t0_ns: Integers) -> Block:
    ids, sizes = np.arange(len(sample)), np.diff(sample.offsets)
    times = Times.of(
        np.repeat(t0_ns, sizes),
        sample.time_ns - np.repeat(sample.time_ns[sample.offsets[:-1]], sizes),
    )
    rows = np.arange(len(sample.time_ns))
    hits = HitRows(rows, np.repeat(ids, sizes), *times, None, sample.position_m, sample.sigma_ns)
    return Block(ids, sample.offsets, hits)


def run_quietly(source: Source, config: Config) -> Tags:
    run = OfflineRun(source, config, lambda _: None)
    return Tags(Tagged.join(list(run)), run.context)


def _fates(tags: Tags) -> list[str]:
    return [reasons[0] if reasons else KEPT for reasons in tags.reasons]


def tags_alone(sample: Sample, config: Config) -> Tags:
    """With no clock, so that only listed sources veto."""
    if sample.altitude_m is not None:
        site = config.site.model_copy(update={"altitude_m": sample.altitude_m})
        config = config.model_copy(update={"site": site})
    block = _block(sample, np.zeros(len(sample), np.int64))
    return run_quietly(Source(sample.name, [block]), config)


def alone(sample: Sample, config: Config) -> Efficiency:
    tags = tags_alone(sample, config)
    miss_deg = angular_error_deg(tags.zenith_deg, tags.azimuth_deg, sample.truth_deg)
    squared_pulls = 2.0 * (miss_deg / tags.error_deg) ** 2
    return Efficiency(sample.truth_deg[:, 0], sample.sizes, _fates(tags), squared_pulls)


class Background(NamedTuple):
    """A stream that can be run again and again."""

    reopen: Callable[[], Source]
    survey: Survey

    @classmethod
    def of(cls, reopen: Callable[[], Source], config: Config) -> "Background":
        run = OfflineRun(source := reopen(), config, lambda _: None, hits=True)
        return cls(
            reopen, survey(source.name, run, run.context, Account(run.watcher), lambda _: None)
        )

    @classmethod
    def held(cls, source: Source, config: Config) -> "Background":
        """In memory."""
        if source.messages is None:
            source = replace(source, blocks=list(source.blocks))
        else:
            source = replace(source, messages=list(source.messages))
        return cls.of(lambda: source, config)


def inject(sample: Sample, background: Background, config: Config, seed: int) -> Probed:
    """At live times, and without their hits on the antennas that were then down."""
    rng, conditions = np.random.default_rng(seed), background.survey.conditions
    times_ns, order = conditions.draw_times_ns(rng, len(sample)), rng.permutation(len(sample))
    showers = _block(sample, times_ns[order.argsort()])[order]
    if conditions.lost and (layout := background.survey.layout):
        places_m = np.nan_to_num(np.asarray(showers.hits.position_m), nan=1e12)
        apart_m, rows = KDTree(np.nan_to_num(layout.position_m, nan=-1e12)).query(places_m)
        is_lost = conditions.is_lost(layout.ids[rows], times_ns[showers.owners])
        showers = showers.keeping(~(is_lost & (apart_m < _SAME_PLACE_M)))
    fates, records, scores, own = probe(background.reopen(), config, showers, times_ns)
    is_blind, back = conditions.is_blind(times_ns), order.argsort()
    scores = Scores(*np.where(is_blind, -np.inf, scores)[:, back])
    return Probed(np.where(is_blind, BLIND, fates)[back], records[back], scores, own)


def among(lone: Efficiency, probed: Probed, background: Background) -> Efficiency:
    return lone._replace(
        fates=probed.fates.tolist(),
        background=background.reopen().name,
        background_events=background.survey.events,
        background_accepted=len(probed.background.at_once),
    )
