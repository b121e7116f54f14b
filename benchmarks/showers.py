"""The event that the DAQ waits for: a shower of ZHAireS, with its amplitudes, in the hard sky."""

import contextlib
import itertools
import pickle
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import one_core
from benchmarks.released import LAST, against, in_turns, rival, unpack
from wavetag.processor import runnable_levels
from wavetag.simulation.events import Simulator
from wavetag.site.layout import Layout
from wavetag.wire.format import pack

_FOLDER = Path(__file__).resolve().parents[2] / "shared/data/dc2-showers"
_JOB = "benchmarks.jobs.showers"


def write_sky(path, count):
    """At 1 kHz, with a shower for each hundredth event."""
    table = np.loadtxt(_FOLDER / "Rec_coinctable.txt")
    places_m = np.loadtxt(_FOLDER / "coord_antennas.txt")[:, 1:4]
    position_m, antenna = np.unique(places_m, axis=0, return_inverse=True)
    showers = np.split(np.arange(len(table)), np.flatnonzero(np.diff(table[:, 1])) + 1)
    layout = Layout.of(np.arange(len(position_m)), position_m)
    sky = Simulator(layout, 1, 0.0, amplitudes=True, hard=True).events(1000.0)
    stream = []
    for event in itertools.islice(sky, count):
        if is_shower := event.event % 100 == 50:
            rows = showers[event.event // 100 % len(showers)]
            event.antenna, event.amplitude = antenna.ravel()[rows], table[rows, 3]
            event.time_ns = np.rint(1e9 * (table[rows, 2] - table[rows, 2].min())).astype(int)
        stream.append((pack(event.packet()), is_shower))
    Path(path).write_bytes(pickle.dumps((position_m, stream)))


@contextlib.contextmanager
def _sky():
    with tempfile.TemporaryDirectory() as folder:
        write_sky(path := Path(folder, "sky"), 100_000)
        with one_core():
            yield path


def real_showers(out):
    if not _FOLDER.exists():
        return
    with _sky() as path:
        ours, theirs = in_turns(({}, unpack(out, LAST)), _JOB, path, rounds=99).transpose(0, 2, 1)
    yield against(f"a ZHAireS shower, median, against {LAST}", ours[2], theirs[2], "µs", 0.6)
    yield against("the mean event of that sky, likewise", ours[0], theirs[0], "µs", 1.0)
    with _sky() as path, tempfile.TemporaryDirectory() as cache:
        best = {"NUMBA_CPU_NAME": runnable_levels()[0], "NUMBA_CPU_FEATURES": ""}
        sides = [best | {"WAVETAG_CACHE_DIR": cache}, {}]
        image, native = in_turns(sides, _JOB, path, rounds=99)[..., 2]
    yield against("that shower, compiled as in the image", image, native, "µs", 1.15)


def at_one_khz(_out):
    """With a millisecond of sleep after each packet."""
    if not _FOLDER.exists():
        return
    with _sky() as path, rival({}, _JOB, path, 0.001) as paced, rival({}, _JOB, path) as hurried:
        slow, fast = np.transpose([(paced(), hurried()) for _ in range(40)][10:], (1, 2, 0))
    for row, what in enumerate(("the mean event", "the median event", "the median shower")):
        yield against(f"{what} at 1 kHz, against back to back", slow[row], fast[row], "µs", None)
