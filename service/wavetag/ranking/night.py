"""What a stretch of running looked like, gathered in bounded memory for the morning's report."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.events.findings import Finding
from wavetag.ranking.sources import Sources
from wavetag.site.cuts import bits_of
from wavetag.tags.container import Tags
from wavetag.tags.periods import Periods
from wavetag.wire.format import NO_CLOCK_NS, Message
from wavetag_kernels.aliases import Floats

_MOST_BINS, _MOST_POINTS = 400, 10_000
_VETOES = bits_of("repeat", "burst")
_SUMS = "accepted", "rejected", "vetoed", "heartbeats", "sky_vetoed"


class Night:
    """Give it every tag and every heartbeat."""

    def __init__(self) -> None:
        self.events = self.unreadable = 0
        self.failed, self.failed_first = Counter[str](), Counter[str]()
        self.bin_s, self._bins = 1, dict[int, Floats]()  # each has _SUMS
        self.points = {accept: np.zeros((0, 4)) for accept in (False, True)}  # a lot, t, θ and φ
        self.sources = Sources()
        self.periods = Periods()
        self.findings = list[Finding]()  # in the traces
        self.marked, self.marked_passing = Counter[str](), Counter[str]()
        self._rng = np.random.default_rng(0)

    def add_heartbeat(self, beat: Message, latest_ns: int) -> None:
        if latest_ns and isinstance(share := beat.get("sky_vetoed"), float):
            self._add_to_bins(np.array([latest_ns]), np.array([[0, 0, 0, 1, share]]))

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
        self.sources.add(tags)

    def _add_times(self, records: NDArray[Any]) -> None:
        accept, none = records["accept"], np.zeros(len(records))
        rows = np.column_stack([accept, ~accept, records["reasons"] & _VETOES != 0, none, none])
        self._add_to_bins(records["first_hit_ns"], rows)
        for decision, points in self.points.items():
            # Those with the lowest lots are a fair sample of all.
            own = records[accept == decision]
            lots, seconds = self._rng.random(len(own)), own["first_hit_ns"] * 1e-9
            new = np.column_stack([lots, seconds, own["zenith_deg"], own["azimuth_deg"]])
            points = np.r_[points, new]
            self.points[decision] = points[points[:, 0].argsort()[:_MOST_POINTS]]

    def _add_to_bins(self, times_ns: NDArray[Any], rows: Floats) -> None:
        indices, which = np.unique(times_ns // (self.bin_s * 10**9), return_inverse=True)
        np.add.at(sums := np.zeros((len(indices), len(_SUMS))), which, rows)
        for index, row in zip(indices.tolist(), sums, strict=True):
            self._bins[index] = self._bins.get(index, 0.0) + row
        while len(self._bins) > _MOST_BINS:
            self.bin_s *= 2
            narrow, self._bins = self._bins, {}
            for index, row in narrow.items():
                self._bins[index // 2] = self._bins.get(index // 2, 0.0) + row

    def bins(self) -> tuple[Floats, dict[str, Floats]]:
        """The middles of those that hold anything, in seconds, and the sums in them."""
        indices = sorted(self._bins)
        sums = np.reshape([self._bins[index] for index in indices], (-1, len(_SUMS)))
        return (np.array(indices) + 0.5) * self.bin_s, dict(zip(_SUMS, sums.T, strict=True))
