"""Where a packet's time goes, from a stopwatch between the service's own stages."""

import ctypes
import itertools
import time

import numpy as np
import zmq

from benchmarks.compute import packets
from benchmarks.measure import Figure, interleaved, one_core
from wavetag.bench.load import Stream
from wavetag.net.sockets import Link, Sockets
from wavetag.simulation.physics import spherical_times_ns
from wavetag.trigger.accounting import count_event, count_packet, count_processing
from wavetag.trigger.choosing import search_event
from wavetag.trigger.measuring import measure
from wavetag.trigger.pipeline import Pipeline
from wavetag.trigger.scoring import learn_history
from wavetag.trigger.stages import build_event, encode, place_hits, select, start_tag
from wavetag.wire.format import pack, unpack
from wavetag.wire.packet import decode_event
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.native.foreign import address_of, bytes_at
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.selection.veto.memory import MAX_TRACKS

_STAGES = ("decode", "search", "measure", "judge and learn", "encode", "metrics")


def _timed(payload, state, laps):
    counters, packet = state.counters[0], state.scratch[0].packet
    t0 = read_ns()
    fault = decode_event(bytes_at(address_of(payload), len(payload)), packet, state.hits)
    place_hits(state, packet.count, False)
    event = build_event(state, packet.count)
    start_tag(state.tag[0], event)
    t1 = read_ns()
    search_event(state, event.size, event.rows)  # these events are clean, so all their hits stay
    t2 = read_ns()
    measured = measure(state, event.size, event.reference_ns)
    t3 = read_ns()
    select(state, measured)
    learn_history(state, measured.seen.time_ns)
    t4 = read_ns()
    encode(state)
    t5 = read_ns()
    count_packet(counters, packet, 0, state.senders, 0, fault, t0)
    count_event(state, event.size, event.rows)
    count_processing(counters, t5 - t0)
    t6 = read_ns()
    clock = read_ns() - t6
    for stage, lap in enumerate((t1 - t0, t2 - t1, t3 - t2, t4 - t3, t5 - t4, t6 - t5)):
        laps[stage] = lap - clock


def _send_seconds(tag):
    with Sockets() as sockets:
        outlet = sockets.open(zmq.XPUB, Link("tcp://127.0.0.1:*", True), {})
        sockets.open(zmq.SUB, Link(outlet.last_endpoint.decode()), {zmq.SUBSCRIBE: b""})
        outlet.recv()
        send, more = zmq.backend.Socket.send, int(zmq.SNDMORE)

        def job():
            for _ in range(1000):
                send(outlet, tag[0], more)
                send(outlet, tag[1])

        return interleaved({"send": (job, 1000)})["send"]


def _cold_us():
    """A tag's own latency after a millisecond's sleep, and with its data or its code warmed."""
    ours, other, payloads = (
        Pipeline(),
        Pipeline(),
        iter(packets(Stream.mixed, 16_000, distinct=6000)),
    )
    state = ours.state
    data = [state.tag, state.antennas, state.antenna_slots, state.counters]
    data += [state.hits[:20], state.hit_slots[:256], state.out[:600], *state.table[:24].T]
    data += [state.watch.stations[: len(state.antennas)], state.tracker.tracks[:16]]
    spans = [(array.ctypes.data, array.nbytes) for array in data]
    warmings = {
        "nothing": lambda: None,
        "data": lambda: [ctypes.string_at(*span) for span in spans],
        "code": lambda: other.process(next(payloads)),  # with the branch predictor
    }
    for payload in itertools.islice(payloads, 3000):  # both learn the sources
        ours.process(payload)
        other.process(payload)
    laps = {name: [] for name in warmings}
    for _, name in itertools.product(range(1500), warmings):
        time.sleep(0.001)
        warmings[name]()
        received = bytes(bytearray(next(payloads)))  # a fresh packet is in the cache
        laps[name].append(unpack(ours.process(received)[1])["latency_ns"] / 1000)
    return {name: np.median(values) for name, values in laps.items()}


def _among_sources_us():
    """The latencies of showers, each tried against a memory that is full of ground sources."""
    rng, pipeline = np.random.default_rng(1), Pipeline()
    layout, start_ns = pipeline.layout, time.time_ns()
    sources_m = rng.uniform([-4e4, -4e4, 1200], [4e4, 4e4, 1500], (MAX_TRACKS, 3))
    for event, source_m in enumerate(sources_m.repeat(20, axis=0)):
        rows = rng.choice(len(layout), 20, replace=False)
        time_ns = rng.normal(spherical_times_ns(layout.position_m[rows], source_m, 1.00014), 10)
        hits = {"antenna": layout.ids[rows].tolist(), "time_ns": time_ns.tolist()}
        pipeline.process(pack({"event": event, "t0_ns": start_ns + event * 10**5, **hits}))
    known = len(pipeline.memory.sources())
    tags = [unpack(pipeline.process(packet)[1]) for packet in packets(Stream.showers, 2000)]
    return known, np.array([tag["latency_ns"] for tag in tags]) / 1000


def breakdown(_out):
    laps_us = {}
    with one_core():
        for stream in (Stream.showers, Stream.background):
            pipeline, payloads = Pipeline(), packets(stream, 20_000)
            laps = np.zeros((len(payloads), len(_STAGES)), np.int64)
            timed = entry(_timed, b"", pipeline.state, laps[0], cache=False)
            for payload, row in zip(payloads, laps, strict=True):
                timed(payload, pipeline.state, row)
            laps_us[stream] = np.median(laps, axis=0) / 1000
        send_us = _send_seconds(pipeline.process(payloads[0])) * 1e6
        cold_us, (known, among_us) = _cold_us(), _among_sources_us()
    for stage, clean, background in zip(_STAGES, *laps_us.values(), strict=True):
        yield Figure(f"stage: {stage}", clean, " µs", detail=f"{background:.2f} µs on background")
    yield Figure("stage: send", send_us, " µs", detail="back to back, with libzmq's thread")
    for warmed, us in cold_us.items():
        yield Figure(f"after 1 ms asleep, with {warmed} warmed", us, " µs")
    median_us, tail_us = np.percentile(among_us, [50, 99])
    yield Figure(
        f"a shower among {known} known sources", median_us, " µs", detail=f"p99 {tail_us:.1f} µs"
    )
