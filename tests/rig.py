"""Real processes and real sockets on loopback, with waits on conditions."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from forking import Forked
from reference import EPOCH_NS, plane_times
from wavetag.cli.main import run_command
from wavetag.cli.pipes import outlive_the_reader
from wavetag.metrics.reading import parse_metrics, read_metrics
from wavetag.net.http import fetch
from wavetag.site.layout import hexagonal_array

ROOT = Path(__file__).resolve().parents[1]
WAVETAG = [sys.executable, "-m", "wavetag"]
PATIENCE_S = 60
_ON_FILES = {"reconstruct", "explain", "candidates", "compare", "check", "keygen"}
_ON_FILES |= {"calibrate", "align", "validate", "settings"}
_STREAMS = {"stdin", "stdout", "stderr", "text", "cwd"}
_UNSHOWN = DeprecationWarning, PendingDeprecationWarning, ResourceWarning  # by Python, to a user
# Below the range that the kernel hands out, and apart for each worker: no two tests can collide.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = iter(range(20_000 + _WORKER % 12 * 1000, 32_000))


def address():
    for port in _PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"
    raise AssertionError("no free port")


def endpoint():
    return f"tcp://{address()}"


def until(condition, what="the condition", patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def tool(name):
    if path := shutil.which(name):
        return path
    if os.environ.get("CI") == "true":
        pytest.fail(f"{name} is not installed")
    return pytest.skip(f"{name} is not installed")


def run(*arguments, status=0, cwd=".", **options):
    """A command that only reads and writes files runs in this process, which spares it a second or
    two of starting. One with sockets, workers or `options` for its process gets its own."""
    arguments = list(map(str, arguments))
    on_files = arguments[0] in _ON_FILES and "--input" not in arguments
    if (on_files or {"--help", "--table"} & {*arguments}) and not options:
        done = _run_here(arguments, cwd)
    elif not options:
        pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        with Forked(arguments, cwd, text=True, **pipes) as process:
            try:
                said = process.communicate(timeout=200)
            finally:
                process.kill()
        done = subprocess.CompletedProcess(arguments, process.returncode, *said)
    else:
        options |= {"capture_output": True, "text": True, "timeout": 200, "cwd": cwd}
        done = subprocess.run([*WAVETAG, *arguments], **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def _run_here(arguments, cwd):
    with contextlib.ExitStack() as stack:
        out, err = (stack.enter_context(tempfile.TemporaryFile("w+")) for _ in range(2))
        stack.enter_context(contextlib.chdir(cwd))
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            outlive_the_reader.cache_clear()
            with warnings.catch_warnings(record=True, action="default") as warned:
                returned = run_command(arguments)
            sys.stderr.writelines(f"{w.message}\n" for w in warned if w.category not in _UNSHOWN)
            sys.stderr.flush()
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(arguments, returned, out.read(), err.read())


def worker_here():
    """A Dask client whose worker is a thread. It spares a test of something else the start of a
    process, and all its imports."""
    import distributed

    options = {"processes": False, "threads_per_worker": 1, "protocol": "tcp", "host": "127.0.0.1"}
    options["dashboard_address"] = "127.0.0.1:0"
    return distributed.Client(n_workers=1, set_as_default=False, **options)


def shower(event=1, zenith_deg=70.0, azimuth_deg=40.0, count=12, **more):
    """A noiseless packet on the built-in array. Without `t0_ns` it has no place on a clock."""
    time_ns = plane_times(hexagonal_array().position_m[:count], zenith_deg, azimuth_deg)
    hits = {"antenna": list(range(count)), "time_ns": (time_ns - time_ns.min()).tolist()}
    return {"event": event, **hits, **more}


def packet_of(event, position_m, time_ns, **more):
    hits = {"position_m": np.asarray(position_m).tolist(), "time_ns": np.asarray(time_ns).tolist()}
    return {"event": event, **hits, **more}


def timeless(tag):
    """What must be equal wherever a tag was made."""
    return {key: value for key, value in tag.items() if key not in ("latency_ns", "topic")}


def at(seconds):
    return EPOCH_NS + round(seconds * 1e9)


class Bench(contextlib.ExitStack):
    """Starts processes and opens sockets, and ends exactly those."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.context = folder, zmq.Context()
        self.callback(self.context.destroy, 0)
        self._sockets = []

    def spawn(self, command, kind=subprocess.Popen, **options):
        process = self.enter_context(kind(list(map(str, command)), **options))
        self.callback(process.kill)
        return process

    def start(self, *arguments, **options):
        """With any option but its streams and its folder, such as `env`, it starts afresh."""
        options = {name: value for name, value in options.items() if value is not None}
        if options.keys() <= _STREAMS:
            return self.spawn(arguments, Forked, **options)
        return self.spawn([*WAVETAG, *arguments], **options)

    def socket(self, kind, **options):
        made = self.context.socket(kind)
        self._sockets.append(made)
        defaults = {"linger": 0, "sndhwm": 0, "rcvhwm": 0, "rcvtimeo": PATIENCE_S * 1000}
        for name, value in (defaults | options).items():
            setattr(made, name, value)
        return made

    def publisher(self, where, wait=True, **options):
        made = self.socket(zmq.XPUB, xpub_verbose=1, **options)

        def bound():  # a port that was just closed is released a moment later
            with contextlib.suppress(zmq.ZMQError):
                return made.bind(where)

        until(bound, "the port")
        if wait:
            wait_for_subscription(made)
        return made

    def subscriber(self, where, *topics, **options):
        made = self.socket(zmq.SUB, **options)
        for topic in (*(topics or [b"tag."]), b"heartbeat"):
            made.subscribe(topic)
        made.connect(where)
        return made

    def service(self, *arguments, config=None, **options):
        return Service(self, arguments, config, **options)


