"""What a configuration keeps of known showers, alone or among a site's own background."""

import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.analysis.samples import Sample, angular_error_deg, coverage
from wavetag.errors import InputError, Notes
from wavetag.files.blocks import Block, HitRows
from wavetag.files.recording import Received
from wavetag.files.times import Times
from wavetag.offline.run import OfflineRun
from wavetag.offline.sources import Source
from wavetag.offline.tags import Tagged, Tags
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.wire.format import NO_CLOCK_NS, pack, unpack
from wavetag_kernels.aliases import Floats, Integers

KEPT, UNSEEN = "kept", "no tag"
ZENITH_EDGES, SIZE_EDGES = (0, 20, 35, 50, 60, 70, 75, 80, 84, 90), (0, 5, 6, 7, 10, 20, 60, np.inf)
_FIRST_ID = -(2**62)  # injected events' ids, which no DAQ has
_LEAST_GAP_NS, _MAX_PASSES = 250_000_000, 20
_SAME_EVENT_NS, _SAME_PLACE_M = 100_000, 30.0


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
    ids, sizes = _FIRST_ID + np.arange(len(sample)), np.diff(sample.offsets)
    times = Times.of(
        np.repeat(t0_ns, sizes),
        sample.time_ns - np.repeat(sample.time_ns[sample.offsets[:-1]], sizes),
    )
    rows = np.arange(len(sample.time_ns))
    hits = HitRows(rows, np.repeat(ids, sizes), *times, None, sample.position_m, sample.sigma_ns)
    return Block(ids, sample.offsets, hits)


def _tags(source: Source, config: Config) -> Tags:
    run = OfflineRun(source, config, lambda _: None)
    return Tags(Tagged.join(list(run)), run.context)


def _fates(tags: Tags) -> list[str]:
    return [reasons[0] if reasons else KEPT for reasons in tags.reasons]


def alone(sample: Sample, config: Config) -> Efficiency:
    """With no clock, so that only listed sources veto."""
    if sample.altitude_m is not None:
        site = config.site.model_copy(update={"altitude_m": sample.altitude_m})
        config = config.model_copy(update={"site": site})
    tags = _tags(Source(sample.name, [_block(sample, np.zeros(len(sample), np.int64))]), config)
    miss_deg = angular_error_deg(tags.zenith_deg, tags.azimuth_deg, sample.truth_deg)
    squared_pulls = 2.0 * (miss_deg / tags.error_deg) ** 2
    return Efficiency(sample.truth_deg[:, 0], np.diff(sample.offsets), _fates(tags), squared_pulls)


def _among_events(
    messages: list[Received], times_ns: Integers, showers: Block
) -> Iterator[Received]:
    """`times_ns` is the clock's reading at each message."""
    due = deque(zip(showers.middle_ns().tolist(), showers.packets(), strict=True))
    for message, time_ns in zip(messages, times_ns.tolist(), strict=False):
        while due and due[0][0] <= time_ns:
            yield Received(message.time_ns, [b"injected", pack(due.popleft()[1])])
        yield message


def _among_hits(messages: list[Received], showers: Block, layout: Layout) -> Iterator[Received]:
    """Each hit joins the first batch of its antenna that reaches its time."""
    due: dict[int, deque[int]] = defaultdict(deque)
    for place_m, time_ns in zip(
        np.asarray(showers.hits.position_m), showers.hits.whole_ns.tolist(), strict=True
    ):
        row = (apart_m := np.linalg.norm(layout.position_m - place_m, axis=1)).argmin()
        if apart_m[row] > _SAME_PLACE_M:
            raise InputError(
                "to go among hit packets, the showers must be on the layout's own antennas"
            )
        due[int(layout.ids[row])].append(time_ns + round(layout.offset_ns[row]))
    for message in messages:
        packet = unpack(message.frames[-1]) or {}
        own, times, t0_ns = packet.get("antenna"), packet.get("time_ns"), packet.get("t0_ns") or 0
        times = (
            np.frombuffer(times).tolist()
            if isinstance(times, bytes) and not len(times) % 8
            else times
        )
        if isinstance(own, int) and due[own] and isinstance(times, list) and isinstance(t0_ns, int):
            reach_ns = t0_ns + max((t for t in times if isinstance(t, int | float)), default=0)
            while due[own] and due[own][0] <= reach_ns:
                times.append(due[own].popleft() - t0_ns)
            message = Received(
                message.time_ns, [*message.frames[:-1], pack(packet | {"time_ns": times})]
            )
        yield message


