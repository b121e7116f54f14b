"""Against what other libraries need for the least part of the same work."""

import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import msgpack
import numpy as np
import scipy.signal

import wavetag
from benchmarks.measure import Figure, interleaved, one_core
from benchmarks.season import ANTENNAS, FILE_EVENTS, SAMPLES, write_runs
from wavetag.simulation.dirt import CLEAN, Dirt
from wavetag.simulation.events import SHOWER, Simulator
from wavetag.simulation.feeds import write_table
from wavetag.site.layout import hexagonal_array
from wavetag.trigger.pipeline import Pipeline


def _each_us(payloads):
    """Ours, and that of msgpack to decode the packet and to encode its finished tag."""
    process, clock = Pipeline().process, time.perf_counter_ns
    ours, floor = [], []
    for start in range(0, len(payloads), 1000):
        tags = []
        for payload in payloads[start : start + 1000]:
            start_ns = clock()
            tag = process(payload)[1]
            ours.append(clock() - start_ns)
            tags.append(bytes(tag))
        for payload, tag in zip(payloads[start:], list(map(msgpack.unpackb, tags)), strict=False):
            start_ns = clock()
            msgpack.unpackb(payload)
            msgpack.packb(tag)
            floor.append(clock() - start_ns)
    return np.array(ours) / 1000, np.array(floor) / 1000


def real_events(_out):
    for name, dirt in (("hard sky", CLEAN), ("with random hits", Dirt(random_hz=400.0))):
        sky = Simulator(hexagonal_array(), 1, 0.01, amplitudes=True, hard=True, dirt=dirt)
        events = list(itertools.islice(sky.events(1000.0), 60_000))
        with one_core():
            ours, floor = _each_us([msgpack.packb(event.packet()) for event in events])
        is_shower = np.array([event.kind == SHOWER for event in events])
        for what, summed in (
            ("mean event", np.mean),
            ("p99", lambda us: np.percentile(us, 99)),
            ("mean shower", lambda us, chosen=is_shower: us[chosen].mean()),
        ):
            detail = f"{summed(ours):.1f} µs against {summed(floor):.1f} µs"
            ratio = summed(ours) / summed(floor)
            yield Figure(f"{name}, {what}, against msgpack", ratio, "×", detail=detail)


def short_runs(_out):
    def running(*arguments):
        command = [sys.executable, *arguments]
        return lambda: subprocess.run(command, capture_output=True, check=True), 1

    with tempfile.TemporaryDirectory() as folder:
        with (table := Path(folder, "three.csv")).open("w", newline="") as stream:
            events = itertools.islice(Simulator(hexagonal_array()).events(1000.0), 3)
            write_table(events, hexagonal_array(), stream)
        jobs = {"ours": running("-m", "wavetag", "reconstruct", table)}
        seconds = interleaved(jobs | {"floor": running("-c", "import numba")}, 7)
    detail = f"{seconds['ours']:.2f} s against {seconds['floor']:.2f} s"
    ratio = seconds["ours"] / seconds["floor"]
    yield Figure("three events, against importing Numba", ratio, "×", detail=detail)


def envelopes(_out):
    traces = np.random.default_rng(1).normal(0, 6, (FILE_EVENTS * ANTENNAS, 3, SAMPLES))
    with tempfile.TemporaryDirectory() as folder, one_core():
        (path,) = write_runs(Path(folder), 1)
        jobs = {"ours": (lambda: wavetag.read_events(path, hexagonal_array()), len(traces))}
        jobs["floor"] = lambda: abs(scipy.signal.hilbert(traces)), len(traces)
        with warnings.catch_warnings(action="ignore"):
            seconds = interleaved(jobs, 9)
    detail = f"{seconds['ours'] * 1e6:.0f} µs against {seconds['floor'] * 1e6:.0f} µs for a hit"
    ratio = seconds["ours"] / seconds["floor"]
    yield Figure("a .dat file, against SciPy's envelopes", ratio, "×", detail=detail)