def wait_for_subscription(publisher):
    while not publisher.recv().startswith(b"\x01"):
        pass


def next_message(subscriber, prefix):
    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        topic, payload = subscriber.recv_multipart()
        if topic.startswith(prefix):
            return msgpack.unpackb(payload) | {"topic": topic}
    raise AssertionError(f"no message on {prefix}")


class Service:
    """A running `wavetag serve`. By default it is ready, and has a DAQ and a consumer."""

    def __init__(
        self, bench, arguments, config, daq=True, consumer=True, source=None, env=None, output=None
    ):
        self.input, self.output, self.address = (
            source or endpoint(),
            output or endpoint(),
            address(),
        )
        name = self.address.rpartition(":")[2]
        self.config, self._log = bench.folder / f"{name}.toml", bench.folder / f"{name}.log"
        self.config.write_text(config or "")
        places = ("--input", self.input, "--output", self.output, "--metrics", self.address)
        with self._log.open("w") as log:
            self.process = bench.start(
                "serve", "--config", self.config, *places, *arguments, stderr=log, env=env
            )
        until(lambda: self.get("readyz") or self.process.poll() is not None, "ready", 200)
        assert self.process.poll() is None, self.log
        self.daq = bench.publisher(self.input) if daq else None
        if consumer:
            self.consumer = bench.subscriber(self.output)
            next_message(self.consumer, b"heartbeat")

    @property
    def log(self):
        return self._log.read_text()

    def get(self, route):
        return fetch(f"http://{self.address}/{route}", 10)

    def metric(self, name, label=""):
        """It parses only its own lines, since a wait asks fifty times a second."""
        lines = re.findall(rf"(?m)^(?:wavetag_)?{name}\b.*\n", until(lambda: self.get("metrics")))
        return parse_metrics("".join(lines), name)[name][label]

    def wait_for(self, name, value, label=""):
        until(lambda: self.metric(name, label) == value, f"{name} to be {value}")

    def send(self, packet, topic=None):
        payload = packet if isinstance(packet, bytes) else msgpack.packb(packet)
        self.daq.send_multipart([topic, payload] if topic else [payload])

    def tags(self, count):
        return [next_message(self.consumer, b"tag.") for _ in range(count)]

    def tag_all(self, packets):
        for packet in packets:
            self.send(packet)
        return self.tags(len(packets))

    def children(self):
        pid = self.process.pid
        return [int(n) for n in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    def peak_mb(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1000


class Gate:
    """A running `wavetag gate` on these services, with its DAQ and its store."""

    def __init__(self, bench, services, *arguments, store=True, queued=100):
        self.data, self.output, self.address = endpoint(), endpoint(), address()
        self.daq = bench.socket(zmq.PUSH, sndhwm=queued, sndtimeo=PATIENCE_S * 1000)
        self.daq.bind(self.data)
        places = ["--data", self.data, "--output", self.output, "--metrics", self.address]
        places += [f"--input={service}" for service in services]
        self._log = bench.folder / f"gate{self.address[-5:]}.log"
        with self._log.open("w") as log:
            self.process = bench.start("gate", *places, *arguments, stderr=log)
        self.store = bench.socket(zmq.PULL)
        if store:
            self.store.connect(self.output)
        until(lambda: self.metric("data_connected"), "the gate")

    @property
    def log(self):
        return self._log.read_text()

    def _readings(self):
        assert self.process.poll() is None, self.log
        return read_metrics(self.address, "gate_events_total")

    def metric(self, name, label=""):
        return until(self._readings)[f"gate_{name}"][label]

    def outcomes(self):
        return {name: int(n) for name, n in until(self._readings)["gate_events_total"].items()}

    def kept(self):
        label, *frames = self.store.recv_multipart()
        return msgpack.unpackb(label), frames
