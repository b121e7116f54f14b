"""Against the releases, which are unpacked from git beside the work."""

import contextlib
import itertools
import json
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.measure import Figure, one_core
from wavetag.bench.harness import Harness, own_service
from wavetag.bench.load import Schedule, Stream, Workload
from wavetag.simulation.dirt import CLEAN, Dirt
from wavetag.simulation.events import Simulator
from wavetag.simulation.feeds import write_table
from wavetag.site.layout import hexagonal_array
from wavetag.wire.format import pack

FIRST, SECOND, LAST = "5c8ff48", "52b6f0c", "221d7cb"
_EVENTS, _BURST, _BURSTS = 20_000, 5_000, 100  # the events come round again
_RIVAL = """
import importlib, json, sys
job = importlib.import_module(sys.argv[1]).job(*sys.argv[2:])
for _ in sys.stdin:
    print(json.dumps(job()), flush=True)
"""


def unpack(out, commit):
    """The environment in which Python finds that release."""
    folder = (out / commit).resolve()
    folder.mkdir(exist_ok=True)
    archive = subprocess.run(
        ["git", "archive", commit, "service", "kernels"],
        cwd=Path(__file__).parent.parent,
        capture_output=True,
    )
    if archive.returncode:
        sys.exit(f"this needs a clone whose history has the commit {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": f"{folder / 'service'}{os.pathsep}{folder / 'kernels'}"}


@contextlib.contextmanager
def rival(environment, module, *arguments):
    """A function that has another process do a job once more, and returns what it measured.
    The module's `job(*arguments)` prepares the job, and returns it."""
    command = [sys.executable, "-c", _RIVAL, module, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:

        def once():
            print(file=process.stdin)
            return json.loads(process.stdout.readline())

        yield once


def in_turns(environments, module, *arguments, rounds):
    """The results of a job, by environment and by round, after a first round to warm it."""
    with contextlib.ExitStack() as stack:
        sides = [stack.enter_context(rival(e, module, *arguments)) for e in environments]
        return np.stack([[once() for once in sides] for _ in range(rounds + 1)][1:], axis=1)


def cpu_s(pid):
    """Of all its threads, libzmq's too."""
    stats = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in stats) / 1e9


def _cpu_us(environments, stream):
    """For each version and each burst, in a service that has seen nothing else. The bursts
    are many and short, so that both sides meet the same load on the host."""
    with contextlib.ExitStack() as stack:
        sides = []
        for environment in environments:
            with mock.patch.dict(os.environ, environment):
                target = stack.enter_context(own_service([]))
            workload = Workload(hexagonal_array(), stream, 20, False, 1, _EVENTS)
            sides.append((target.pid, stack.enter_context(Harness(target, workload)), []))
        for _ in range(_BURSTS):
            for pid, harness, costs in sides:
                before_s = cpu_s(pid)
                harness.run_alone(Schedule(math.inf, _BURST))
                costs.append((cpu_s(pid) - before_s) / _BURST * 1e6)
    return [costs for _, _, costs in sides]


def _ready_s(environment):
    start_s = time.monotonic()
    with mock.patch.dict(os.environ, environment), own_service([]):
        return time.monotonic() - start_s


def _reconstruct_s(environment, table):
    command, start_s = [sys.executable, "-m", "wavetag", "reconstruct", table], time.monotonic()
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return time.monotonic() - start_s


def against(what, ours, theirs, unit, at_most):
    """From the results of each round. The host's load changes least within one, so it gives the
    ratio."""
    detail = f"{np.median(ours):.3g} {unit} against {np.median(theirs):.3g} {unit}"
    return Figure(what, np.median(np.divide(ours, theirs)), "×", None, at_most, detail)


def starts(out):
    sides = {}, unpack(out, SECOND)
    with tempfile.TemporaryDirectory() as folder:
        turns = [
            [_ready_s(side | {"WAVETAG_CACHE_DIR": f"{folder}/{turn}"}) for side in sides]
            for turn in range(5)
        ]
        yield against(f"cold cache to ready, against {SECOND}", *np.transpose(turns), "s", 1)
        with (table := Path(folder, "three.csv")).open("w", newline="") as stream:
            events = itertools.islice(Simulator(hexagonal_array()).events(1000.0), 3)
            write_table(events, hexagonal_array(), stream)
        turns = [[_reconstruct_s(side, table) for side in sides] for _ in range(8)][1:]
    yield against("reconstruct of three events, likewise", *np.transpose(turns), "s", 0.6)


def bursts(out):
    for stream in (Stream.mixed, Stream.showers):
        costs_us = _cpu_us(({}, unpack(out, FIRST)), stream)
        yield against(f"CPU a packet, {stream}, against {FIRST}", *costs_us, "µs", 0.7)


def _hard_sky_in(folder, name, dirt):
    events = Simulator(hexagonal_array(), 1, 0.01, hard=True, dirt=dirt).events(1000.0)
    packets = [pack(event.packet()) for event in itertools.islice(events, 120_000)]
    Path(folder, name).write_bytes(pickle.dumps(packets))
    return Path(folder, name)


def hard_sky(out):
    """Every round is a new stretch of one stream, so the veto is as full as in a long run.
    The rounds are short, so that all sides meet the same load on the host."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        clean = _hard_sky_in(folder, "clean", CLEAN)
        dirty = _hard_sky_in(folder, "dirty", Dirt(random_hz=400.0))
        stack.enter_context(one_core())
        sides = [
            stack.enter_context(rival(environment, "benchmarks.jobs.packets", path))
            for environment, path in (({}, clean), ({}, dirty), (unpack(out, LAST), clean))
        ]
        rounds = [[once() for once in sides] for _ in range(120)][1:]
    (mean, p99), (dirty_mean, _), (their_mean, their_p99) = np.transpose(rounds, (1, 2, 0))
    yield against(f"hard sky, mean, against {LAST}", mean, their_mean, "µs", 1.15)
    yield against(f"hard sky, p99, against {LAST}", p99, their_p99, "µs", 1.5)
    yield against("with 400 Hz of random hits, mean, likewise", dirty_mean, their_mean, "µs", 3)


def largest_event(out):
    with one_core():
        ours, theirs = in_turns(({}, unpack(out, LAST)), "benchmarks.jobs.largest", rounds=15)
    ours, theirs = (side[:, np.median(side, axis=0).argmax()] for side in (ours, theirs))
    yield against(f"the slowest event of 20,000 hits, against {LAST}", ours, theirs, "ms", 2.5)
