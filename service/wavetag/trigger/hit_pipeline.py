"""The pipeline for hit packets: it builds the events, then fits and selects as for any other."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from wavetag.errors import listed
from wavetag.metrics.counters import Counters
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.trigger import hit_stages, sieve
from wavetag.trigger.builder import Builder, Cursor, new_workspace
from wavetag.trigger.hit_notes import new_notes
from wavetag.trigger.pipeline import Frames, Prepared, Trigger
from wavetag.wire.format import MAX_HITS, TOPICS
from wavetag_kernels.aliases import Floats
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.merge import new_merger
from wavetag_kernels.coincidence.neighbours import Ground, new_ground
from wavetag_kernels.coincidence.ordering import EARLIEST_NS, Arrived, StreamHit
from wavetag_kernels.coincidence.pairs import Node
from wavetag_kernels.coincidence.shedding import Allowance
from wavetag_kernels.geometry import C_M_PER_NS
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.native.stopwatch import monotonic_ns

POLL_NS = 5_000_000  # how often `poll` is worth calling
_MIN_BUFFER_HITS = 1 << 20
_BUFFER_HZ = 2500  # for each antenna: 1 kHz, held for the two waits that a stray batch may take


def _ground(config: Config, position_m: Floats) -> Ground:
    hits, ns_per_m = config.hits, config.fit.refractive_index / C_M_PER_NS
    reaches_m = hits.link_distance_m, hits.max_gap_m
    return new_ground(position_m, ns_per_m, hits.tolerance_ns, *reaches_m)


def _new_builder(config: Config, layout: Layout) -> Builder:
    hits, antennas = config.hits, len(layout)
    automatic = min(max(_MIN_BUFFER_HITS, int(antennas * _BUFFER_HZ * hits.wait_s)), 1 << 25)
    merger = new_merger(antennas, hits.buffer_hits or automatic)
    room = len(merger.ring) + 2 * MAX_HITS
    return Builder(
        cursor=Cursor.array(),
        merger=merger,
        arrived=Arrived.array(MAX_HITS + 1),
        released=StreamHit.array(room),
        spare=StreamHit.array(room),
        nodes=Node.array(room),
        lists=np.zeros(2 * room, np.uint32),
        allowances=Allowance.array(antennas),
        kept=np.zeros_like(merger.slices),
        ground=_ground(config, layout.position_m),
        work=new_workspace(antennas, MAX_HITS),
        notes=new_notes(len(merger.ring), len(config.extra)),
    )


class HitPipeline(Trigger):
    """The caller gives the times of arrival, on any steady clock: a recording decides alike."""

    def __init__(
        self,
        config: Config | None = None,
        layout: Layout | None = None,
        counters: Counters | None = None,
    ) -> None:
        super().__init__(config, layout, counters)
        self._builder = _new_builder(self.config, self.layout)
        self._crew = sieve.Crew(len(self.layout))
        self._tune()
        parts = self.arguments
        self._take_packet = entry(hit_stages.take_packet, b"", 0, 0, *parts)
        self._release_hits = entry(hit_stages.release_hits, 0, False, *parts)
        builder, work = self._builder, self._builder.work
        self._sieve = entry(sieve.sieve, 0, *parts, work, nogil=True)
        self._link_kept = entry(hit_stages.link_kept, 0, builder, nogil=True)
        self._tag_next_event = entry(hit_stages.tag_next_event, *parts, nogil=True)
        self._now_ns = 0

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.state, self._builder

    def _tune(self) -> None:
        hits, builder = self.config.hits, self._builder
        across_m = float(np.linalg.norm(np.ptp(self.layout.rows()["position_m"], axis=0)))
        crossing_ns = across_m * self.config.fit.refractive_index / C_M_PER_NS + hits.tolerance_ns
        link_ns = 2 * (int(builder.ground.near.window_ns) + 1)  # a hit's fate waits for two links
        if gap_m := min(hits.max_gap_m, across_m):
            link_ns += int(gap_m * builder.ground.ns_per_m + hits.tolerance_ns) + 1
        cursor, merged = builder.cursor[0], builder.merger.state[0]
        cursor.link_ns = link_ns
        cursor.max_span_ns = int(tuning.LONGEST_CLUSTER_CROSSINGS * (crossing_ns + link_ns))
        merged.wait_ns, merged.silent_ns = int(hits.wait_s * 1e9), int(hits.silent_after_s * 1e9)
        merged.quorum = self.config.cuts.min_antennas
        merged.reach_ns = int(crossing_ns) + 3 * link_ns + 1
        self.state.settings[0].builds_events = True
        builder.merger.clocks["masked"] = self.layout.masked

    def _change_to(self, prepared: Prepared) -> list[Frames]:
        """Waiting hits stay. But if the antennas or the extras change, their events come out."""
        (config, layout, *_), old, tags = prepared, self.config, []
        same_rows = np.array_equal(layout.ids, self.layout.ids)
        same_places = same_rows and np.array_equal(layout.position_m, self.layout.position_m)
        same_room = (config.hits.buffer_hits, config.extras) == (old.hits.buffer_hits, old.extras)
        if not (same_rows and same_room):
            builder, crew = _new_builder(config, layout), sieve.Crew(len(layout))
            tags = list(self.flush())
            builder.cursor["events"] = self._builder.cursor["events"]
            self._builder, self._crew = builder, crew
        elif len(self._moves_ns) or not (
            same_places and (config.hits, config.fit) == (old.hits, old.fit)
        ):
            self._builder = replace(self._builder, ground=_ground(config, layout.position_m))
        self._adopt(prepared)
        self._tune()
        return tags

    def _move_to(self, position_m: Floats, is_present: Any) -> None:
        super()._move_to(position_m, is_present)
        self._builder = replace(self._builder, ground=_ground(self.config, position_m))
        masked = self._builder.merger.clocks["masked"].copy()
        self._tune()
        self._builder.merger.clocks["masked"] = masked

    def _time_in_hand_ns(self) -> int:
        """Of the hits that are next to be released. After a stop the watermark is far behind."""
        merger = self._builder.merger
        heard = merger.clocks["reported_ns"] > self._now_ns - merger.state[0].wait_ns
        watermark_ns = int(merger.state[0].watermark_ns)
        passed_ns = (
            int(np.median(merger.clocks["passed_ns"][heard])) if heard.any() else watermark_ns
        )
        is_near = abs(passed_ns - watermark_ns) < 3 * int(merger.state[0].wait_ns)
        return watermark_ns if is_near else passed_ns

    def _shedding(self) -> dict[str, str]:
        """Since the last call."""
        shed = self._builder.allowances["shed"]
        rows, count = np.flatnonzero(shed >= tuning.SHED_HITS), int(shed.sum())
        ids = self.layout.ids[rows[np.argsort(-shed[rows], kind="stable")]]
        shed[:] = 0
        words = f"shed {count:,} hits of the antennas {listed(ids)}, which ring or fire too fast"
        return {"shed": words} if len(ids) else {}

    def remarks(self) -> dict[str, str]:
        said, clocks = super().remarks() | self._shedding(), self._builder.merger.clocks
        wait_s, latest_ns = self.config.hits.wait_s, clocks["reported_ns"].max()
        is_recent = clocks["reported_ns"] > max(latest_ns - int(1e9 * wait_s), EARLIEST_NS)
        if len(heard := np.flatnonzero(is_recent)) < self.config.cuts.min_antennas:
            return said
        lead_s = 1e-9 * clocks["passed_ns"] - 1e-9 * clocks["reported_ns"]
        ahead_s = lead_s - np.median(lead_s[heard])
        # A sender's delay makes its clock seem behind, by up to one wait, but never far ahead.
        for way, is_off in (("ahead of", ahead_s > 0.5 * wait_s), ("behind", ahead_s < -wait_s)):
            rows = heard[is_off[heard]]
            if len(rows):
                said[f"clocks {way} {self.layout.ids[rows]}"] = (
                    f"the antennas {listed(self.layout.ids[rows])} lose their hits: their clocks "
                    f"are about {abs(np.median(ahead_s[rows])):.3g} s {way} the others"
                )
        return said

    def process(self, payload: bytes, topic: bytes, received_ns: int) -> Frames | None:
        """Take a hit packet. Only one that cannot be read gets a tag of its own."""
        try:
            sender = self._topics[topic]
        except KeyError:
            sender = self.sender_of(topic)
        fault = self._take_packet(payload, sender, received_ns, self.state, self._builder)
        return self.explain(fault, len(payload), monotonic_ns()) if fault else None

    def poll(self, now_ns: int, flush: bool = False) -> Iterator[Frames]:
        """The tags of the events whose windows have closed. Exhaust it before the next call."""
        self._now_ns = now_ns
        if len(self._moves_ns):
            self.follow_moves(self._time_in_hand_ns())
        state, builder = self.state, self._builder
        slices = self._release_hits(now_ns, flush, state, builder)
        for index in self._crew.in_order(self._sieve, slices, state, builder) if slices else [0]:
            self._link_kept(index, builder)
            while result := self._tag_next_event(state, builder):
                yield TOPICS[result & 1], self._out[: result >> 1]

    @property
    def tagged_until_ns(self) -> int | None:
        """Every event that ended before this time on the DAQ's clock has had its tag."""
        watermark_ns = int(self._builder.merger.state[0].watermark_ns)
        return None if watermark_ns == EARLIEST_NS else watermark_ns

    def flush(self) -> Iterator[Frames]:
        """The tags of all that still waits, for the end of the input."""
        now_ns = max(self._now_ns, int(self.counters.record["packet_ns"]))
        for _ in range(2):  # the first round may only find that the clock has stepped back
            yield from self.poll(now_ns, flush=True)
