"""The harness: the service and two bare relays, measured in turn over real sockets."""

import contextlib
import gc
import itertools
import multiprocessing
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq

from wavetag.bench.generator import run_generator
from wavetag.bench.load import Pattern, Workload, key_of, schedule_ns
from wavetag.bench.results import Samples
from wavetag.errors import RunError
from wavetag.net.http import free_addresses, wait_until_ready
from wavetag.net.sockets import Link, Options, Sockets
from wavetag.processes import child, pin
from wavetag.wire.format import TAG_PREFIX, TOPICS, unpack
from wavetag_kernels.aliases import Integers

SERVICE, RELAY, COMPILED_RELAY = _SIDES = range(3)
_BLOCK_S, _MIN_BLOCK = 0.5, 20
_QUIET_MS = 1500  # with no reply for this long after the last send, the rest are lost
_WARM_UP_S = 30.0
_SWEEP_S, _SWEEP_MAX_HZ = 1.0, 1e6
_KEEPS_UP = 0.98


@dataclass
class Target:
    """A running service, seen from outside: the harness takes the DAQ's and a consumer's places."""

    packets: Link
    tags: Link
    metrics: str | None = None
    pid: int | None = None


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


class Harness(contextlib.ExitStack):
    """With `cpus`, everything that it starts runs on those, and so does this process meanwhile."""

    def __init__(
        self,
        target: Target,
        workload: Workload,
        cpus: Sequence[int] = (),
        topic: str = "",
        seed: int = 1,
    ) -> None:
        super().__init__()
        self._workload, self._rng = workload, np.random.default_rng(seed)
        self._seqs = [itertools.count() for _ in _SIDES]
        try:
            self._start(target, cpus, topic)
        except BaseException:
            self.close()
            raise

    def _start(self, target: Target, cpus: Sequence[int], topic: str) -> None:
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
        options: Options = {zmq.SUBSCRIBE: TAG_PREFIX, zmq.RCVHWM: 0, zmq.RCVTIMEO: _QUIET_MS // 10}
        self._readers = [sockets.open(zmq.SUB, link, options) for link in outputs]
        spawn = multiprocessing.get_context("spawn")
        self._pipe, other_end = spawn.Pipe()
        generator = spawn.Process(target=run_generator, args=(other_end, links, topic.encode()))
        generator.start()
        other_end.close()
        self.callback(generator.join)
        self.callback(generator.kill)
        if error := self._pipe.recv():
            raise error
        self._warm_up(target)

    def _warm_up(self, target: Target) -> None:
        """Until replies come, for a subscription takes time to reach its publisher."""
        deadline = time.monotonic() + _WARM_UP_S
        for side in _SIDES:
            while (
                trial := self.run_block(side, np.arange(3) * 10**7, Samples())
            ).lost == trial.sent:
                if time.monotonic() > deadline:
                    raise RunError(
                        f"no tag comes from {target.tags.endpoint}; check keys, topic and mode"
                    )

    def run_block(self, side: int, due_ns: Integers, samples: Samples) -> Samples:
        block = self._workload.block(due_ns, self._seqs[side])
        index_of = {key: index for index, key in enumerate(block.keys)}
        expected = sum(map(len, block.packets)) if side != SERVICE else len(block.keys)
        order, reply_ns = list[int](), list[int]()
        self._pipe.send((side, due_ns.tolist(), block.packets))
        start_ns = self._pipe.recv()
        give_up_ns = start_ns + int(due_ns[-1]) + _QUIET_MS * 10**6
        while len(set(order)) < len(index_of) and time.monotonic_ns() < give_up_ns:
            # Replies are read only afterwards; any that are not ours leave a round to go.
            for at_ns, topic, payload in self._collect(side, expected, give_up_ns):
                if (index := index_of.get(key_of(unpack(payload) or {}) or -1)) is not None:
                    order.append(index)
                    reply_ns.append(at_ns - start_ns)
                    samples.errors += topic == TOPICS[-1]
                    give_up_ns = max(give_up_ns, at_ns + _QUIET_MS * 10**6)
            expected = max(len(index_of) - len(set(order)), 1)
        self._pipe.send(True)
        sent_ns = np.array(self._pipe.recv()) - start_ns
        samples.add_block(due_ns.astype(float), sent_ns.astype(float), order, reply_ns)
        return samples

    def _collect(self, side: int, count: int, give_up_ns: int) -> list[tuple[int, bytes, bytes]]:
        receive, clock = self._readers[side].recv, time.monotonic_ns
        replies: list[tuple[int, bytes, bytes]] = []
        gc.disable()
        try:
            while len(replies) < count:
                try:
                    topic, payload = receive(), receive()
                    replies.append((clock(), topic, payload))
                except zmq.Again:
                    if clock() > give_up_ns:
                        break
        finally:
            gc.enable()
        return replies

    def measure(
        self, rate_hz: float, duration_s: float, pattern: Pattern = Pattern.steady, burst: int = 1
    ) -> list[Samples]:
        """Each gets `duration_s` of the same schedule, in alternating blocks."""
        samples, left = [Samples() for _ in _SIDES], max(round(rate_hz * duration_s), 1)
        size = max(round(rate_hz * _BLOCK_S), _MIN_BLOCK)
        size = -(-size // burst) * burst if pattern == Pattern.burst else size
        for turn in itertools.count():
            due_ns = schedule_ns(pattern, rate_hz, min(size, left), burst, self._rng)
            for side in _SIDES[:: -1 if turn % 2 else 1]:
                self.run_block(side, due_ns, samples[side])
            if (left := left - len(due_ns)) == 0:
                break
        return samples

    def sweep(self, start_hz: float, side: int = SERVICE) -> list[dict[str, Any]]:
        """Double the rate until it is not sustained, then close in. A queue can hide an overload
        for a while, so sustained means no loss and replies that keep pace."""
        steps: list[dict[str, Any]] = []

        def sustains(rate_hz: float) -> bool:
            count = max(round(rate_hz * _SWEEP_S), _MIN_BLOCK)
            due_ns = schedule_ns(Pattern.steady, rate_hz, count, 1, self._rng)
            summary = self.run_block(side, due_ns, Samples()).summary()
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
