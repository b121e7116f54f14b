"""The one object that turns packets into tags, for the service, the files and the benchmarks."""

import mmap
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wavetag.metrics.counters import BUCKETS_NS, MAX_ANTENNAS, Counters
from wavetag.site.altitude import ground_altitude_m
from wavetag.site.cuts import BUILT_IN
from wavetag.site.description import digest_of
from wavetag.site.geography import check_site
from wavetag.site.layout import Layout, Origin, hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger import stages
from wavetag.trigger.calendar import FROZEN_EVENTS
from wavetag.trigger.event import index_antennas
from wavetag.trigger.memory import Memory
from wavetag.trigger.state import (
    MAX_TOPICS,
    Scratch,
    Sender,
    State,
    antenna_records,
    compile_settings,
    empty_slots,
)
from wavetag.trigger.watching import Watcher, nearest_rows, new_watch
from wavetag.wire.decoded import Hit, ask_for
from wavetag.wire.faults import event_of, explain, run_of, too_many_frames
from wavetag.wire.fields import DroppedHit, TagRecord
from wavetag.wire.format import ACCEPT, ERROR, MAX_HITS, REJECT, TOPICS, Message, pack
from wavetag.wire.tag import MAX_TAG_BYTES, constant_fields, error_tag, write_preamble
from wavetag_kernels.aliases import Floats
from wavetag_kernels.coincidence.neighbours import most_neighbours
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.native.stopwatch import monotonic_ns
from wavetag_kernels.native.sweeps import empty_table
from wavetag_kernels.plane.table import new_table
from wavetag_kernels.pointing import sky
from wavetag_kernels.scoring.history import new_history
from wavetag_kernels.selection.search.pool import new_search
from wavetag_kernels.selection.tuning import SAME_PLACE_M
from wavetag_kernels.selection.veto import cone
from wavetag_kernels.selection.veto.cone import Cone, new_cone

Frames: TypeAlias = tuple[bytes, bytes]  # a topic and its payload
_MAX_TOPIC_BYTES = 256
_ENOUGH_HITS = 3  # of one id, so that it is no garbled packet
_ENOUGH_EVENTS = 20  # before a cut that rejects them all is suspect


class Prepared(NamedTuple):
    config: Config
    layout: Layout
    state: State
    cones: dict[object, Cone]
    digest: str


