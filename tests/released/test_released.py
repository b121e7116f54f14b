"""What each released commit offered and stored. Its folder here holds files that it wrote."""

import importlib
import inspect
import json
import re
import tomllib
from pathlib import Path

import pytest

import wavetag
from rig import run, shower

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/surface.json")]
DECISIONS = {"config", "latency_ns", "accept", "reasons", "topic_seq"}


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
            assert list(inspect.signature(offered).parameters)[: len(arguments)] == arguments


def test_the_import_paths_of_the_manual_still_work():
    pipeline = importlib.import_module("wavetag.trigger.pipeline").Pipeline()
    assert pipeline.process(b"")[0] == b"tag.error"
    assert importlib.import_module("wavetag.trigger.hit_pipeline").HitPipeline().flush


def test_every_metric_and_tag_key_is_still_there(bench, release, surface):
    service = bench.service("--layout", release / "layout.csv")
    assert set(service.tag_all([shower()])[0]) >= set(surface["tag_keys"])
    assert set(re.findall(r"# TYPE (\w+)", service.get("metrics"))) >= set(surface["metrics"])


@pytest.mark.parametrize("name", ["site.toml", "grandproto300.toml"])
def test_stored_settings_keep_their_values(release, name):
    loaded = wavetag.load_config(release / name).model_dump(mode="json")
    for table, stored in tomllib.loads((release / name).read_text()).items():
        assert loaded[table] == (loaded[table] | stored if isinstance(stored, dict) else stored)
    checked = run("check", "--config", release / name, "--layout", release / "layout.csv")
    assert "7 antennas, 1 masked" in checked.stdout


@pytest.mark.parametrize("kind", ["events", "hits"])
def test_recordings_open_whole_and_give_the_same_fits(release, kind):
    lines = run("reconstruct", release / f"{kind}.rec", "--format", "jsonl").stdout.splitlines()
    stored = (release / f"{kind}.tags.jsonl").read_text().splitlines()
    for ours, theirs in zip(map(json.loads, lines), map(json.loads, stored), strict=True):
        assert set(ours) >= set(theirs)
        if set(ours.get("antenna", ())) > set(theirs.get("antenna", ())):
            # The release lost a hit of this curved front, which lies on it as well as the others.
            assert ours["residual_ns"] == pytest.approx(theirs["residual_ns"], rel=0.05)
            assert ours["zenith_deg"] == pytest.approx(theirs["zenith_deg"], abs=0.05)
            continue
        for key in set(theirs) - DECISIONS:
            same = theirs[key]
            assert ours[key] == (pytest.approx(same, 1e-6) if isinstance(same, float) else same)
