"""Showers that are put into a recorded stream, to see what its selection would have done to them.

They go in as forced events. Those meet every cut, the veto and the score as any event does, but
nothing learns from them. So they change neither the stream's own tags nor each other's.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.events.blocks import Block
from wavetag.offline.run import OfflineRun
from wavetag.ranking.hindsight import Hindsight, is_candidate
from wavetag.readers.source import Source
from wavetag.site.settings import Config
from wavetag.tags.container import Tagged
from wavetag_kernels.aliases import Floats, Integers

KEPT = "kept"
_FIRST_ID = -(2**62)  # of the probes, which no DAQ has
_MOST_AT_ONCE = 4096  # probes


class Scores(NamedTuple):
    """Minus infinity for an event that is rejected."""

    at_once: Floats
    in_hindsight: Floats


class Probed(NamedTuple):
    fates: NDArray[Any]  # of the probes: KEPT, or the first cut that each failed
    records: NDArray[Any]  # their tags
    scores: Scores
    background: Scores  # of the stream's own candidates


def _events_of(source: Source, config: Config) -> Iterator[Block]:
    """With their positions. Single hits are first built into events."""
    if source.messages is None:
        return (block.placed(source.layout) for block in source.blocks if len(block))
    run = OfflineRun(source, config, lambda _: None, hits=True)
    return (tagged.block for tagged in run if tagged.block)


def _clock_ns(block: Block) -> Integers:
    """A reading for each event that never falls, and that one absurd time does not move."""
    first_ns = np.r_[block.hits.whole_ns, 0][block.offsets[:-1]] * (block.sizes > 0)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(first_ns, 2, "symmetric"), 5)
    return np.maximum.accumulate(np.sort(around)[:, 2])


def _merged(events: Iterator[Block], probes: Block, times_ns: Integers) -> Iterator[Block]:
    done = 0
    for block in events:
        clock_ns = _clock_ns(block)
        due = slice(done, done := max(done, int(times_ns.searchsorted(clock_ns[-1]))))
        order = np.argsort(np.r_[clock_ns, times_ns[due]], kind="stable")
        was_forced = np.zeros(len(block), bool) if block.is_forced is None else block.is_forced
        is_forced = np.r_[was_forced, np.ones(due.stop - due.start, bool)][order]
        run = None if block.run is None else block.run[np.minimum(order, len(block) - 1)]
        yield replace(Block.join([block, probes[due]])[order], run=run, is_forced=is_forced)
    for first in range(done, len(probes), _MOST_AT_ONCE):
        rest = probes[first : first + _MOST_AT_ONCE]
        yield replace(rest, is_forced=np.ones(len(rest), bool))


def probe(source: Source, config: Config, probes: Block, times_ns: Integers) -> Probed:
    """The probes are in order of their times. Their hits have positions, and need no correction."""
    probes = replace(probes, event=_FIRST_ID + np.arange(len(probes)))
    both = _merged(_events_of(source, config), probes, times_ns)
    run = OfflineRun(replace(source, messages=None, blocks=both), config, lambda _: None)
    hindsight, own, scored = Hindsight(), list[NDArray[Any]](), list[NDArray[Any]]()

    def is_probe(records: NDArray[Any]) -> Any:
        return (records["event"] >= _FIRST_ID) & (records["event"] < _FIRST_ID + len(probes))

    def keep(due: Tagged) -> None:
        scored.append(
            np.c_[due.records["score_at_once"], due.records["score"], is_probe(due.records)]
        )

    for records, *_ in run:
        own.append(records[is_own := is_probe(records)])
        passes = is_own & (records["reasons"] == 0)
        keep(hindsight.add(Tagged(records), passes | is_candidate(records)))
    keep(hindsight.release(hindsight.waiting))
    records, table = np.concatenate(own), np.concatenate(scored)
    reasons, scores = records["reasons"], np.full((2, len(records)), -np.inf)
    scores[:, reasons == 0] = table[table[:, 2] == 1, :2].T
    first_failed = np.where(
        reasons == 0, -1, np.bitwise_count((reasons & -reasons) - 1).astype(int)
    )
    fates = np.array([*config.cuts.names, KEPT], object)[first_failed]
    return Probed(fates, records, Scores(*scores), Scores(*table[table[:, 2] == 0, :2].T))
