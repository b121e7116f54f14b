"""The counters: plain numbers in memory that the trigger writes and the exporter reads."""

import mmap
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from wavetag.wire.format import DECISIONS
from wavetag_kernels.aliases import Bytes, Integers
from wavetag_kernels.health.tally import Tally
from wavetag_kernels.records import Record, Records

MAX_NAMES = 63  # room for cuts, and for flags: the bits of a positive int64
_NAME_BYTES = 32
MAX_ANTENNAS = 65_536  # those beyond have no health metrics

_TENTHS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
BUCKETS_NS = np.array(
    [step * decade for decade in (100, 1_000, 10_000) for step in _TENTHS]
    + [step * decade for decade in (10**6, 10**7, 10**8, 10**9) for step in (1, 2, 5)]
)

SCORE_BUCKETS = np.array([-20, -15, -10, -8, -6, -4, -2, 0, 2, 4, 6, 8], float)

# name: (metric, help). A name that ends in _total is a counter, and the others are gauges.
SCALARS = {
    "packets": ("packets_total", "Packets received."),
    "lost": ("packets_lost_total", "Packets that never came, from gaps in their seq."),
    "restarts": ("sender_restarts_total", "Steps back in a sender's seq."),
    "untracked": ("packets_untracked_total", "Packets on one topic too many to follow its seq."),
    "skewed": ("transit_negative_total", "Packets that came before their sent_ns: clock skew."),
    "disconnects": ("input_disconnects_total", "Input connections that ended."),
    "readers": ("readers_total", "Connections that readers of the tags have made."),
    "readers_connected": ("readers_connected", "Readers that are subscribed now."),
    "reloads": ("reloads_total", "Reloads that took effect."),
    "failed_reloads": ("reload_failures_total", "Reloads refused for a broken file."),
    "reload_failing": ("reload_failing", "1 if the latest reload was refused."),
    "denied": ("auth_failures_total", "Clients refused for a wrong key, or for none."),
    "rescued": ("events_rescued_total", "Events fitted without one or more outliers."),
    "event_hits": ("event_hits_total", "Usable hits in events, whether fitted or dropped."),
    "dropped_hits": ("hits_dropped_total", "Those of them that the search left out of the fit."),
    "named_hits": ("hits_named_total", "Hits that name their antenna by its id in the layout."),
    "unknown_hits": ("hits_unknown_total", "Hits whose id is not in the layout."),
    "impossible": ("events_impossible_total", "Events whose times or positions no wave makes."),
    "hits": ("hits_total", "Hits received in hit packets."),
    "late_hits": ("hits_late_total", "Hits that came after their window had closed."),
    "stray_hits": ("hits_stray_total", "Hits ahead of the array's clock, which no window reached."),
    "overflow_hits": ("hits_overflow_total", "Hits discarded because a buffer was full."),
    "shed_hits": ("hits_shed_total", "Hits discarded because their antenna fired too fast."),
    "crowded_hits": (
        "hits_crowded_total",
        "Hits left out of a window as echoes of an earlier one.",
    ),
    "unusable_hits": ("hits_unusable_total", "Hits of an unknown or masked antenna, or bad times."),
    "clock_resets": ("hit_clock_resets_total", "Times that the whole array's clock stepped back."),
    "pending_hits": ("hits_pending", "Hits waiting for their window to close."),
    "live_antennas": ("live_antennas", "Antennas that a window waits for."),
    "connections": ("input_connected", "Senders connected to the input."),
    "ready": ("ready", "1 once the kernels are warm and the sockets open."),
}
HISTOGRAMS = {
    "processing": ("processing_seconds", "From receipt of a packet until its tag is encoded."),
    "transit": ("transit_seconds", "From a packet's sent_ns until its receipt."),
    "wait": ("hit_wait_seconds", "The deliberate wait, from an event's first hit to its release."),
}

BLIND_CAUSES = (
    "layout",
    "unknown_ids",
    "unreadable",
    "impossible",
    "keys",
    "no_fronts",
    "overload",
)
STRANGERS = 61  # ids that the layout lacks, which are remembered. A prime spreads any stride

Histogram = Annotated[Integers, len(BUCKETS_NS) + 1]


class CutCounts(Record):
    """The cuts in force, in the order of their bits; then any that a reload has removed."""

    failed: Annotated[Integers, MAX_NAMES]
    failed_first: Annotated[Integers, MAX_NAMES]  # which makes a cut flow
    marked: Annotated[Integers, MAX_NAMES]  # as a shadow cut, ...
    marked_passing: Annotated[Integers, MAX_NAMES]  # ... and of those, that failed no other
    names: Annotated[Bytes, MAX_NAMES, _NAME_BYTES]


_CUT_COUNTS = CutCounts.FIELDS[:-1]


