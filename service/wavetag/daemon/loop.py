"""The trigger loop: compiled code moves the packets, and returns here for all else."""

import logging
import os
import time
from collections.abc import Callable, Iterable

import zmq

from wavetag.daemon.announcing import Announcer
from wavetag.daemon.blindness import Blindness
from wavetag.daemon.lookout import Lookout
from wavetag.daemon.warmup import pump_for
from wavetag.net.inlet import Inlet
from wavetag.net.raw import Got, Wire
from wavetag.net.sockets import Socket
from wavetag.net.watching import Doorman, Readers
from wavetag.trigger.hit_pipeline import POLL_NS, HitPipeline
from wavetag.trigger.pipeline import Frames, Pipeline
from wavetag.wire.format import DECISIONS, HEARTBEAT, pack
from wavetag_kernels.native.stopwatch import monotonic_ns

log = logging.getLogger("wavetag")

IDLE_MS = 20  # how long a receive may block
_HIT_NAP_S = 0.002  # hit packets come by the thousand, and wait anyway: waking for each is waste
_CHORES_NS = 250_000_000  # on a busy input; at 1 kHz that keeps them out of the 99th percentile
_HEARTBEAT_NS = 1_000_000_000
_SKY_NS = 100_000_000
_SOON_NS = 150_000_000
_IN_FLIGHT_NS, _DRAIN_NS = 100_000_000, 3_000_000_000
_MORE = int(zmq.SNDMORE)  # an enum member costs a conversion at each call


