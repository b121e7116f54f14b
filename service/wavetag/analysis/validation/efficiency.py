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
from wavetag.events.blocks import Block, HitRows, Times
from wavetag.files.recording import Received
from wavetag.offline.run import OfflineRun
from wavetag.readers.source import Source
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.tags.container import Tagged, Tags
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


def inject(source: Source, config: Config, plain: Tags, showers: Block) -> tuple[Tags, Integers]:
    """The tags of both together, and each shower's row among them, or −1 if it has none. `plain`
    are the tags of the background alone."""
    t0_ns = showers.middle_ns()
    if source.messages is None:
        both = Block.join([*source.blocks, showers])
        source = replace(
            source, blocks=[both[np.argsort(np.r_[clock_ns(plain), t0_ns], kind="stable")]]
        )
    elif "wait_ns" not in plain and not source.holds_hits:
        source = replace(
            source, messages=_among_events(list(source.messages or ()), clock_ns(plain), showers)
        )
    else:
        assert plain.layout is not None
        messages = _among_hits(list(source.messages or ()), showers, plain.layout)
        tags = run_quietly(replace(source, messages=messages), config)
        first_ns, rows = np.ma.filled(tags.first_hit_ns, 0), []
        for time_ns, size in zip(t0_ns, showers.sizes, strict=True):
            near = (np.abs(first_ns - time_ns) < _SAME_EVENT_NS) & (2 * tags.n_antennas > size)
            rows.append(max(np.flatnonzero(near), key=tags.accept.__getitem__, default=-1))
        return tags, np.array(rows)
    tags = run_quietly(source, config)
    rows_by_id = {event: row for row, event in enumerate(tags.records["event"].tolist())}
    return tags, np.array([rows_by_id.get(event, -1) for event in showers.event.tolist()])


def clock_ns(tags: Tags) -> Integers:
    """A reading for each tag that never falls, and that one absurd time does not move."""
    times_ns = np.pad(np.ma.filled(tags.first_hit_ns, 0), 2, "reflect")
    return np.maximum.accumulate(
        np.sort(np.lib.stride_tricks.sliding_window_view(times_ns, 5))[:, 2]
    )


class Background(NamedTuple):
    """Held in memory, so that it can be run again and again."""

    source: Source
    plain: Tags
    start_ns: int
    span_ns: int


def hold(source: Source, config: Config) -> Background:
    if source.messages is None:
        origin = source.origin or (source.layout and source.layout.origin) or None
        source = replace(
            source, blocks=[source.whole_block("injection")], layout=None, origin=origin
        )
    else:
        source = replace(source, messages=list(source.messages))
    plain = run_quietly(source, config)
    times_ns = clock_ns(plain) if len(plain) > 2 else np.zeros(1, np.int64)
    times_ns = times_ns[np.abs(times_ns) > NO_CLOCK_NS]
    if not len(times_ns) or (span_ns := int(times_ns[-1] - times_ns[0])) < _LEAST_GAP_NS:
        raise InputError(
            f"{source.name}: its events need times on one clock, over a quarter of a second or more"
        )
    return Background(source, plain, int(times_ns[0]), span_ns)


def batches(
    sample: Sample, background: Background, gap_ns: int, most: int, seed: int
) -> Iterator[tuple[Integers, Block]]:
    """Up to `most` of the showers at random times, far enough apart not to become a background
    themselves. Each batch is for one pass over the background, and comes with its indices."""
    rng = np.random.default_rng(seed)
    at_once = min(max(background.span_ns // gap_ns, 1), len(sample))
    order = rng.permutation(len(sample))[: min(at_once * _MAX_PASSES, most)]
    for start in range(0, len(order), at_once):
        part = np.sort(order[start : start + at_once])
        steps = (np.arange(len(part)) + rng.uniform(0.05, 0.95, len(part))) / len(part)
        t0_ns = background.start_ns + (steps * background.span_ns).astype(np.int64)
        yield part, _block(sample.select(np.isin(np.arange(len(sample)), part)), t0_ns)


def injected(
    sample: Sample, background: Background, config: Config, seed: int, note: Notes
) -> Efficiency:
    (source, plain, _, span_ns), fates, chosen = background, list[str](), list[int]()
    for part, showers in batches(sample, background, _LEAST_GAP_NS, len(sample), seed):
        tags, rows = inject(source, config, plain, showers)
        chosen += part.tolist()
        fates += [
            fate if row >= 0 else UNSEEN for row, fate in zip(rows, _fates(tags[rows]), strict=True)
        ]
    if len(chosen) < len(sample):
        note(f"{source.name} lasts {span_ns / 1e9:.0f} s, which has room for {len(chosen)} showers")
    zenith_deg, sizes = sample.truth_deg[chosen, 0], sample.sizes[chosen]
    squared_pulls, accepted = alone(sample, config).squared_pulls[chosen], int(plain.accept.sum())
    return Efficiency(zenith_deg, sizes, fates, squared_pulls, source.name, len(plain), accepted)
