"""What each released commit offered and stored. Its folder here holds files that it wrote."""

import importlib
import inspect
import json
import math
import re
import shutil
import tomllib
from pathlib import Path

import msgpack
import pandas as pd
import pytest

import wavetag
from rig import at, next_message, run, shower, until
from wavetag.files import recording
from wavetag.grand.bridge.units import read_units

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/surface.json")]
SECOND = Path(__file__).parent / "52b6f0c"  # the first with archives, a memory file and a bridge
THIRD = Path(__file__).parent / "221d7cb"  # the first with a season
since_the_second = pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda path: path.name)
DECISIONS = {"software", "source", "config", "latency_ns", "accept", "reasons", "topic_seq"}
FROM_THE_DISTANCE = {"farthest_km", "shower_residual_ns", "pointing_deg"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


def test_every_flag_is_still_offered(surface):
    for command, flags in surface["flags"].items():
        assert set(re.findall(r"--[\w-]+", run(command, "--help").stdout)) >= set(flags), command


def test_every_function_keeps_its_arguments_in_order(surface):
    for name, arguments in surface["python"].items():
        offered = getattr(wavetag, name)
        assert name in wavetag.__all__
        if arguments:
            now = inspect.signature(offered).parameters.values()
            # A new keyword has to stand before `**keywords`, and no call can notice it there.
            kept = [p.name for p in now if p.kind != p.KEYWORD_ONLY or p.name in arguments]
            assert kept[: len(arguments)] == arguments


def test_the_import_paths_of_the_manual_still_work():
    pipeline = importlib.import_module("wavetag.trigger.pipeline").Pipeline()
    assert pipeline.process(b"")[0] == b"tag.error"
    assert importlib.import_module("wavetag.trigger.hit_pipeline").HitPipeline().flush


def test_every_metric_and_tag_key_is_still_there(bench, release, surface):
    service = bench.service("--layout", release / "layout.csv")
    packet = shower(count=3, antenna=[101, 102, 103], amplitude=[50, 60, 70])
    assert set(service.tag_all([packet])[0]) >= set(surface["tag_keys"])
    beat = next_message(service.consumer, b"heartbeat")
    assert set(beat) >= set(surface.get("heartbeat_keys", ()))
    assert set(re.findall(r"# TYPE (\w+)", service.get("metrics"))) >= set(surface["metrics"])


@pytest.mark.parametrize(
    "path", sorted(SECOND.parent.glob("*/*.toml")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_stored_settings_keep_their_values(path):
    loaded = wavetag.load_config(path).model_dump(mode="json")
    for table, stored in tomllib.loads(path.read_text()).items():
        assert loaded[table] == (loaded[table] | stored if isinstance(stored, dict) else stored)
    checked = run("check", "--config", path, "--layout", path.parent / "layout.csv")
    rows = re.findall(r"^\d", (path.parent / "layout.csv").read_text(), re.MULTILINE)
    assert f"{len(rows)} antennas, 1 masked" in checked.stdout


@pytest.mark.parametrize("kind", ["events", "hits"])
def test_recordings_open_whole_and_give_the_same_fits(release, kind):
    lines = run("reconstruct", release / f"{kind}.rec", "--format", "jsonl").stdout.splitlines()
    stored = (release / f"{kind}.tags.jsonl").read_text().splitlines()
    tags, stored = list(map(json.loads, lines)), list(map(json.loads, stored))
    renumbered = set()
    if (release, kind) == (THIRD, "hits"):
        # The release cut this aircraft's pulse in two, so its later events have other numbers.
        whole, parts, renumbered = tags.pop(8), (stored.pop(8), stored.pop(8)), {"event", "seq"}
        assert sorted(whole["antenna"]) == sorted(parts[0]["antenna"] + parts[1]["antenna"])
        assert (whole["dropped"], whole["reasons"]) == ([], ["repeat"])
    for ours, theirs in zip(tags, stored, strict=True):
        if (release, kind, ours["event"]) == (SECOND, "events", 42):
            # The release let this pulse of a transmitter through. Only accepted events get an axis.
            assert (ours["reasons"], ours["source_chi2"] < 2) == (["repeat"], True)
            theirs = {key: theirs[key] for key in theirs if not key.startswith("axis_")}
        assert set(ours) >= set(theirs)
        if set(ours.get("antenna", ())) > set(theirs.get("antenna", ())):
            # The release lost a hit of this curved front, which lies on it as well as the others.
            assert ours["residual_ns"] == pytest.approx(theirs["residual_ns"], rel=0.05)
            assert ours["zenith_deg"] == pytest.approx(theirs["zenith_deg"], abs=0.05)
            continue
        if "error_deg" in theirs and "choice_error_deg" in ours:  # the release had no such doubt
            theirs["error_deg"] = math.hypot(theirs["error_deg"], ours["choice_error_deg"])
        # The release could not bound the distance of a source right among the hits.
        corrected = FROM_THE_DISTANCE if (ours["distance_km"] or 1) < 0.5 else set()
        for key in set(theirs) - DECISIONS - renumbered - corrected:
            # The axis's grid is in float32.
            same, slack = theirs[key], 1e-5 * key.startswith(("axis_", "error_deg"))
            if isinstance(same, float):
                same = pytest.approx(same, 1e-6, slack or 1e-12)
            assert ours[key] == same, key


def test_the_keys_of_the_axis_and_the_sky_are_still_there(tagger):
    keys = json.loads((SECOND / "surface.json").read_text())["optional_tag_keys"]
    tag = tagger(site={"latitude_deg": 41, "longitude_deg": 94})
    assert set(tag(shower(t0_ns=at(0), amplitude=list(range(50, 62))))) >= set(keys)


@since_the_second
def test_an_archive_of_tags_opens_whole(release):
    with (release / "archive.rec").open("rb") as stream:
        frames = [m.frames for m in recording.read(stream, "archive", pytest.fail)]
    stored = [msgpack.unpackb(body) for topic, body in frames if topic.startswith(b"tag.")]
    assert len(stored) == json.loads((release / "surface.json").read_text())["archived_tags"]
    for ours, theirs in zip(wavetag.read_tags(release / "archive.rec"), stored, strict=True):
        assert {key: ours[key] for key in theirs} == theirs


@since_the_second
def test_the_sources_of_a_memory_file_are_known_again(bench, release):
    shutil.copy(release / "sources.json", bench.folder)
    stored = json.loads((release / "sources.json").read_text())["sources"]
    service = bench.service(config="[veto]\nmemory_file = 'sources.json'")
    known = until(lambda: next_message(service.consumer, b"heartbeat")["sources"])
    assert {s["id"]: s["events"] for s in known} == {s["id"]: s["events"] for s in stored}


@since_the_second
def test_the_bridges_list_of_units_is_read(release):
    units = read_units(release / "units.csv", print)
    assert [tuple(unit) for unit in units] == [
        (1029, "tcp://127.0.0.1:19555", "tcp://127.0.0.1:21029"),
        (1032, "tcp://127.0.0.1:19556", "tcp://127.0.0.1:21032"),
    ]


def test_a_season_opens_whole_and_is_ranked():
    folder, tags = THIRD / "season", wavetag.read_tags(THIRD / "season")
    stored, hits = (pd.read_parquet(folder / name) for name in ("tags", "_hits"))
    assert set(tags.keys()) >= set(
        json.loads((THIRD / "surface.json").read_text())["season_columns"]
    )
    for key in ("event", "accept", "zenith_deg", "score"):
        assert pd.Series(tags[key]).equals(pd.Series(stored[key].to_numpy())), key
    assert tags.hits.antenna.tolist() == hits.antenna.tolist()
    assert tags.hits.used.tolist() == hits.used.tolist()
    ranked = run("candidates", folder, "--format", "jsonl").stdout.splitlines()
    assert {json.loads(line)["event"] for line in ranked} == set(stored.event[stored.accept])


def test_a_stored_limit_on_dropped_hits_still_holds(tagger, release):
    packet = shower(count=30)
    for hit, late_ns in ((3, 900), (8, -1300), (15, 1700), (22, 1100)):
        packet["time_ns"][hit] += late_ns
    outliers = wavetag.load_config(release / "site.toml").outliers
    assert tagger(outliers=outliers)(packet)["dropped"] == []
    assert tagger()(packet)["dropped"] == [3, 8, 15, 22]