class Loop:
    def __init__(
        self, pipeline: Pipeline | HitPipeline, inlet: Inlet, outlet: Socket, doorman: Doorman
    ) -> None:
        self._doorman, self._blindness = doorman, Blindness(pipeline)
        self._pipeline, self._inlet, self._outlet = pipeline, inlet, outlet
        self._record = pipeline.counters.record
        self._started_ns = time.time_ns()
        self._wire = Wire(inlet.socket, outlet)
        self._heartbeat_ns = self._sky_ns = 0
        self._stop_ns: int | None = None
        self._sky_at_seq = -1
        self._whole_until_ns = 2**63  # a stop flushes windows whose hits have not all come
        self._second = 0, 0  # up to which a heartbeat said that all is tagged, and when it did
        self._announcer = Announcer(pipeline)
        self._lookout = Lookout(pipeline)
        self._readers = Readers(outlet)
        self._jobs: list[Callable[[], Iterable[Frames]]] = []
        self.each_second: list[Callable[[], None]] = []

    def stop(self) -> None:
        """Tag what has already arrived, then return. Safe in a signal handler."""
        self._stop_ns = self._stop_ns or monotonic_ns()
        self._wire.record["due_ns"] = 0

    def between_packets(self, job: Callable[[], Iterable[Frames]]) -> None:
        """Safe in a signal handler."""
        self._jobs.append(job)
        self._wire.record["due_ns"] = 0

    def run(self, busy_poll: bool) -> None:
        pipeline, pump, wire = self._pipeline, pump_for(self._pipeline), self._wire.record
        naps, idle_ns = isinstance(pipeline, HitPipeline), 0
        wire["flags"] = zmq.DONTWAIT if busy_poll or naps else 0
        goes_on = self._chores(monotonic_ns(), drained=False)
        while goes_on:
            got, now_ns = pump(self._wire.array, *pipeline.arguments), monotonic_ns()
            if got == Got.nothing:
                quiet_ns = now_ns - max(idle_ns, self._record["packet_ns"])
                if naps or not busy_poll or quiet_ns > IDLE_MS * 10**6:
                    idle_ns, goes_on = now_ns, self._chores(now_ns, drained=True)
                if busy_poll:
                    os.sched_yield()  # libzmq's thread may share this core
                elif naps:
                    time.sleep(_HIT_NAP_S)
            elif got == Got.new_topic:
                self._wire.name_sender(pipeline.sender_of(self._wire.topic))
            else:
                received_ns = int(wire["received_ns"])
                if got == Got.many_frames:
                    self._publish([self._refuse_frames(received_ns)])
                elif got < 0:
                    self._publish([pipeline.explain(-got, int(wire["size"]), received_ns)])
                if now_ns >= wire["due_ns"]:
                    goes_on = self._chores(now_ns, drained=False)
        if isinstance(pipeline, HitPipeline):
            self._whole_until_ns = pipeline.tagged_until_ns or 0
            self._publish(pipeline.flush())
        pipeline.watcher.review()
        self._look_out(monotonic_ns())
        self._beat(monotonic_ns())
        self._wire.close()

    def _refuse_frames(self, received_ns: int) -> Frames:
        count = 3
        while self._inlet.socket.recv(copy=False).more:
            count += 1
        return self._pipeline.refuse_frames(count, self._wire.topic, received_ns)

    def _publish(self, tags: Iterable[Frames]) -> None:
        for topic, payload in tags:
            self._outlet.send(topic, _MORE)
            self._outlet.send(payload)

    def _chores(self, now_ns: int, drained: bool) -> bool:
        """Returns whether to go on."""
        record, inlet, pipeline = self._record, self._inlet, self._pipeline
        record["loop_ns"] = now_ns
        if drained or not inlet.socket.poll(0):
            self._blindness.note_rest()
        self._wire.record["due_ns"] = now_ns + _CHORES_NS
        if isinstance(pipeline, HitPipeline):
            self._wire.record["due_ns"] = now_ns + POLL_NS
            self._publish(pipeline.poll(now_ns))
            # A bridge holds each second of the DAQ's until it hears that all of it is tagged.
            second = (pipeline.tagged_until_ns or 0) // 10**9
            if second != self._second[0] and now_ns > self._second[1] + _SOON_NS:
                self._second, self._heartbeat_ns = (second, now_ns), now_ns
        while self._jobs:
            self._publish(self._jobs.pop(0)())
            if self._announcer.has_news():
                self._heartbeat_ns = now_ns
        if inlet.watch(now_ns, int(record["packet_ns"])):
            self._publish([pipeline.refuse(self._dropped_sentence(), self._wire.topic, now_ns)])
        if inlet.connections != record["connections"]:  # a bridge waits to hear of it
            self._heartbeat_ns = min(self._heartbeat_ns, now_ns + _SOON_NS)
        record["connections"], record["disconnects"] = inlet.connections, inlet.disconnects
        if (drained and now_ns >= self._sky_ns) or now_ns >= self._heartbeat_ns:
            self._sky_ns = now_ns + _SKY_NS
            self._measure_sky()
        if now_ns >= self._heartbeat_ns:
            self._look_after_keys()
            self._look_out(now_ns)
            self._beat(now_ns)
            for chore in self.each_second:
                chore()
        if self._stop_ns is None:
            return True
        self._wire.record["due_ns"] = 0
        waiting = now_ns < self._stop_ns + _IN_FLIGHT_NS or inlet.socket.poll(0)
        if waiting and now_ns > self._stop_ns + _DRAIN_NS:
            log.warning("stopping with packets still queued: the input outruns the service")
            return False
        return bool(waiting)

    def _look_out(self, now_ns: int) -> None:
        self._lookout.update(time.time_ns())
        self._blindness.update(now_ns, self._inlet.is_refused, self._lookout.fits_no_fronts)

    def _look_after_keys(self) -> None:
        keyless, self._inlet.turned_away = self._inlet.turned_away, 0
        self._readers.gather()
        if readers := self._doorman.watch():
            log.warning("refused a reader: %s", self._doorman.refusal or "its handshake failed")
        self._record["readers"] = self._doorman.welcomed
        self._record["readers_connected"] = self._readers.count(self._doorman.connections)
        self._record["denied"] += keyless + readers * (self._doorman.link.keys is not None)

    def _dropped_sentence(self) -> str:
        limit = self._pipeline.config.input.max_message_mib
        return (
            f"The input connection was cut, and made again: a message was too large (over {limit} "
            "MiB, where a packet may have 1 MiB), or broke the ZeroMQ protocol."
        )

    def _measure_sky(self) -> None:
        seq = sum(self._record["tags"].tolist()) + self._record["reloads"]
        if seq != self._sky_at_seq:
            self._sky_at_seq, self._record["sky_vetoed"] = seq, self._pipeline.vetoed_share()

    def _beat(self, now_ns: int) -> None:
        record, unix_ns = self._record, time.time_ns()
        self._pipeline.set_unix_time(unix_ns, monotonic_ns())
        self._heartbeat_ns += _HEARTBEAT_NS
        if self._heartbeat_ns <= now_ns:
            self._heartbeat_ns = now_ns + _HEARTBEAT_NS
        self._pipeline.counters.set_sources(self._pipeline.memory.sources())
        tags = record["tags"].tolist()
        beat = {
            **self._pipeline.constants,
            "seq": sum(tags),
            "topic_seq": dict(zip(DECISIONS, tags, strict=True)),
            "time_ns": unix_ns,
            "started_ns": self._started_ns,
            "packets": int(record["packets"]),
            "packets_lost": int(record["lost"]),
            "input_connected": bool(record["connections"]),
            "sky_vetoed": float(record["sky_vetoed"]),
            "blind": list(self._blindness.causes.values()),
            "cuts": self._pipeline.config.cuts.model_dump(),
            "sources": self._pipeline.memory.describe(),
        }
        if isinstance(self._pipeline, HitPipeline):
            until_ns = self._pipeline.tagged_until_ns
            beat["tagged_until_ns"] = until_ns and min(until_ns, self._whole_until_ns)
        beat |= self._announcer.keys(now_ns, self._doorman.welcomed, self._stop_ns is not None)
        beat |= self._lookout.keys(is_full="settings" in beat)
        self._publish([(HEARTBEAT, pack(beat))])
