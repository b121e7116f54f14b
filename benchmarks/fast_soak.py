"""A hundred million packets, as fast as the service takes them. Every packet must count.

Python could not make so many, so one stretch of each of several skies is sent again and again,
with new numbers and a later clock written into its bytes. A window on the tags keeps the input
queue full and never over.
"""

import itertools
import os
import random
import signal
import statistics
import struct
import time
from collections import Counter

import zmq

from benchmarks.measure import Figure, resident_mb
from benchmarks.soak import spoil
from wavetag.bench.harness import own_service
from wavetag.metrics.reading import read_metrics
from wavetag.net.sender import open_sender, wait_for_subscribers
from wavetag.net.sockets import Sockets
from wavetag.simulation.events import EPOCH_NS, Simulator
from wavetag.site.layout import hexagonal_array
from wavetag.wire.format import pack, unpack

_STRETCH, _SKIES, _LIVES, _RELOADS, _WINDOW = 10_000, 8, 5, 20, 4
_BAD, _SKIPPED = 10, 2  # in each stretch
_HEAD = struct.Struct(">B7sQ5sQ7sQ")


def _stretch(seed):
    """Each packet's time, and its bytes after the three numbers that change."""
    simulator, rng = Simulator(hexagonal_array(), seed, 0.005, amplitudes=True), random.Random(seed)
    packets = []
    for event in itertools.islice(simulator.events(1000.0), _STRETCH):
        rest = {k: v for k, v in event.packet().items() if k not in ("event", "t0_ns")}
        packets.append([event.t0_ns - EPOCH_NS, pack(rest)[1:], None])
    odd = rng.sample(range(100, _STRETCH - 100), _BAD + _SKIPPED)
    for row in odd:
        packets[row][2] = spoil(event.packet(), rng) if row in odd[:_BAD] else b""
    return packets


def _send(sender, packets, number, seq):
    send, head, start_ns = zmq.backend.Socket.send, _HEAD.pack, EPOCH_NS + number * 1_100_000
    for row, (time_ns, rest, odd) in enumerate(packets):
        if odd is None:
            numbers = b"\xa5event\xcf", number + row, b"\xa3seq\xcf", seq + row
            send(sender, head(0x86, *numbers, b"\xa5t0_ns\xcf", start_ns + time_ns) + rest)
        elif odd:
            send(sender, odd)


def _read(reader, seen, wanted):
    """Accepted tags and errors, until a heartbeat or one of them says that `wanted` are tagged."""
    while seen["seq"] < wanted:
        topic, payload = reader.recv_multipart()
        message = unpack(payload)
        if topic != b"heartbeat":
            seen[topic] += 1
            seen["faults"] += message["topic_seq"] != seen[topic] or message["seq"] <= seen["seq"]
        seen["seq"] = message["seq"]


def fast_soak(out, total=100_000_000):
    skies, seen, sizes = [_stretch(seed) for seed in range(_SKIES)], Counter(), []
    rounds, each, config = total // _STRETCH, _STRETCH - _SKIPPED, out / "soak.toml"
    config.write_text("")
    with own_service(["--config", config]) as target, Sockets() as readers:
        reader = readers.open(zmq.SUB, target.tags, {zmq.RCVTIMEO: 30_000, zmq.RCVHWM: 0})
        for topic in (b"tag.accept", b"tag.error", b"heartbeat"):
            reader.subscribe(topic)
        reader.recv_multipart()
        stalled = readers.open(zmq.SUB, target.tags, {zmq.SUBSCRIBE: b"", zmq.RCVHWM: 100})
        stalled.recv_multipart()  # and never again
        start_s = time.monotonic()
        for life in range(_LIVES):
            with Sockets() as daq:
                sender = open_sender(daq, target.packets, lossless=True)
                wait_for_subscribers(sender, 1, 30)
                for own in range(rounds // _LIVES):
                    turn = life * (rounds // _LIVES) + own
                    _send(sender, skies[turn // 50 % _SKIES], turn * _STRETCH, own * _STRETCH)
                    _read(reader, seen, (turn + 1 - _WINDOW) * each)
                    if turn % (rounds // _RELOADS) == rounds // _RELOADS // 2:
                        seen["reloads"] += 1
                        value = "'many'" if seen["reloads"] % 5 == 0 else 5 + seen["reloads"] % 2
                        config.write_text(f"[cuts]\nmin_antennas = {value}\n")
                        os.kill(target.pid, signal.SIGHUP)
                    sizes.append(resident_mb(target.pid))
                _read(reader, seen, (turn + 1) * each)
        rate_hz, readings = total / (time.monotonic() - start_s), read_metrics(target.metrics)
    config.unlink()
    count = {name: sum(values.values()) for name, values in readings.items()}
    tagged, lost = count["tags_total"], count["packets_lost_total"]
    detail = f"{total:,} made at {rate_hz / 1000:.0f} kHz, {tagged:,.0f} tags, {lost:,.0f} lost"
    unknown = abs(total - tagged - lost) + abs(lost - rounds * _SKIPPED)
    yield Figure("fast soak: packets unaccounted for", unknown, "", at_most=0, detail=detail)
    faults = seen["faults"] + abs(seen[b"tag.error"] - rounds * _BAD)
    yield Figure("fast soak: tags missed or out of order", faults, "", at_most=0)
    wrong = abs(count["reloads_total"] + count["reload_failures_total"] - seen["reloads"])
    wrong += abs(count["sender_restarts_total"] - _LIVES + 1)
    yield Figure("fast soak: reloads and restarts miscounted", wrong, "", at_most=0)
    fifth = len(sizes) // 5
    growth = statistics.median(sizes[-fifth:]) - statistics.median(sizes[fifth : 2 * fifth])
    detail = f"{max(sizes):.0f} MB at most, with the stalled reader's queue"
    yield Figure("fast soak: memory growth", growth, " MB", at_most=5, detail=detail)
