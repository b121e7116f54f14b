"""The demo: a simulator and the service as child processes, with this process as the consumer."""

import csv
import math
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
from wavetag.ranking.live import LiveRanker
from wavetag.simulation.dirt import Dirt
from wavetag.simulation.stage import staged
from wavetag.wire.format import HEARTBEAT, Message

_SAME_EVENT_NS = 50_000
_SHOWERS_HZ, _CANDIDATES = 5.0, 10_000


class DemoPlan(NamedTuple):
    duration_s: float
    rate_hz: float
    hits: bool
    monitor: bool
    metrics: str | None
    seed: int
    dirt: Dirt
    gate: bool


@dataclass
class Tally:
    """What the consumer has seen."""

    tags: Counter[str] = field(default_factory=Counter)
    latency_ns: list[int] = field(default_factory=list)
    accepted: list[Message] = field(default_factory=list)
    missed: int = 0
    elapsed_s: float = 0.0
    ranker: LiveRanker = field(default_factory=lambda: LiveRanker(_CANDIDATES))

    def add(self, topic: bytes, message: Message) -> None:
        self.ranker.add(topic, message, time.monotonic())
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
    candidates: list[tuple[Message, str, float]]  # best first, with the true kind and the miss in °
    gate: Readings | None = None


def _compare(tally: Tally, readings: Readings, truth: Path) -> Outcome:
    """By time, since events built from hits have the service's ids."""
    with truth.open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    times = np.array([int(row["first_hit_ns"]) for row in rows], np.int64)

    def against_truth(tag: Message) -> tuple[Message, str, float]:
        apart = np.abs(times - tag["first_hit_ns"])
        if apart.min(initial=2**62) >= _SAME_EVENT_NS:
            return tag, "noise", math.nan
        row, keys = rows[apart.argmin()], ("zenith_deg", "azimuth_deg")
        zenith, azimuth = (np.array([tag.get(f"axis_{key}", tag[key])]) for key in keys)
        true = np.array([[float(row[key]) for key in keys]])
        return tag, row["kind"], float(angular_error_deg(zenith, azimuth, true)[0])

    accepted = [against_truth(tag) for tag in tally.accepted]
    tally.ranker.poll(time.monotonic(), is_last=True)
    return Outcome(
        tally,
        readings,
        Counter(row["kind"] for row in rows),
        Counter(kind for _, kind, _ in accepted),
        [miss_deg for _, kind, miss_deg in accepted if kind == "shower"],
        [against_truth(tag) for tag in tally.ranker.ranker.best()],
    )


def run_demo(plan: DemoPlan, say: Callable[[str], None], show: Callable[[Tally], None]) -> Outcome:
    with staged(plan.metrics) as stage:
        mode, truth = ["--hits"] * plan.hits, stage.folder / "truth.csv"
        service = stage.start_service(say, *mode)
        if plan.monitor:
            stage.start_monitor(say)
        simulate = ["simulate", "--output", stage.packets, "--truth", truth, *mode]
        simulate += ["--rate", plan.rate_hz, "--duration", plan.duration_s, "--seed", plan.seed]
        simulate += ["--sky", "hard", "--showers", min(_SHOWERS_HZ / plan.rate_hz, 0.5)]
        simulate += ["--noise-hz" if plan.hits else "--random-hz", plan.dirt.random_hz]
        simulate += ["--second-pulses", plan.dirt.second_share]
        if plan.gate:
            data, gate_metrics = stage.start_gate(say)
            simulate += ["--data", data]
        tally = _consume(Link(stage.tags), service, lambda: stage.start(*simulate), show)
        readings = read_metrics(stage.metrics)
        if readings is None or not truth.exists():
            raise RunError("the demo ended before it had anything to sum up")
        gate = read_metrics(gate_metrics, "gate_events_total") if plan.gate else None
        return _compare(tally, readings, truth)._replace(gate=gate)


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
