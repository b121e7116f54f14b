"""The counters: plain numbers in memory that the trigger writes and the exporter reads."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.wire.format import DECISIONS

MAX_NAMES = 16  # room for cuts, and for flags
MAX_ANTENNAS = 65_536  # those beyond have no health metrics

_TENTHS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
BUCKETS_NS = np.array(
    [step * decade for decade in (100, 1_000, 10_000) for step in _TENTHS]
    + [step * decade for decade in (10**6, 10**7, 10**8, 10**9) for step in (1, 2, 5)]
)

# name: (metric, help). A name that ends in _total is a counter, and the others are gauges.
SCALARS = {
    "packets": ("packets_total", "Packets received."),
    "lost": ("packets_lost_total", "Packets that never came, from gaps in their seq."),
    "restarts": ("sender_restarts_total", "Steps back in a sender's seq."),
    "untracked": ("packets_untracked_total", "Packets on one topic too many to follow its seq."),
    "skewed": ("transit_negative_total", "Packets that came before their sent_ns: clock skew."),
    "disconnects": ("input_disconnects_total", "Input connections that ended."),
    "reloads": ("reloads_total", "Reloads that took effect."),
    "failed_reloads": ("reload_failures_total", "Reloads refused for a broken file."),
    "reload_failing": ("reload_failing", "1 if the latest reload was refused."),
    "denied": ("auth_failures_total", "Clients refused for a wrong key, or for none."),
    "rescued": ("events_rescued_total", "Events fitted without one or more outliers."),
    "named_hits": ("hits_named_total", "Hits that name their antenna by its id in the layout."),
    "unknown_hits": ("hits_unknown_total", "Hits whose id is not in the layout."),
    "impossible": ("events_impossible_total", "Events whose times or positions no wave makes."),
    "hits": ("hits_total", "Hits received in hit packets."),
    "late_hits": ("hits_late_total", "Hits that came after their window had closed."),
    "stray_hits": ("hits_stray_total", "Hits ahead of the array's clock, which no window reached."),
    "overflow_hits": ("hits_overflow_total", "Hits discarded because a buffer was full."),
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

BLIND_CAUSES = ("layout", "unknown_ids", "unreadable", "impossible", "keys")

COUNTERS = np.dtype(
    [(name, "i8") for name in SCALARS]
    + [
        ("tags", "i8", len(DECISIONS)),
        ("reasons", "i8", MAX_NAMES),  # every cut that failed
        ("first_reasons", "i8", MAX_NAMES),  # only the first, which makes a cut flow
        ("flags", "i8", MAX_NAMES),
        ("sky_vetoed", "f8"),
        ("rounding_ns", "f8"),  # the step of the latest event flagged coarse_times
        ("blind", "i8"),  # bits of BLIND_CAUSES
        ("loop_ns", "i8"),  # monotonic times: the loop's last sign of life, ...
        ("packet_ns", "i8"),  # ... and the last packet
        ("source_count", "i8"),
        ("moving_sources", "i8"),
        ("antenna_count", "i8"),
        ("digest", "S16"),
    ]
    + [(name, "i8", len(BUCKETS_NS) + 1) for name in HISTOGRAMS]
    + [(f"{name}_sum_ns", "f8") for name in HISTOGRAMS],
    align=True,
)
ANTENNA_COUNTERS = np.dtype(
    [
        ("id", "i8"),
        ("masked", "i8"),
        ("hits", "i8"),
        ("outliers", "i8"),
        ("residuals", "i8"),
        ("residual_sum_ns", "f8"),
    ]
)
SIZE = COUNTERS.itemsize + MAX_ANTENNAS * ANTENNA_COUNTERS.itemsize


class Counters:
    """Views of one block of memory: private, or shared through the file descriptor given."""

    def __init__(self, descriptor: int = -1) -> None:
        memory = mmap.mmap(descriptor, SIZE)
        self.array: NDArray[Any] = np.frombuffer(memory, COUNTERS, 1)
        self.antennas: NDArray[Any] = np.frombuffer(memory, ANTENNA_COUNTERS, -1, COUNTERS.itemsize)
        self.record = self.array[0]

    def set_sources(self, census: NDArray[Any]) -> None:
        self.record["source_count"] = len(census)
        self.record["moving_sources"] = np.count_nonzero(census["speed_m_per_s"])

    def set_antennas(self, ids: NDArray[np.int64], masked: NDArray[np.bool_]) -> None:
        """Follow a new layout. An antenna that stays keeps its counts."""
        old = self.antennas[: self.record["antenna_count"]].copy()
        new = np.zeros(min(len(ids), MAX_ANTENNAS), ANTENNA_COUNTERS)
        new["id"] = ids[: len(new)]
        _, kept, was = np.intersect1d(new["id"], old["id"], return_indices=True)
        new[kept] = old[was]
        new["masked"] = masked[: len(new)]
        self.antennas[: len(new)] = new
        self.record["antenna_count"] = len(new)
