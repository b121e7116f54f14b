"""The demo: a simulator and the service as child processes, with this process as the consumer."""

import csv
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wavetag.analysis.samples import angular_error_deg
from wavetag.client import Stream
from wavetag.errors import RunError
from wavetag.metrics.reading import Readings, read_metrics
from wavetag.net.sockets import Link
from wavetag.processes import until_interrupted
from wavetag.simulation.stage import staged
from wavetag.wire.format import HEARTBEAT, Message

_SAME_EVENT_NS = 50_000
_SHOWERS_HZ = 5.0


class DemoPlan(NamedTuple):
    duration_s: float
    rate_hz: float
    hits: bool
    monitor: bool
    metrics: str | None
    seed: int


@dataclass
class Tally:
    """What the consumer has seen."""

    tags: Counter[str] = field(default_factory=Counter)
    latency_ns: list[int] = field(default_factory=list)
    accepted: list[Message] = field(default_factory=list)
    missed: int = 0
    elapsed_s: float = 0.0

    def add(self, topic: bytes, message: Message) -> None:
        if topic != HEARTBEAT:
            self.tags[topic.decode().rpartition(".")[2]] += 1
            self.latency_ns.append(message["latency_ns"])
            if message["accept"]:
                self.accepted.append(message)


class Outcome(NamedTuple):
    tally: Tally
    readings: Readings
    simulated: Counter[str]  # events by kind
    accepted: Counter[str]
    errors_deg: list[float]  # of the accepted showers


def _compare(tally: Tally, readings: Readings, truth: Path) -> Outcome:
    """By time, since events built from hits have the service's ids."""
    with truth.open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    times = np.array([int(row["first_hit_ns"]) for row in rows], np.int64)
    accepted, angles = Counter[str](), []
    for tag in tally.accepted:
        apart = np.abs(times - tag["first_hit_ns"])
        row = (
            rows[apart.argmin()] if apart.min(initial=2**62) < _SAME_EVENT_NS else {"kind": "noise"}
        )
        accepted[row["kind"]] += 1
        if row["kind"] == "shower":
            true = float(row["zenith_deg"]), float(row["azimuth_deg"])
            angles.append((tag["zenith_deg"], tag["azimuth_deg"], *true))
    table = np.reshape(angles, (-1, 4))
    errors_deg = angular_error_deg(table[:, 0], table[:, 1], table[:, 2:]).tolist()
    return Outcome(tally, readings, Counter(row["kind"] for row in rows), accepted, errors_deg)


def run_demo(plan: DemoPlan, say: Callable[[str], None], show: Callable[[Tally], None]) -> Outcome:
    with staged(plan.metrics) as stage:
        mode, truth = ["--hits"] * plan.hits, stage.folder / "truth.csv"
        service = stage.start_service(say, *mode)
        if plan.monitor:
            stage.start_monitor(say)
        simulate = ["simulate", "--output", stage.packets, "--truth", truth, *mode]
        simulate += ["--rate", plan.rate_hz, "--duration", plan.duration_s, "--seed", plan.seed]
        simulate += ["--showers", min(_SHOWERS_HZ / plan.rate_hz, 0.5)]
        tally = _consume(Link(stage.tags), service, lambda: stage.start(*simulate), show)
        readings = read_metrics(stage.metrics)
        if readings is None or not truth.exists():
            raise RunError("the demo ended before it had anything to sum up")
        return _compare(tally, readings, truth)


def _consume(
    link: Link,
    service: subprocess.Popen[bytes],
    start_simulator: Callable[[], subprocess.Popen[bytes]],
    show: Callable[[Tally], None],
) -> Tally:
    """The first heartbeat proves the subscription, and two quiet ones that the last tag is in."""
    tally, simulator, first_s, shown_s, quiet_beats = Tally(), None, 0.0, 0.0, 0
    with Stream([link], "tag.", note=lambda _: None) as stream, until_interrupted() as interrupted:
        for item in stream.messages():
            now_s, tally.missed = time.monotonic(), stream.missed
            if item:
                tally.add(*item)
                simulator = simulator or start_simulator()
                if item[0] == HEARTBEAT:
                    quiet_beats += simulator.poll() is not None
                else:
                    first_s, quiet_beats = first_s or now_s, 0
                    tally.elapsed_s = now_s - first_s
            if now_s - shown_s > 0.5:
                shown_s = now_s
                show(tally)
                if service.poll() is not None:
                    raise RunError("the service stopped during the demo")
            if interrupted() and simulator:
                simulator.terminate()
            if quiet_beats == 2:
                break
        if simulator and simulator.returncode and not interrupted():
            raise RunError("the simulator failed")
    return tally
