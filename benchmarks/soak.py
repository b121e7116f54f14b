"""Twenty minutes at 1 kHz, with bad packets, a DAQ restart and reloads. Every packet must count."""

import itertools
import os
import random
import signal
import statistics
import time
from collections import Counter

import zmq

from benchmarks.measure import Figure, resident_mb
from wavetag.bench.harness import own_service
from wavetag.metrics.reading import read_metrics
from wavetag.net.gaps import GapCounter
from wavetag.net.sender import open_sender, wait_for_subscribers
from wavetag.net.sockets import Sockets
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array
from wavetag.wire.format import DECISIONS, HEARTBEAT, pack, unpack

_RELOADS = 20  # every fifth is of a broken file
_BAD_SHARE, _SKIPPED_SHARE = 0.01, 0.0002


class _Consumer:
    def __init__(self, socket):
        self.socket, self.gaps, self.tags = socket, GapCounter(), Counter()
        self.last_event, self.disorder = -1, 0

    def drain(self, timeout_ms=0):
        while self.socket.poll(timeout_ms):
            topic, payload = self.socket.recv_multipart()
            message = unpack(payload)
            self.gaps.see(topic, message, DECISIONS)
            if topic != HEARTBEAT:
                self.tags[topic] += 1
                if message["event"] is not None:
                    self.disorder += message["event"] <= self.last_event
                    self.last_event = message["event"]


def spoil(packet, rng):
    return rng.choice(
        [
            pack(packet)[: rng.randrange(1, 40)],
            pack({**packet, "time_ns": "soon"}),
            pack({**packet, "antenna": packet["antenna"][1:]}),
            b"\x81\xa1x" + b"\x91" * 5000,
        ]
    )


def soak(out, minutes=20.0):
    rng, truth, sizes = random.Random(1), Counter(), []
    config, total = out / "soak.toml", round(minutes * 60_000)
    config.write_text("")
    events = Simulator(hexagonal_array(), shower_share=0.005).events(1000.0)
    with own_service(["--config", config]) as target, Sockets() as reader:
        consumer = _Consumer(reader.open(zmq.SUB, target.tags, {zmq.SUBSCRIBE: b""}))
        consumer.socket.recv_multipart()
        for _ in range(2):  # the DAQ's two lives
            with Sockets() as daq:
                sender, seq = open_sender(daq, target.packets, lossless=False), itertools.count()
                wait_for_subscribers(sender, 1, 30)
                start_s = time.monotonic()
                for index, event in enumerate(itertools.islice(events, total // 2)):
                    time.sleep(max(start_s + index / 1000 - time.monotonic(), 0))
                    packet, luck = {**event.packet(), "seq": next(seq)}, rng.random()
                    truth["made"] += 1
                    if luck > 1 - _SKIPPED_SHARE and 10 < index < total // 2 - 10:
                        truth["skipped"] += 1  # lost upstream, and to be counted from seq
                        continue
                    truth["bad"] += luck < _BAD_SHARE
                    sender.send(spoil(packet, rng) if luck < _BAD_SHARE else pack(packet))
                    consumer.drain()
                    if truth["made"] % (total // _RELOADS) == total // _RELOADS // 2:
                        truth["reloads"] += 1
                        value = "'many'" if truth["reloads"] % 5 == 0 else 5 + truth["reloads"] % 2
                        config.write_text(f"[cuts]\nmin_antennas = {value}\n")
                        os.kill(target.pid, signal.SIGHUP)
                    if index % 1000 == 0:
                        sizes.append(resident_mb(target.pid))
        consumer.drain(500)
        metrics = {name: values.get("") for name, values in read_metrics(target.metrics).items()}
    config.unlink()
    tagged, lost = consumer.tags.total(), metrics["packets_lost_total"]
    detail = (
        f"{truth['made']:,} made, {truth['skipped']} withheld, {tagged:,} tags, {lost:.0f} lost"
    )
    yield Figure(
        "soak: packets unaccounted for",
        abs(truth["made"] - tagged - lost),
        "",
        at_most=0,
        detail=detail,
    )
    errors = consumer.tags[b"tag.error"]
    yield Figure(
        "soak: error tags off the bad packets",
        abs(errors - truth["bad"]),
        "",
        at_most=0,
        detail=f"{errors:,} tags",
    )
    yield Figure(
        "soak: tags missed or out of order", consumer.gaps.missed + consumer.disorder, "", at_most=0
    )
    done, refused, restarts = (
        metrics[f"{n}_total"] for n in ("reloads", "reload_failures", "sender_restarts")
    )
    wrong = abs(done + refused - truth["reloads"]) + abs(restarts - 1)
    detail = f"{done:.0f} reloads, {refused:.0f} refused, {restarts:.0f} restart"
    yield Figure("soak: reloads and restarts miscounted", wrong, "", at_most=0, detail=detail)
    fifth = len(sizes) // 5
    growth = statistics.median(sizes[-fifth:]) - statistics.median(sizes[fifth : 2 * fifth])
    yield Figure(
        "soak: memory growth", growth, " MB", at_most=5, detail=f"{max(sizes):.0f} MB at most"
    )
