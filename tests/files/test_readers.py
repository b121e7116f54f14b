"""A file format from another package."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import wavetag
from reference import plane_times
from rig import at, run
from wavetag.readers.registry import reader_of
from wavetag.site.layout import hexagonal_array

pytestmark = pytest.mark.slow
READERS = """
import numpy as np

class Reader:
    def recognises(self, path):
        return path.suffix == ".npz"

    def read(self, path):
        with np.load(path) as file:
            for event, time_ns in zip(file["event"], file["time_ns"]):
                if event < 0:
                    raise KeyError("a bad record")
                yield {"event": [event] * 12, "time_ns": time_ns, "position_m": file["position_m"]}

class Touchy(Reader):
    def recognises(self, path):
        raise OSError("no licence")
"""
POINTS = "[wavetag.readers]\nzed = zed:Reader\ntouchy = zed:Touchy\nbroken = nowhere:Reader\n"


@pytest.fixture
def zed(tmp_path):
    """Runs a command with that package installed."""
    (about := tmp_path / "site/zed-1.0.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Name: zed\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text(POINTS)
    (about.parent / "zed.py").write_text(READERS)
    (tmp_path / "raw").mkdir()
    position_m = hexagonal_array().position_m[:12]
    for name, events in (("a", [1, 2, 3]), ("b", [4, 5, -1, 6])):
        time_ns = [at(9 * e) + plane_times(position_m, 70, 50 * e).astype(int) for e in events]
        np.savez(tmp_path / f"raw/{name}", event=events, time_ns=time_ns, position_m=position_m)
    (tmp_path / "raw/c.npz").write_text("nothing of the kind")
    return {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(about.parent)}}


def azimuths(done):
    tags = map(json.loads, done.stdout.splitlines())
    return {tag["event"]: round(tag["azimuth_deg"]) for tag in tags}


def test_it_works_in_commands_and_the_faults_of_readers_are_named(zed):
    done = run("reconstruct", "raw", "--format=jsonl", **zed)
    assert azimuths(done) == {event: 50 * event for event in range(1, 6)}
    assert "the reader broken failed to load: ModuleNotFoundError" in done.stderr
    assert "the reader touchy failed: OSError: no licence" in done.stderr
    assert "b.npz: the reader zed failed: KeyError: 'a bad record'" in done.stderr
    assert "c.npz: the reader zed failed" in done.stderr
    done = run("candidates", "raw/a.npz", "--format=jsonl", **zed)
    assert azimuths(done) == {1: 50, 2: 100, 3: 150}


def test_a_lone_file_that_fails_gives_its_sound_events_and_then_an_error(zed):
    done = run("reconstruct", "raw/b.npz", "--format=jsonl", status=2, **zed)
    assert azimuths(done) == {4: 200, 5: 250}


def test_it_works_in_python(zed):
    code = "import wavetag; print(wavetag.select(wavetag.read_events('raw/a.npz')).accept.sum())"
    assert subprocess.check_output([sys.executable, "-c", code], **zed) == b"3\n"


def test_it_works_on_two_workers_and_its_tags_outlive_it(zed):
    done = run("process", "raw", "--out=season", "--workers=2", status=1, **zed)
    assert "2 are damaged" in done.stdout
    with pytest.warns(wavetag.InputWarning, match="2 damaged files"):
        tags = wavetag.read_tags(zed["cwd"] / "season")
    assert tags.azimuth_deg.round().tolist() == [50, 100, 150, 200, 250]
    done = run("process", "raw", "--out=season", "--workers=1", cwd=zed["cwd"], status=1)
    assert "holds 5 events" in done.stdout


def test_our_own_readers_offer_the_same_two_methods(tmp_path):
    run("simulate", "--table", path := tmp_path / "run.csv", "--count", 5)
    reader = reader_of(path, print)
    assert reader.recognises(path)
    (hits,) = reader.read(path)
    assert wavetag.select(hits).zenith_deg.tolist() == wavetag.select(path).zenith_deg.tolist()
