"""The harness: the service and two bare relays, measured side by side over real sockets."""

import contextlib
import multiprocessing
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import zmq

from wavetag.bench.generator import Order, run_generator
from wavetag.bench.ledger import Book, Ledger, Side
from wavetag.bench.load import Load, Schedule, key_of
from wavetag.bench.results import Samples
from wavetag.errors import RunError
from wavetag.net.http import free_addresses, wait_until_ready
from wavetag.net.sockets import Link, Options, Socket, Sockets
from wavetag.processes import child, pin
from wavetag.wire.format import TAG_PREFIX, Message, unpack

QUIET_NS = 1_500_000_000  # with no reply for this long after the last send, the rest are lost
_WAKE_S, _LEAD_NS = 0.25, 20_000_000
_WARM_UP_S = 30.0
# Up to this many packets a second, the bare relay gets each halfway between two of the service's.
# With more it would be in the way, so like the compiled one it runs before and after, for this
# long.
_SIDE_BY_SIDE_HZ, _RELAY_S = 2000.0, 5.0
_SWEEP_S, _SWEEP_MAX_HZ, _FEWEST_EVENTS = 1.0, 1e6, 20
_KEEPS_UP = 0.98


@dataclass
class Target:
    """A running service, seen from outside: the harness takes the DAQ's and a consumer's places."""

    packets: Link
    tags: Link
    metrics: str | None = None
    pid: int | None = None
    data: Link | None = None  # of a gate behind it: where its data comes from, ...
    stored: Link | None = None  # ... and where it passes that on


@contextlib.contextmanager
def own_service(arguments: Sequence[object], ipc_folder: str | None = None) -> Iterator[Target]:
    *ports, metrics = free_addresses(3)
    packets, tags = (
        f"ipc://{ipc_folder}/{port}" if ipc_folder else f"tcp://{port}" for port in ports
    )
    places = ("--input", packets, "--output", tags, "--metrics", metrics)
    # Whatever the site's file says: the harness's sockets are its own, on loopback.
    own = {"WAVETAG_INPUT_BIND": "false", "WAVETAG_OUTPUT_BIND": "true"}
    with tempfile.TemporaryFile("w+") as log:
        command = child("wavetag", "serve", *places, *arguments, stderr=log, env=os.environ | own)
        with command as process:
            try:
                wait_until_ready(process, f"http://{metrics}/readyz")
            except RunError as error:
                log.seek(0)
                raise RunError(f"{error}\n{log.read()}".strip()) from None
            yield Target(Link(packets, True), Link(tags), metrics, process.pid)


@contextlib.contextmanager
def own_gate(target: Target) -> Iterator[Target]:
    data, stored, metrics = free_addresses(3)
    places = "--data", f"tcp://{data}", "--output", f"tcp://{stored}", "--metrics", metrics
    quiet = subprocess.DEVNULL
    with child("wavetag", "gate", "--input", target.tags.endpoint, *places, stderr=quiet):
        yield replace(target, data=Link(f"tcp://{data}", True), stored=Link(f"tcp://{stored}"))


