"""`process`: the reading of traces, and how the whole grows with workers and files."""

import itertools
import shutil
import struct
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import wavetag
from benchmarks.measure import Figure, one_core
from benchmarks.released import LAST, against, in_turns, unpack
from wavetag.grand.daq import blocks
from wavetag.grand.formats import dat
from wavetag.season.cluster import connected
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array

_ROOT = Path(__file__).resolve().parents[2] / "shared/data/grand-root"
_SIMULATION = _ROOT / "sim_Xiaodushan_20221026_000000_RUN1_CD_ZHAireS_0000"
FILE_EVENTS, ANTENNAS, SAMPLES = 275, 8, 1024  # as in a file of GRANDProto300's
_SEASON_EVENTS = 5.5e6
# A child's peak starts from its parent's size, so a small process stands between.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write_runs(folder, files, carriers_mhz=()):
    rng, at = np.random.default_rng(1), np.arange(SAMPLES) - 300
    pulse = np.outer([0, 300, 200, 100], np.exp(-0.5 * (at / 4) ** 2) * np.cos(1.3 * at))
    traces = np.rint(rng.normal(0, 6, (4, SAMPLES)) + pulse).astype(int)
    for mhz in carriers_mhz:
        traces[1:] += np.rint(40 * np.cos(2 * np.pi * mhz / 500 * at + [[0], [1], [2]])).astype(int)
    block = bytearray(blocks.new_block(0, 0, traces))
    head = np.frombuffer(block, blocks.HEAD, 1)
    events = Simulator(hexagonal_array(), antennas=ANTENNAS).events(1.0)
    for number in range(files):
        with (folder / f"{number}.dat").open("wb") as file:
            file.write(dat.MAGIC.ljust(dat.HEADER_BYTES, b"\0"))
            for event in itertools.islice(events, FILE_EVENTS):
                for unit, time_ns in zip(event.antenna, event.t0_ns + event.time_ns, strict=True):
                    head["second"], head["nanosecond"] = divmod(time_ns, 10**9)
                    head["latitude_rad"], head["longitude_rad"] = 0.7, 1.6 + 1e-4 * unit
                    file.write(struct.pack("<5I", 20 + len(block), 1, unit, event.event, 0) + block)
    return [folder / f"{number}.dat" for number in range(files)]


def traces(out):
    with tempfile.TemporaryDirectory() as folder, one_core():
        paths = {".dat": write_runs(Path(folder), 1)[0]}
        if _SIMULATION.exists():
            paths["ROOT, ADC"] = _SIMULATION / "adc_1618-13790_L1_0000.root"
            paths["ROOT, field"] = _SIMULATION / "efield_1618-13790_L1_0000.root"
        (dirty := Path(folder, "carriers")).mkdir()
        paths["three carriers"] = write_runs(dirty, 1, (71.3, 118.9, 132.8))[0]
        for kind, path in paths.items():
            turns = in_turns(({}, unpack(out, LAST)), "benchmarks.jobs.traces", path, rounds=31)
            most = 3 if "carriers" in kind else 1.5
            yield against(f"traces to peaks, {kind}, against {LAST}", *1e3 * turns, "ms", most)


def _seconds(client, paths, out):
    shutil.rmtree(out, ignore_errors=True)
    start_s = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        wavetag.process(paths, out, layout=hexagonal_array(), client=client)
    return time.perf_counter() - start_s


def _peak_mb(*arguments):
    """Of a command's largest process."""
    command = [sys.executable, "-m", "wavetag", *map(str, arguments)]
    return int(subprocess.check_output([sys.executable, "-c", _PEAK, *command])) / 1000


def season(_out):
    with tempfile.TemporaryDirectory() as name:
        paths, out = write_runs(Path(name), 100), Path(name, "out")
        with connected(None, 1, Path(name)) as one, connected(None, 2, Path(name)) as two:
            turns = [[_seconds(client, paths, out) for client in (one, two)] for _ in range(12)]
            sizes = [[_seconds(one, paths[:n], out) for n in (1, 11, 100)] for _ in range(5)]
        # The time for one file is the start's, which would otherwise hide any growth.
        first, few, many = np.transpose(sizes) * 1e6 / FILE_EVENTS
        yield against(
            "ten times the files: time an event", (many - first) / 99, (few - first) / 10, "µs", 1.2
        )
        one_s, two_s = np.median(turns[1:], axis=0)
        detail = f"{two_s:.1f} s against {one_s:.1f} s"
        ratio = np.median([first / second for first, second in turns[1:]])
        yield Figure("process: two workers against one", ratio, "×", 1.6, detail=detail)
        hours = one_s / (len(paths) * FILE_EVENTS) * _SEASON_EVENTS / 3600
        yield Figure("process: core-hours for 5.5 million events", hours, "")
        costs = []
        for some in (paths[:10], paths):
            shutil.rmtree(out)
            peak_mb = _peak_mb("process", *some, "--out", out, "--workers", 2)
            ranking_mb = _peak_mb("candidates", out, "--format", "csv")
            costs.append((peak_mb, ranking_mb))
    names = ("memory", "MB"), ("memory of candidates", "MB")
    for (what, unit), few, many in zip(names, *costs, strict=True):
        detail = f"{many:.0f} {unit} against {few:.0f} {unit}"
        yield Figure(f"ten times the files: {what}", many / few, "×", at_most=1.2, detail=detail)