class Counts(Record):
    """SCALARS and HISTOGRAMS say what the plain ones mean."""

    packets: int
    lost: int
    restarts: int
    untracked: int
    skewed: int
    disconnects: int
    readers: int
    readers_connected: int
    reloads: int
    failed_reloads: int
    reload_failing: int
    denied: int
    rescued: int
    event_hits: int
    dropped_hits: int
    named_hits: int
    unknown_hits: int
    strangers: Annotated[Integers, STRANGERS]  # their ids, ...
    stranger_hits: Annotated[Integers, STRANGERS]  # ... and the hits of each
    impossible: int
    hits: int
    late_hits: int
    stray_hits: int
    overflow_hits: int
    crowded_hits: int
    shed_hits: int
    unusable_hits: int
    clock_resets: int
    pending_hits: int
    live_antennas: int
    connections: int
    ready: int
    processing: Histogram
    processing_sum_ns: float
    transit: Histogram
    transit_sum_ns: float
    wait: Histogram
    wait_sum_ns: float
    scores: Annotated[Integers, len(SCORE_BUCKETS) + 1]
    tags: Annotated[Integers, len(DECISIONS)]
    cuts: CutCounts
    cuts_version: int  # odd while a reload reorders them
    flags: Annotated[Integers, MAX_NAMES]
    sky_vetoed: float
    rounding_ns: float  # the step of the latest event flagged coarse_times
    blind: int  # bits of BLIND_CAUSES
    loop_ns: int  # monotonic times: the loop's last sign of life, ...
    packet_ns: int  # ... and the last packet
    source_count: int
    moving_sources: int
    antenna_count: int
    digest: Annotated[bytes, "S16"]


SIZE = Counts.DTYPE.itemsize + MAX_ANTENNAS * Tally.DTYPE.itemsize


class Counters:
    """Views of one block of memory: private, or shared through the file descriptor given."""

    def __init__(self, descriptor: int = -1) -> None:
        memory = mmap.mmap(descriptor, SIZE)
        self.array: NDArray[Any] = np.frombuffer(memory, Counts.DTYPE, 1)
        self.antennas: NDArray[Any] = np.frombuffer(memory, Tally.DTYPE, -1, Counts.DTYPE.itemsize)
        self.record: Counts = self.array[0]

    def _cut_counts(self) -> dict[str, list[int]]:
        for _ in range(1000):  # in the exporter, a reload may be under way
            version, cuts = self.record.cuts_version, self.array["cuts"].copy()[0]
            if version % 2 == 0 and version == self.record.cuts_version:
                break
        names = [bytes(name).rstrip(b"\0").decode() for name in cuts.names]
        return {
            name: [int(cuts[c][i]) for c in _CUT_COUNTS] for i, name in enumerate(names) if name
        }

    def cut_rows(self) -> list[tuple[str, int, int]]:
        """For each cut: its name, how many events failed it, and how many failed it first."""
        return [(name, row[0], row[1]) for name, row in self._cut_counts().items()]

    def marks(self) -> dict[str, tuple[int, int]]:
        """For each cut: how many events it marked, and how many of those passed all other cuts."""
        return {name: (row[2], row[3]) for name, row in self._cut_counts().items()}

    def set_cuts(self, names: Sequence[str]) -> None:
        """Counts follow their names. A removed cut keeps any that it has, so the flow adds up."""
        old = self._cut_counts()
        rows = {name: old.pop(name, [0] * len(_CUT_COUNTS)) for name in names}
        rows |= {name: row for name, row in old.items() if any(row)}
        cuts = CutCounts.array()[0]
        for i, name in enumerate(list(rows)[:MAX_NAMES]):
            for column, count in zip(_CUT_COUNTS, rows[name], strict=True):
                cuts[column][i] = count
            cuts.names[i, : len(name)] = list(name.encode())
        self.record.cuts_version += 1
        self.record.cuts = cuts
        self.record.cuts_version += 1

    def set_sources(self, sources: Records[Any]) -> None:
        self.record["source_count"] = len(sources)
        self.record["moving_sources"] = np.count_nonzero(sources["speed_m_per_s"])

    def set_antennas(self, ids: NDArray[np.int64], masked: NDArray[np.bool_]) -> None:
        """Follow a new layout. An antenna that stays keeps its counts."""
        old = self.antennas[: self.record["antenna_count"]].copy()
        new = np.zeros(min(len(ids), MAX_ANTENNAS), Tally.DTYPE)
        new["id"] = ids[: len(new)]
        _, kept, was = np.intersect1d(new["id"], old["id"], return_indices=True)
        new[kept] = old[was]
        new["masked"] = masked[: len(new)]
        self.antennas[: len(new)] = new
        self.record["antenna_count"] = len(new)
