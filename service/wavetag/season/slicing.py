"""Where a season is cut into slices, and how far back each is warmed up.

The cuts depend only on the set of events, and not on the files that hold them. They are found from
a sample: the events whose fingerprints end in ten zero bits. A range of time is halved, at round
binary numbers, until it holds few enough of those. So new files move only the cuts near them.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wavetag.season.store import Piece, Stream, digest_of
from wavetag.season.stretch import SAME_EVENT_NS, Stretch, scrambled
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Integers

_SLICE_EVENTS = 1 << 18  # at most. So many take a few seconds
# Where there are more rare sources than the veto has room for, those that it holds depend on the
# whole past, and no warm-up finds the same ones. That changes about one decision in 3 s, which is
# over 0.1% of a slow stream. So a slow stream is cut only past the size of a season of GRAND's.
_SLOW_HZ, _SLOW_SLICE_EVENTS = 500.0, 1 << 23
LEAST_SLICE_EVENTS = 1 << 13
_SAMPLED = 1 << 10  # one event in so many
_WARM_SHARE = 8  # a slice is warmed on an eighth as many events as it may hold
# Hit packets do not tell how many events they hold, so 8.6 s of them count as one of the sample.
_HITS_TICK_NS = 1 << 33
_HITS_AHEAD_NS = 30 * 10**9  # a hit comes in its antenna's next packet, which may be this late
EARLIEST, LATEST = -(2**63), 2**63


class Part(NamedTuple):
    """A piece, and whose it is."""

    piece: Piece
    store: str
    file: str
    is_gone: bool  # its file was moved or deleted, so a copy elsewhere is named first


class Slice(NamedTuple):
    """It holds the events whose order is from `start` up to `stop`, and reads those from `warm` up
    to `ahead`. Its name changes with anything that could change its tags."""

    name: str
    stream: Stream
    warm: int
    start: int
    stop: int
    ahead: int
    parts: list[Part]
    is_whole_season: bool = True  # its stream is the season's only one

    @property
    def times_ns(self) -> tuple[int, int]:
        """Between which all that it reads lies."""
        first, last = self.parts[0].piece.first, max(part.piece.last for part in self.parts)
        if not self.stream.on_clock:
            return -NO_CLOCK_NS, NO_CLOCK_NS
        reach = _HITS_AHEAD_NS if self.stream.kind == "hits" else SAME_EVENT_NS
        return max(first, self.warm) - reach, min(last, self.ahead) + reach


def sample_of(stream: Stream, stretch: Stretch) -> bytes:
    order = stretch.labels["order"]
    if stream.kind == "hits":
        return np.unique(order // _HITS_TICK_NS * _HITS_TICK_NS).tobytes()
    return bytes(order[scrambled(stretch.labels["fingerprint"]) % _SAMPLED == 0].tobytes())


def _room(sample: Integers, stream: Stream, slice_events: int | None) -> int:
    """How many of the sample a slice may hold, where the events are as dense as these."""
    spacing_ns = np.median(np.diff(sample)) / _SAMPLED if len(sample) > 1 else 0.0
    is_slow = stream.kind == "events" and spacing_ns > 1e9 / _SLOW_HZ
    return (slice_events or (_SLOW_SLICE_EVENTS if is_slow else _SLICE_EVENTS)) // _SAMPLED


def cuts_of(sample: Integers, stream: Stream, slice_events: int | None) -> Iterator[int]:
    if len(sample) > _room(sample, stream, slice_events):
        low, high = int(sample[0]) - EARLIEST, int(sample[-1]) - EARLIEST
        shift = (low ^ high).bit_length() - 1
        cut = (high >> shift << shift) + EARLIEST
        yield from cuts_of(sample[: (middle := sample.searchsorted(cut))], stream, slice_events)
        yield cut
        yield from cuts_of(sample[middle:], stream, slice_events)


def slices_of(
    stream: Stream, parts: Sequence[Part], slice_events: int | None, setup: Callable[[Slice], str]
) -> Iterator[Slice]:
    """In order. `setup` gives a digest of a slice's settings, layout and software."""
    parts = sorted(parts, key=lambda part: (part.piece.first, part.piece.digest, part.file))
    sample = np.unique(np.frombuffer(b"".join(part.piece.sample for part in parts), np.int64))
    firsts, lasts = np.array([part.piece[1:3] for part in parts]).T
    for start, stop in itertools.pairwise(
        [EARLIEST, *cuts_of(sample, stream, slice_events), LATEST]
    ):
        warm, ahead = start, stop
        if stream.on_clock:
            at, end = (bisect.bisect_left(sample, bound) for bound in (start, stop))
            before = at - max(_room(sample[at:end], stream, slice_events) // _WARM_SHARE, 2)
            warm = int(sample[before]) if before > 0 else EARLIEST
            ahead = stop + (_HITS_AHEAD_NS if stream.kind == "hits" else SAME_EVENT_NS)
        own = [parts[i] for i in np.flatnonzero((lasts >= warm) & (firsts < ahead))]
        contents = [(part.piece.digest, part.file, part.is_gone) for part in own]
        job = Slice("", stream, warm, start, stop, ahead, own)
        digest = digest_of(setup(job), stream, warm, start, stop, contents)[:12]
        name = f"{stream.kind}-{max(start, own[0].piece.first, 0):019d}-{digest}.parquet"
        yield job._replace(name=name)