class Harness(contextlib.ExitStack):
    """With `cpus`, everything that it starts runs on those, and so does this process meanwhile."""

    def __init__(
        self, target: Target, load: Load, cpus: Sequence[int] = (), topic: str = ""
    ) -> None:
        super().__init__()
        self._book, self._is_closing = Book(), False
        self._ledger = Ledger(self._book, {}, 0)
        self._noting = threading.Lock()
        self._at_once = 1  # events of the present run
        self.is_interrupted: Callable[[], bool] = lambda: False
        self.last_tag: Message = {}
        try:
            self._start(target, load, cpus, topic)
            self._warm_up(target)
        except BaseException:
            self.close()
            raise

    def _start(self, target: Target, load: Load, cpus: Sequence[int], topic: str) -> None:
        if cpus:
            self.callback(pin, os.sched_getaffinity(0))
            pin(cpus)
            if target.pid:
                pin(cpus, target.pid)
        links, outputs = [target.packets], [target.tags]
        ends = iter(f"tcp://{address}" for address in free_addresses(4))
        for module in ("wavetag.bench.relay", "wavetag.bench.compiled_relay"):
            inlet, outlet = next(ends), next(ends)
            self.enter_context(child(module, inlet, outlet, stdin=subprocess.DEVNULL))
            links.append(Link(inlet, True))
            outputs.append(Link(outlet))
        sockets = self.enter_context(Sockets())
        options: Options = {zmq.RCVHWM: 0, zmq.RCVTIMEO: int(1000 * _WAKE_S)}
        readers = [
            sockets.open(zmq.SUB, o, {**options, zmq.SUBSCRIBE: TAG_PREFIX}) for o in outputs
        ]
        readers += [sockets.open(zmq.PULL, target.stored, options)] if target.stored else []
        for side, reader in zip(Side, readers, strict=False):
            listener = threading.Thread(target=self._listen, args=(side, reader))
            listener.start()
            self.callback(listener.join)
        self.callback(setattr, self, "_is_closing", True)
        spawn = multiprocessing.get_context("spawn")
        self._pipe, other_end = spawn.Pipe()
        arguments = other_end, self._book, load, links, target.data, topic.encode()
        generator = spawn.Process(target=run_generator, args=arguments)
        generator.start()
        other_end.close()
        self.callback(generator.join)
        self.callback(generator.kill)
        if error := self._pipe.recv():
            raise error

    def _listen(self, side: Side, reader: Socket) -> None:
        """A burst's replies are all timed before any is decoded. That takes longer than the
        service does to make one, and would count as its latency."""
        receive, clock, more = reader.recv, time.monotonic_ns, int(zmq.RCVMORE)
        timed: list[tuple[int, bytes, bytes]] = []
        while not self._is_closing:
            try:
                first = receive()
                second = receive() if reader.get(more) else b""
            except zmq.Again:
                self._note(side, timed)
                continue
            timed.append((at_ns := clock(), first, second))
            while reader.get(more):
                receive(copy=False)
            if len(timed) >= self._at_once or at_ns > timed[0][0] + _WAKE_S * 1e9:
                self._note(side, timed)

    def _note(self, side: Side, timed: list[tuple[int, bytes, bytes]]) -> None:
        for at_ns, first, second in timed:
            reply = unpack(first if side == Side.gate else second) or {}
            with self._noting:
                self._ledger.note(side, key_of(reply), at_ns, first, reply)
        timed.clear()

    def _warm_up(self, target: Target) -> None:
        """Until replies come, for a subscription takes time to reach its publisher."""
        deadline_s = time.monotonic() + _WARM_UP_S
        for side in (Side.service, Side.relay, Side.compiled_relay):
            while (trial := self.run_alone(Schedule(100.0, 3), side)).lost == trial.sent:
                if time.monotonic() > deadline_s:
                    raise RunError(
                        f"no tag comes from {target.tags.endpoint}; check keys, topic and mode"
                    )

    def run(self, schedule: Schedule | None, samples: Mapping[Side, Samples]) -> None:
        """These sides at once."""
        start_ns, sides = time.monotonic_ns() + _LEAD_NS, [s for s in samples if s != Side.gate]
        with self._noting:
            ledger = self._ledger = Ledger(self._book, samples, start_ns)
        self._at_once = schedule.at_once if schedule else 1
        period_ns = schedule.period_ns if schedule else 1e6
        stagger_ns = int(period_ns / 2) if period_ns >= 1e9 / _SIDE_BY_SIDE_HZ else 0
        self._pipe.send(Order(sides, stagger_ns, schedule, start_ns + stagger_ns))
        while not self._pipe.poll(_WAKE_S):
            self._book.must_stop[0] = self.is_interrupted()
            with self._noting:
                ledger.make_room()
        self._pipe.recv()
        sent_ns = time.monotonic_ns()
        while not ledger.is_whole:
            if time.monotonic_ns() > max(sent_ns, *ledger.last_ns.values()) + QUIET_NS:
                break
            time.sleep(_LEAD_NS / 1e9)
        with self._noting:
            ledger.close()
            self._ledger, self.last_tag = (
                Ledger(self._book, {}, 0),
                ledger.last_tag or self.last_tag,
            )

    def run_alone(
        self, schedule: Schedule, side: Side = Side.service, samples: Samples | None = None
    ) -> Samples:
        self.run(schedule, {side: (samples := samples or Samples())})
        return samples

    def measure(
        self, schedule: Schedule | None, ours: Mapping[Side, Samples], packets: int = 1
    ) -> list[Samples]:
        """The service is under its load throughout. An event is so many `packets`. Returns the
        samples of the two relays."""
        relays = {Side.relay: Samples(), Side.compiled_relay: Samples()}
        brief = schedule or Schedule(1000.0, 1000)
        beside = [Side.relay] * (brief.rate_hz * packets <= _SIDE_BY_SIDE_HZ)
        apart = [side for side in relays if side not in beside]
        events = min(brief.events, round(2 * _RELAY_S * brief.rate_hz))
        for side in apart:
            self.run_alone(brief._replace(events=events // 2), side, relays[side])
        self.run(schedule, {**ours, **{side: relays[side] for side in beside}})
        for side in apart:
            self.run_alone(brief._replace(events=events - events // 2), side, relays[side])
        return list(relays.values())

    def sweep(self, start_hz: float) -> list[dict[str, Any]]:
        """Double the rate until it is not sustained, then close in. A queue can hide an overload
        for a while, so sustained means no loss and replies that keep pace."""
        steps: list[dict[str, Any]] = []

        def sustains(rate_hz: float) -> bool:
            count = max(round(rate_hz * _SWEEP_S), _FEWEST_EVENTS)
            summary = self.run_alone(Schedule(rate_hz, count)).summary()
            whole = summary["lost"] == summary["errors"] == 0
            sustained = whole and summary["replies_per_s"] >= _KEEPS_UP * rate_hz
            steps.append({"rate_hz": rate_hz, "sustained": sustained, **summary})
            return bool(sustained)

        low, high = 0.0, start_hz
        while high < _SWEEP_MAX_HZ and sustains(high):
            low, high = high, 2 * high
        for _ in range(3 if low else 0):
            middle = round((low + high) / 2)
            low, high = (middle, high) if sustains(middle) else (low, middle)
        return sorted(steps, key=lambda step: step["rate_hz"])


def highest_rate_hz(steps: list[dict[str, Any]]) -> float:
    return float(max((step["rate_hz"] for step in steps if step["sustained"]), default=0.0))
