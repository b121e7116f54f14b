"""`reconstruct` on large tables."""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pandas

from benchmarks.compute import showers
from benchmarks.measure import Figure, interleaved
from benchmarks.released import LAST, against, unpack
from wavetag.simulation.events import EPOCH_NS, Simulator
from wavetag.simulation.feeds import write_table
from wavetag.site.layout import hexagonal_array


def _run(folder, rows):
    """Seconds of CPU and peak megabytes, on a row-aligned GRAND table."""
    events, table, layout = showers(hexagonal_array(), 20, 500), folder / "table", folder / "layout"
    texts = [
        [(f"{t * 1e-9:.9e} 100\n", "{} {} {}\n".format(*p)) for p, t in zip(*e, strict=True)]
        for e in events
    ]
    with table.open("w") as times, layout.open("w") as places:
        for row in range(rows):
            time_text, place_text = texts[row // 20 % len(texts)][row % 20]
            times.write(f"{row} {row // 20} {time_text}")
            places.write(f"{row} {place_text}")
    command = [sys.executable, "-m", "wavetag", "reconstruct", table, "--layout", layout]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def large_tables(_out):
    with tempfile.TemporaryDirectory() as folder:
        _, (small_s, small_mb), (large_s, large_mb) = (
            _run(Path(folder), n) for n in (100, 10**6, 10**7)
        )
    detail = f"{large_s:.0f} s against {small_s:.1f} s"
    yield Figure(
        "10 against 1 million rows, time", large_s / small_s, "×", at_most=11, detail=detail
    )
    detail = f"{large_mb:.0f} MB against {small_mb:.0f} MB"
    yield Figure(
        "10 against 1 million rows, memory", large_mb / small_mb, "×", at_most=1.05, detail=detail
    )


def _seconds(*arguments, environment=None):
    start_s = time.perf_counter()
    command = [sys.executable, "-m", "wavetag", *map(str, arguments)]
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    subprocess.run(command, env=os.environ | (environment or {}), check=True, **quiet)
    return time.perf_counter() - start_s


def _csv_against_pandas(events, what, at_most, release=None):
    """Two million hits. Start-up is the time for a hundredth."""
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        with large.open("w", newline="") as stream:
            write_table(events, hexagonal_array(), stream)
        pandas.read_csv(large).drop(columns="amplitude").to_csv(large, index=False)
        pandas.read_csv(large, nrows=20_000).to_csv(small, index=False)
        jobs = {
            "large": (lambda: _seconds("reconstruct", large, "--format", "csv"), 1),
            "small": (lambda: _seconds("reconstruct", small, "--format", "csv"), 1),
            "pandas": (lambda: pandas.read_csv(large), 1),
        }
        for name, path in (("their large", large), ("their small", small)) if release else ():
            arguments = "reconstruct", path, "--format", "csv"
            jobs[name] = functools.partial(_seconds, *arguments, environment=release), 1
        seconds = interleaved(jobs, 9)
    ours = (seconds["large"] - seconds["small"]) / 0.99
    detail = f"{ours:.2f} s against {seconds['pandas']:.2f} s"
    ratio = ours / seconds["pandas"]
    yield Figure(f"CSV to CSV against pandas, {what}", ratio, "×", at_most=at_most, detail=detail)
    if release:
        theirs = (seconds["their large"] - seconds["their small"]) / 0.99
        yield against(f"  the same against {LAST}", ours, theirs, "s", 0.7)


def clean_csv(out):
    events = Simulator(hexagonal_array(), antennas=20).events(1000.0)
    yield from _csv_against_pandas(
        itertools.islice(events, 100_000), "usual mix", 8, unpack(out, LAST)
    )
    simulator = Simulator(hexagonal_array(), shower_share=1.0, curved_share=0.0, antennas=20)
    pool = itertools.cycle(itertools.islice(simulator.events(1000.0), 1000))
    events = (replace(next(pool), event=i, t0_ns=EPOCH_NS + i * 10**6) for i in range(100_000))
    yield from _csv_against_pandas(events, "1,000 directions", 6)
