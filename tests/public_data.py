"""GRAND's and TREND's public events, read where they lie and without wavetag's reader."""

import os
from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def data_file(name):
    path = SHARED / "data" / name
    if not path.exists():
        if os.environ.get("CI") == "true" and SHARED.exists():
            pytest.fail(f"{name} is missing from the shared data")
        pytest.skip("the public detector data is not beside this checkout")
    return path


def case(name):
    """A small input that a release got wrong."""
    return data_file(f"../cases/221d7cb/{name}")


def files(folder):
    """The table, then --layout and its file."""
    if folder == "trend-run":
        table, layout = "R3979_coinctable.txt", "coord_antennas.txt"
    else:
        table = "Rec_coinctable.txt"
        layout = "coord_antennas" + "_withID" * (folder == "gp80-candidates") + ".txt"
    return data_file(f"{folder}/{table}"), "--layout", data_file(f"{folder}/{layout}")


def _runs(ids):
    return np.split(np.arange(len(ids)), np.flatnonzero(np.diff(ids)) + 1)


def grand_events(folder):
    """(positions, times in ns, the layout's fifth column if it has one) for each event."""
    table, layout = (np.loadtxt(path) for path in files(folder)[::2])
    return [(layout[r, 1:4], table[r, 2] * 1e9, layout[r, 4:5].ravel()) for r in _runs(table[:, 1])]


def trend_events():
    table, layout = (np.loadtxt(path) for path in files("trend-run")[::2])
    place = {row[0]: (row[2], -row[1], row[3]) for row in layout}
    runs = _runs(table[:-1, 3])
    return [(np.array([place[a] for a in table[r, 1]]), 5 * table[r, 4]) for r in runs]


def published_candidates():
    return np.loadtxt(data_file("gp80-candidates/Rec_plane_wave_recons.txt"))[:, [2, 4]]


def true_directions():
    """Of the ZHAireS showers."""
    return np.loadtxt(data_file("dc2-showers/input_simus.txt"))[:, 1:3]
