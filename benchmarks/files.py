"""`reconstruct` on one million rows and on ten million."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.compute import showers
from benchmarks.measure import Figure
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
