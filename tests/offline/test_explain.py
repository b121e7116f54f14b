import json
import operator

import numpy as np
import pytest

import public_data
import wavetag
from reference import propagation, sphere_times
from rig import ROOT, at, run
from wavetag.site.layout import hexagonal_array

POSITION_M, MAST_M = hexagonal_array().position_m[:10], np.array([24e3, -18e3, 3200.0])
PASSES = {"≥": operator.ge, "≤": operator.le, ">": operator.gt, "<": operator.lt}


@pytest.fixture
def table(tmp_path):
    """A mast's five pulses, and a shower with one late hit and one without a time."""
    shower_ns = sphere_times(POSITION_M, -40e3 * propagation(74, 100))
    shower_ns[[3, 6]] += 800, np.nan
    lines = ["event,antenna,t0_ns,time_ns,north_m,west_m,up_m"]
    for event, time_ns in enumerate([*[sphere_times(POSITION_M, MAST_M)] * 5, shower_ns], 1):
        for antenna, (one_ns, (x, y, z)) in enumerate(zip(time_ns, POSITION_M, strict=True)):
            lines.append(f"{event},{antenna + 100},{at(event)},{one_ns},{x},{y},{z}")
    (path := tmp_path / "run.csv").write_text("\n".join(lines))
    return path


def explained(*arguments):
    return json.loads(run("explain", *arguments, "--format", "json").stdout)


def test_a_dropped_hit_is_named_with_its_cause(table):
    said = explained(table, "--event", 6)
    assert (said["accept"], [cut["name"] for cut in said["cuts"] if cut["failed"]]) == (True, [])
    late, timeless = said["dropped"]
    assert (late["antenna"], late["residual_ns"]) == (103, pytest.approx(800, abs=5))
    assert (timeless["antenna"], timeless["why"]) == (106, "its time is missing or no number")
    cuts = {cut["name"]: (cut["value"], cut["limit"]) for cut in said["cuts"]}
    assert (cuts["antennas"], cuts["zenith"]) == ((8, 5), (pytest.approx(74, abs=2), 88.5))
    assert cuts["distance"] == (pytest.approx(55, rel=0.1), 10)  # 40 km, and two errors


def test_a_repeat_names_its_source_and_where_it_is(table, tmp_path):
    source = explained(table, "--event", 5)["source"]
    place_m = [source[axis] for axis in ("north_m", "west_m", "up_m")]
    assert (source["id"], place_m) == (1001, pytest.approx(MAST_M, abs=150))
    (config := tmp_path / "site.toml").write_text(
        "[[veto.sources]]\nname = '[red]$mast$'\nnorth_m = 24e3\nwest_m = -18e3\nup_m = 3200"
    )
    picture = tmp_path / "event.svg"
    text = run("explain", table, "--event", 1, "--config", config, "--plot", picture).stdout
    for shown in (text, picture.read_text()):
        assert "Event 1: rejected by repeat" in shown
        assert "known source 1 ([red]$mast$), at north 24,000 m, west -18,000 m" in shown


def test_an_event_that_is_not_there_or_is_there_twice(table):
    assert "has no event 9" in run("explain", table, "--event", 9, status=2).stderr
    files = public_data.files("dc2-showers")
    both = [run("explain", *files, "--event", 0, "--nth", nth) for nth in (1, 2)]
    assert "2 events have this id" in both[0].stderr
    assert both[0].stdout != both[1].stdout


@pytest.mark.parametrize("veto", ["sources", "cone"])
def test_on_a_real_run_each_verdict_follows_from_its_value_and_limit(veto):
    table, _, layout = public_data.files("trend-run")
    tags = wavetag.select(
        wavetag.read_events(table, layout, frame="enu"), {"veto": {"method": veto}}
    )
    failed = set()
    for event in tags.event[::7]:
        for cut in wavetag.explain(tags, event)["cuts"]:
            known = None not in (cut["value"], cut["limit"])
            assert cut["failed"] == (
                known and not PASSES[cut["must_be"]](cut["value"], cut["limit"])
            )
            failed |= {cut["name"]} if cut["failed"] else set()
    assert failed >= {"pointing", "residual", "distance", "repeat", "antennas"}


def test_a_released_recording_and_archive_are_explained_too():
    folder = ROOT / "tests/released/52b6f0c"
    for name, tags in (("events.rec", wavetag.select), ("archive.rec", wavetag.read_tags)):
        tag = next(tag for tag in tags(folder / name) if "repeat" in tag["reasons"])
        said = explained(folder / name, "--event", tag["event"])
        assert [cut["name"] for cut in said["cuts"] if cut["failed"]] == tag["reasons"]
        assert (said["source"]["id"], bool(said["notes"])) == (tag["source"], name == "archive.rec")
        assert "FAILED" in run("explain", folder / name, "--event", tag["event"]).stdout