class Trigger:
    """What event packets and hit packets share: settings, counters, the veto and error tags."""

    _WATCHED = MAX_ANTENNAS

    def __init__(
        self,
        config: Config | None = None,
        layout: Layout | None = None,
        counters: Counters | None = None,
        origin: Origin | None = None,
    ) -> None:
        """`origin` is for hits that bring their own positions, converted from degrees."""
        self._origin = origin
        self.counters = counters or Counters()
        self.on_error: Callable[[str], None] | None = None
        self._out = mmap.mmap(-1, MAX_TAG_BYTES)  # unlike an array's, its slices are bytes
        self._topics: dict[bytes, int] = {}
        self._cones: dict[object, Cone] = {}
        self.memory = Memory()
        self.watcher = Watcher()
        self._buffers: dict[str, Any] = {
            "scratch": Scratch.array(),
            "tag": TagRecord.array(),
            "senders": Sender.array(MAX_TOPICS),
            "hits": Hit.array(MAX_HITS),
            "table": new_table(MAX_HITS),
            "residuals_ns": empty_table(MAX_HITS, 2),
            "history": new_history(),
            "hit_slots": empty_slots(MAX_HITS),
            "twins": Hit.array(MAX_HITS),
            "search": new_search(MAX_HITS, MAX_HITS),
            "dropped": DroppedHit.array(MAX_HITS),
            "out": np.frombuffer(self._out, np.uint8),
            "counters": self.counters.array,
        }
        self._adopt(self._prepare(config or Config(), layout or hexagonal_array()))
        self._cone_share = entry(cone.vetoed_share, self.state.cone)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What its compiled stages work on. A reload replaces them."""
        return (self.state,)

    def _prepare(self, config: Config, layout: Layout) -> Prepared:
        """All that can fail, for lack of memory too. It changes nothing."""
        layout = replace(layout, clock=config.site.clock)
        periods, slots = antenna_records(layout, config.fit.sigma_ns), empty_slots(len(layout))
        firsts = np.r_[periods["id"].searchsorted(layout.ids), len(periods)]
        antennas = periods[firsts[1:] - 1]
        entry(index_antennas, slots, antennas)(slots, antennas)
        veto = config.veto
        shape = (veto.radius_deg, veto.window_s, veto.max_chance, config.fit.allow_upgoing)
        cone = self._cones.get(shape) or new_cone(*shape)  # kept across a reload
        origin = self._origin or layout.origin
        if origin and config.site.origin:
            check_site(config.site.origin, origin, "the positions")
        settings = compile_settings(config, origin)
        settings[0].working_antennas = int(np.sum(~layout.masked))
        settings[0].antennas_are_apart = not (
            len(layout.moves_ns()) or most_neighbours(layout.position_m, 2 * SAME_PLACE_M)
        )
        settings[0].is_dated = layout.periods is not None
        settings[0].has_offset_errors = bool(periods["offset_error_ns"].any())
        if settings[0].is_dated:  # the first event renews them all
            antennas["stop_ns"] = antennas["start_ns"]
        state = State(
            settings,
            antennas=antennas,
            periods=periods,
            first_periods=firsts,
            antenna_slots=slots,
            cone=cone,
            tracker=self.memory.tracker,
            watch=new_watch(layout, config.fit.sigma_ns, self.counters.antennas[: self._WATCHED]),
            slow_terms=sky.slow_terms() if origin or config.site.origin else sky.NO_TABLE,
            **self._buffers,
        )
        return Prepared(config, layout, state, {shape: cone}, digest_of(config, layout))

    def _adopt(self, prepared: Prepared) -> None:
        config, layout, self.state, self._cones, self.digest = prepared
        self.config, self.layout, settings = config, layout, self.state.settings
        ground_m = ground_altitude_m(settings[0].altitude_m, layout.position_m[:, 2].mean())
        self.memory.configure(config.veto, layout, ground_m)
        self.constants: Message = constant_fields(self.digest, config.instance)
        settings[0].preamble_bytes = write_preamble(self._buffers["out"], self.constants)
        ask_for(self.state.scratch[0].packet, config.extras)
        self.counters.set_cuts(config.cuts.names)
        self.counters.set_antennas(layout.ids, layout.masked)
        self.watcher.adopt(self.state.watch)
        self.watcher.beat.sees_single_hits = config.hits.enabled
        self._moves_ns, self._moves_made = layout.moves_ns(), -1
        self.counters.record.digest = self.digest.encode()

    def reconfigure(self, config: Config, layout: Layout) -> list[Frames]:
        """Apply new settings from the next packet on. Returns any tags that the change releases."""
        offset_ns = self.state.settings[0].unix_minus_monotonic_ns
        tags = self._change_to(self._prepare(config, layout))
        self.set_unix_time(offset_ns, 0)
        return tags

    def _change_to(self, prepared: Prepared) -> list[Frames]:
        self._adopt(prepared)
        return []

    def remarks(self) -> dict[str, str]:
        """What the stream so far shows to be amiss, as a sentence for each kind."""
        (events, rows), said = self.cut_flow(), {}
        if (frozen := self.state.scratch[0].calendar.most_frozen) >= FROZEN_EVENTS:
            said["frozen"] = (
                f"the events' clock stood still for {frozen:,} events. The veto and the score "
                "need it to run, so far more background passes"
            )
        for name, failed, _ in rows[len(BUILT_IN) :]:
            if failed == events >= _ENOUGH_EVENTS and name in self.config.cuts.names:
                said[f"all {name}"] = f"the cut {name!r} has rejected all {events:,} events"
        for i, name in enumerate(self.config.cuts.names[len(BUILT_IN) :]):
            if self.state.settings[0].cuts.programs[i]["divided_by_zero"]:
                said[f"zero {name}"] = f"the cut {name!r} has divided by zero"
        return said

    def strangers(self) -> list[int]:
        """Ids that keep coming, though the layout lacks them. The most frequent are first."""
        record = self.counters.record
        slots = np.argsort(-record.stranger_hits, kind="stable")
        ids = record.strangers[slots[record.stranger_hits[slots] >= _ENOUGH_HITS]]
        rows = self.layout.rows_of(ids)
        return list(ids[(rows < 0) | self.state.antennas["is_absent"][rows]].tolist())

    def follow_moves(self, time_ns: int) -> None:
        """Who is whose neighbour is worked out beforehand, and so anew when antennas have moved."""
        made = int(self._moves_ns.searchsorted(time_ns, "right"))
        if len(self._moves_ns) and made != self._moves_made:
            self._moves_made = made
            rows = self.layout.rows_at(self.layout.ids, np.full(len(self.layout), time_ns))
            moved_m = self.layout.rows()["position_m"][rows]
            self._move_to(np.where(rows[:, None] >= 0, moved_m, self.layout.position_m), rows >= 0)

    def _move_to(self, position_m: Floats, is_present: Any) -> None:
        stations = self.state.watch.stations
        stations["neighbours"] = nearest_rows(
            position_m[: len(stations)], is_present[: len(stations)]
        )

    def set_unix_time(self, unix_ns: int, at_monotonic_ns: int) -> None:
        """Tie the times of receipt to the senders' clock, for the transit metric."""
        self.state.settings[0].unix_minus_monotonic_ns = unix_ns - at_monotonic_ns

    def vetoed_share(self) -> float:
        if not self.config.veto.enabled:
            return 0.0
        if self.config.veto.method == "cone":
            return self._cone_share(self.state.cone)
        return self.memory.vetoed_share(self.config.fit.allow_upgoing)

    def cut_flow(self) -> tuple[int, list[tuple[str, int, int]]]:
        """The number of events, and for each cut: its name, how many failed it, and it first."""
        record = self.counters.record
        return int(record.tags[ACCEPT] + record.tags[REJECT]), self.counters.cut_rows()

    def sender_of(self, topic: bytes) -> int:
        if topic in self._topics:
            return self._topics[topic]
        if len(self._topics) == MAX_TOPICS or len(topic) > _MAX_TOPIC_BYTES:
            return -1
        return self._topics.setdefault(topic, len(self._topics))

    def explain(self, fault: int, size: int, received_ns: int) -> Frames:
        packet = self.state.scratch[0].packet
        error = explain(fault, packet, size)
        return self._error(error, event_of(packet), received_ns, run_of(packet))

    def refuse(self, error: str, topic: bytes, received_ns: int) -> Frames:
        """The tag for a message that cannot be handed over as a payload."""
        self.counters.record.packets += 1
        self.counters.record.packet_ns = received_ns
        if topic in self._topics:
            self.state.senders["unreadable"][self._topics[topic]] += 1
        return self._error(error, None, received_ns)

    def refuse_frames(self, count: int, topic: bytes, received_ns: int) -> Frames:
        return self.refuse(too_many_frames(count), topic, received_ns)

    def _error(
        self, error: str, event: int | None, received_ns: int, run: int | None = None
    ) -> Frames:
        record = self.counters.record
        tags = record.tags
        tags[ERROR] += 1
        tag = error_tag(self.constants, sum(tags.tolist()), int(tags[ERROR]), event, error)
        if run is not None:
            tag["run"] = run
        tag["latency_ns"] = latency_ns = monotonic_ns() - received_ns
        record.processing[BUCKETS_NS.searchsorted(latency_ns)] += 1
        record.processing_sum_ns += latency_ns
        if self.on_error:
            self.on_error(error)
        return TOPICS[ERROR], pack(tag)


class Pipeline(Trigger):
    """Event packets in, one tag each out. Creating it compiles all that a packet can ever need."""

    def __init__(
        self,
        config: Config | None = None,
        layout: Layout | None = None,
        counters: Counters | None = None,
    ) -> None:
        super().__init__(config, layout, counters)
        self._tag_packet = entry(stages.tag_packet, b"", 0, 0, self.state)

    def process(self, payload: bytes, topic: bytes = b"", received_ns: int = 0) -> Frames:
        """`received_ns`, on the monotonic clock, starts the tag's latency. The default is now."""
        try:
            sender = self._topics[topic]
        except KeyError:
            sender = self.sender_of(topic)
        result = self._tag_packet(payload, sender, received_ns, self.state)
        if result < 0:
            return self.explain(-result, len(payload), int(self.counters.record.packet_ns))
        return TOPICS[result & 1], self._out[: result >> 1]
