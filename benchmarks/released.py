"""Against the releases, which are unpacked from git beside the work."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.measure import Figure
from wavetag.bench.harness import SERVICE, Harness, own_service
from wavetag.bench.load import Stream, Workload
from wavetag.bench.results import Samples
from wavetag.site.layout import hexagonal_array

FIRST, LAST, _BURST = "5c8ff48", "52b6f0c", 20_000
_RIVAL = """
import importlib, sys
job = importlib.import_module(sys.argv[1]).job(*sys.argv[2:])
for _ in sys.stdin:
    print(job(), flush=True)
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
    """A function that has another process do a job once more, and returns the seconds it took.
    The module's `job(*arguments)` prepares the job, and returns it."""
    command = [sys.executable, "-c", _RIVAL, module, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:

        def once():
            print(file=process.stdin)
            return float(process.stdout.readline())

        yield once


def in_turns(environments, module, *arguments, rounds=7):
    """The median seconds of a job in each environment, after a first round to warm it."""
    with contextlib.ExitStack() as stack:
        sides = [stack.enter_context(rival(e, module, *arguments)) for e in environments]
        return np.median([[once() for once in sides] for _ in range(rounds + 1)][1:], axis=0)


def cpu_s(pid):
    """Of all its threads, libzmq's too."""
    stats = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in stats) / 1e9


def _cpu_us(environments, stream):
    """For each version: the median over bursts, in a service that has seen nothing else."""
    with contextlib.ExitStack() as stack:
        sides = []
        for environment in environments:
            with mock.patch.dict(os.environ, environment):
                target = stack.enter_context(own_service([]))
            workload = Workload(hexagonal_array(), stream, 20, False, 1, _BURST)
            sides.append((target.pid, stack.enter_context(Harness(target, workload)), []))
        for _ in range(7):
            for pid, harness, costs in sides:
                before_s = cpu_s(pid)
                harness.run_block(SERVICE, np.zeros(_BURST, np.int64), Samples())
                costs.append((cpu_s(pid) - before_s) / _BURST * 1e6)
    return [statistics.median(costs) for _, _, costs in sides]


def _ready_s(environment):
    start_s = time.monotonic()
    with mock.patch.dict(os.environ, environment), own_service([]):
        return time.monotonic() - start_s


def against_release(out):
    with tempfile.TemporaryDirectory() as folder:
        released, turns = unpack(out, FIRST), []
        for turn in range(3):
            cache = {"WAVETAG_CACHE_DIR": f"{folder}/{turn}"}
            environments = cache, cache | released
            turns.append([_ready_s(environment) for environment in environments])
        ours, theirs = np.median(turns, axis=0)
        detail = f"{ours:.0f} s against {theirs:.0f} s"
        yield Figure("cold cache to ready", ours / theirs, "×", at_most=1, detail=detail)
        for stream in (Stream.mixed, Stream.showers):
            ours, theirs = _cpu_us(environments, stream)
            what, detail = (
                f"CPU a packet in a burst, {stream}",
                f"{ours:.1f} µs against {theirs:.1f} µs",
            )
            yield Figure(what, ours / theirs, "×", at_most=0.7, detail=detail)