def _inject(source: Source, config: Config, plain: Tags, showers: Block) -> list[str]:
    """The showers' fates. `plain` are the tags of the background alone."""
    t0_ns = showers.middle_ns()
    if source.messages is None:
        both = Block.join([*source.blocks, showers])
        times_ns = np.r_[_clock_ns(plain), t0_ns]
        tags = _tags(replace(source, blocks=[both[np.argsort(times_ns, kind="stable")]]), config)
    elif "wait_ns" not in plain and not source.holds_hits:
        tags = _tags(
            replace(
                source, messages=_among_events(list(source.messages), _clock_ns(plain), showers)
            ),
            config,
        )
    else:
        layout = plain.layout
        assert layout is not None
        tags = _tags(
            replace(source, messages=_among_hits(list(source.messages), showers, layout)), config
        )
        first_ns, fates = np.ma.filled(tags.first_hit_ns, 0), []
        for time_ns, size in zip(t0_ns, showers.sizes, strict=True):
            near = tags[
                (np.abs(first_ns - time_ns) < _SAME_EVENT_NS) & (2 * tags.n_antennas > size)
            ]
            fates.append(min(_fates(near), key=lambda fate: fate != KEPT, default=UNSEEN))
        return fates
    ours = tags[np.isin(tags.records["event"], showers.event)]
    return _fates(ours) + [UNSEEN] * (len(showers) - len(ours))


def _clock_ns(tags: Tags) -> Integers:
    """A reading for each tag that never falls, and that one absurd time does not move."""
    times_ns = np.pad(np.ma.filled(tags.first_hit_ns, 0), 2, "reflect")
    return np.maximum.accumulate(
        np.sort(np.lib.stride_tricks.sliding_window_view(times_ns, 5))[:, 2]
    )


def injected(sample: Sample, source: Source, config: Config, seed: int, note: Notes) -> Efficiency:
    """At random times, far enough apart not to become a background themselves."""
    if source.messages is None:
        source = replace(source, blocks=[source.whole_block("injection")], layout=None)
    else:
        source = replace(source, messages=list(source.messages))
    plain, rng = _tags(source, config), np.random.default_rng(seed)
    clock_ns = _clock_ns(plain) if len(plain) > 2 else np.zeros(1, np.int64)
    clock_ns = clock_ns[np.abs(clock_ns) > NO_CLOCK_NS]
    if not len(clock_ns) or (span_ns := int(clock_ns[-1] - clock_ns[0])) < _LEAST_GAP_NS:
        raise InputError(
            f"{source.name}: its events need times on one clock, over a quarter of a second or more"
        )
    at_once = min(span_ns // _LEAST_GAP_NS, len(sample))
    order = rng.permutation(len(sample))[: at_once * _MAX_PASSES]
    if len(order) < len(sample):
        note(
            f"{source.name} lasts {span_ns / 1e9:.0f} s, which has room for {len(order)} of the "
            "showers"
        )
    fates, chosen = [], []
    for start in range(0, len(order), at_once):
        chosen += sorted(part := order[start : start + at_once])
        steps = (np.arange(len(part)) + rng.uniform(0.05, 0.95, len(part))) / len(part)
        t0_ns = clock_ns[0] + (steps * span_ns).astype(np.int64)
        showers = _block(sample.select(np.isin(np.arange(len(sample)), part)), t0_ns)
        fates += _inject(source, config, plain, showers)
    zenith_deg, sizes = sample.truth_deg[chosen, 0], np.diff(sample.offsets)[chosen]
    squared_pulls, accepted = alone(sample, config).squared_pulls[chosen], int(plain.accept.sum())
    return Efficiency(zenith_deg, sizes, fates, squared_pulls, source.name, len(plain), accepted)
