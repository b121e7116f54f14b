"""What a stretch of running looked like, gathered in bounded memory for the morning's report."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.metrics.antenna_health import FAULTS, FITTING_FRONT_NS, antenna_rows
from wavetag.site.cuts import bits_of
from wavetag.site.layout import AXES, Layout
from wavetag.tags.container import Tags
from wavetag.tags.periods import Periods
from wavetag.trigger.accounting import POOR_FIT
from wavetag.wire.format import NO_CLOCK_NS, Message
from wavetag_kernels.aliases import Floats

_MOST_BINS, _MOST_POINTS, _MOST_SOURCES = 2000, 10_000, 2000
# From tags alone, an antenna stands out if it has this many outliers, and this many times the
# median of all that have any.
_MANY_OUTLIERS = 5


@dataclass
class SourceLog:
    events: int
    first_ns: int
    last_ns: int
    place_m: list[float]
    speed_m_per_s: float


class Night:
    """Give it every tag and every heartbeat."""

    def __init__(self) -> None:
        self.events = self.unreadable = self.packets_lost = self.restarts = 0
        self.failed, self.failed_first = Counter[str](), Counter[str]()
        self.blind_s = Counter[str]()  # by cause; a heartbeat stands for a second
        self.bin_s, self._bins = 1, {False: Counter[int](), True: Counter[int]()}
        self.points = {accept: np.zeros((0, 4)) for accept in (False, True)}  # a lot, t, θ and φ
        self.sources: dict[int, SourceLog] = {}
        self.has_hits = False
        self.periods = Periods()
        self.marked, self.marked_passing = Counter[str](), Counter[str]()
        self._sums = {name: Counter[int]() for name in ("hits", "used", "residual_s", "outliers")}
        self._beat: Message = {}
        self._rng = np.random.default_rng(0)

    def add_heartbeat(self, beat: Message) -> None:
        self.blind_s.update(map(str, beat.get("blind") or ()))
        if not beat.get("input_connected", True):
            self.blind_s["no DAQ is connected"] += 1
        if self._beat:
            is_new = beat.get("started_ns") != self._beat.get("started_ns")
            before = 0 if is_new else self._beat.get("packets_lost", 0)
            self.packets_lost += beat.get("packets_lost", 0) - before
            self.restarts += is_new
        self._beat = beat

    def add(self, tags: Tags) -> None:
        flow, unreadable = tags.cut_flow, int(np.sum(tags.status == "bad_packet"))
        self.events = self.events + len(tags) - unreadable
        self.unreadable = self.unreadable + unreadable
        for counts, column in ((self.failed, flow.failed), (self.failed_first, flow.failed_first)):
            counts.update(dict(zip(flow.cut.tolist(), column.tolist(), strict=True)))
        for counts, key in ((self.marked, "marked"), (self.marked_passing, "marked_passing")):
            if key in flow:
                counts.update(dict(zip(flow.cut.tolist(), flow[key].tolist(), strict=True)))
        self.periods.add(tags)
        self._add_times(tags.records[np.abs(tags.records["first_hit_ns"]) > NO_CLOCK_NS])
        self._add_sources(tags.records[tags.records["source"] != 0])
        self._add_antennas(tags)

    def _add_times(self, records: NDArray[Any]) -> None:
        for accept, bins in self._bins.items():
            own = records[records["accept"] == accept]
            bins.update((own["first_hit_ns"] // (self.bin_s * 10**9)).tolist())
            # Those with the lowest lots are a fair sample of all.
            lots, seconds = self._rng.random(len(own)), own["first_hit_ns"] * 1e-9
            new = np.column_stack([lots, seconds, own["zenith_deg"], own["azimuth_deg"]])
            points = np.r_[self.points[accept], new]
            self.points[accept] = points[points[:, 0].argsort()[:_MOST_POINTS]]
        while max(map(len, self._bins.values())) > _MOST_BINS:
            self.bin_s *= 2
            for accept, bins in list(self._bins.items()):
                self._bins[accept] = Counter()
                for index, count in bins.items():
                    self._bins[accept][index // 2] += count

    def rates_hz(self, accept: bool) -> tuple[Floats, Floats]:
        """The middles of the bins that hold any event, in seconds, and these events' rates."""
        indices = np.array(sorted(self._bins[False].keys() | self._bins[True].keys()), float)
        counts = np.array([self._bins[accept][index] for index in indices.astype(int).tolist()])
        return (indices + 0.5) * self.bin_s, counts / self.bin_s

    def _add_sources(self, records: NDArray[Any]) -> None:
        for source in np.unique(records["source"]).tolist():
            rows = np.flatnonzero(records["source"] == source)
            times_ns, last = records["first_hit_ns"][rows].tolist(), records[rows[-1]]
            log = self.sources.setdefault(source, SourceLog(0, times_ns[0], times_ns[0], [], 0.0))
            log.events += len(rows)
            log.first_ns, log.last_ns = min(log.first_ns, *times_ns), max(log.last_ns, *times_ns)
            log.place_m = [float(last[f"source_{axis}"]) for axis in AXES]
            log.speed_m_per_s = float(last["source_speed_m_per_s"])
        if len(self.sources) > _MOST_SOURCES:
            self.sources = dict(self.busiest(_MOST_SOURCES // 2))

    def busiest(self, count: int) -> list[tuple[int, SourceLog]]:
        return sorted(self.sources.items(), key=lambda item: -item[1].events)[:count]

    def _add_antennas(self, tags: Tags) -> None:
        good = tags.records["reasons"] & (POOR_FIT | bits_of("simultaneous")) == 0
        if not tags.has_hits:
            lost = tags[good & (tags.records["dropped_count"] > 0)].dropped
            self._sums["outliers"].update(antenna for dropped in lost for antenna in dropped)
        elif "antenna" in (hits := tags.hits):
            self.has_hits, (ids, owners) = True, np.unique(hits.antenna, return_inverse=True)
            used = hits.used & good[hits.tag] & np.isfinite(hits.front_residual_ns)
            excess = np.where(used, hits.front_residual_ns**2 - FITTING_FRONT_NS**2, 0.0)
            used &= (np.bincount(hits.tag, excess, len(tags)) <= 0)[hits.tag]
            residuals_s = np.where(used, 1e-9 * hits.front_residual_ns, 0.0)
            columns = np.ones(len(hits)), used, residuals_s, hits.dropped & good[hits.tag]
            for sums, column in zip(self._sums.values(), columns, strict=True):
                sums.update(
                    dict(zip(ids.tolist(), np.bincount(owners, column).tolist(), strict=True))
                )

    def antennas_to_look_at(self, layout: Layout | None, live_s: float) -> list[dict[str, Any]]:
        hits, used, residual_s, outliers = self._sums.values()
        if not self.has_hits:
            most = _MANY_OUTLIERS * max(float(np.median([0, *outliers.values()])), 1.0)
            return [
                {"id": a, "state": "outliers", "outliers": n}
                for a, n in outliers.most_common()
                if n >= most
            ]
        working = dict.fromkeys(layout.ids[~layout.masked].tolist() if layout else (), 0)
        masked = set(layout.ids[layout.masked].tolist() if layout else ())
        rows = antenna_rows(working | hits, used, residual_s, outliers, max(live_s, 1e-9))
        return [row for row in rows if row["state"] in FAULTS and row["id"] not in masked]
