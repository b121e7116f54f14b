"""The whole trigger from Python."""

import itertools
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy import units
from astropy.table import QTable

import cases
import public_data
import wavetag
from reference import INDEX, C, propagation
from rig import ROOT, run, timeless
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array

LAYOUT = hexagonal_array()


@pytest.fixture(scope="module")
def stream():
    """Packets with wrong hits and repeats, and the same as a table of hits."""
    rng = np.random.default_rng(3)
    events = list(itertools.islice(Simulator(LAYOUT, 2, 0.2).events(20.0), 1500))
    for event in events:
        event.time_ns += (rng.random(len(event.time_ns)) < 0.03) * 2500
    packets = [event.packet() for event in events]
    return packets, pd.concat(map(pd.DataFrame, packets), ignore_index=True)


def test_select_the_command_and_the_service_give_equal_tags(bench, stream):
    (packets, frame), table, layout = stream, bench.folder / "hits.csv", bench.folder / "layout.csv"
    frame.to_csv(table)
    LAYOUT.to_pandas().to_csv(layout, index=False)
    service = bench.service("--layout", layout, config="[cuts]\nprescale = 50")
    live = [timeless(tag) for tag in service.tag_all(packets)]
    assert sum(bool(tag["dropped"]) for tag in live) > 30
    assert sum(tag["reasons"] == ["repeat"] for tag in live) > 100
    for given in (frame, table, wavetag.read_events(table)):
        assert [timeless(tag) for tag in wavetag.select(given, service.config, layout)] == live
    printed = run(
        "reconstruct", table, "--layout", layout, "--config", service.config, "--format", "jsonl"
    )
    finite = [{k: None if v == np.inf else v for k, v in tag.items()} for tag in live]
    assert [timeless(json.loads(line)) for line in printed.stdout.splitlines()] == finite


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame[::-1],
        lambda frame: frame.set_index(["event", "antenna"]),
        lambda frame: frame.convert_dtypes().astype({"antenna": "category"}),
        lambda frame: pl.from_pandas(frame).lazy(),
        lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
        lambda frame: frame.to_records(index=False),
        lambda f: QTable(
            {
                **{k: f[k].values for k in f if k != "time_ns"},
                "time": f.time_ns.values / 1e3 * units.us,
            }
        ),
        lambda f: f.assign(time=pd.to_datetime(f.t0_ns + f.time_ns))[["event", "antenna", "time"]],
    ],
)
def test_any_table_in_any_row_order(stream, convert):
    frame = stream[1]
    expected = wavetag.select(frame, layout=LAYOUT)
    for rows in (frame, frame.sample(frac=1, random_state=1)):
        tags = wavetag.select(convert(rows), layout=LAYOUT)
        assert np.array_equal(tags.first_hit_ns, expected.first_hit_ns)
        assert np.array_equal(tags.accept, expected.accept)
        np.testing.assert_allclose(
            tags.zenith_deg[tags.accept], expected.zenith_deg[tags.accept], atol=1e-6
        )


@pytest.fixture
def flawed():
    """Event 1 has a wrong hit, event 2 a missing time and an antenna twice, event 3 two hits."""
    frame = pd.DataFrame(cases.HITS[:18], columns=["event", "antenna", "t0_s", "time_ns"]).astype(
        "Int64"
    )
    frame.loc[2, "time_ns"] += 2000
    frame.loc[9, "time_ns"] = None
    frame.loc[8, "antenna"], frame.loc[8, "time_ns"] = 8, 400_009_000
    places = pd.DataFrame({"id": range(1, 9), **dict(zip("xyz", cases.POSITION_M.T, strict=True))})
    with pytest.warns(wavetag.InputWarning):
        return wavetag.select(frame, layout=places)


def test_results_work_by_key_by_attribute_and_as_frames(flawed):
    assert flawed["accept"].tolist() == flawed.accept.tolist() == [True, True, False]
    assert (flawed[0].dropped, flawed[-1]["zenith_deg"], len(flawed[flawed.accept])) == (
        [3],
        None,
        2,
    )
    frame = flawed.to_pandas()
    assert frame.status.tolist() == ["ok", "ok", "too_few_antennas"]
    assert (frame.reasons[2], frame.ndf.tolist()) == (["antennas", "no_direction"], [4, 3, pd.NA])
    assert frame.first_hit_ns[0] == cases.SECOND * 10**9 + 400_000_020
    assert flawed.to_polars()["flags"].to_list() == flawed.flags.tolist()
    assert re.search(r"3 events, 2 accepted.*\n.*zenith_deg.*\n +1 +7 +69\.9", repr(flawed))
    assert flawed.cut_flow.to_pandas().iloc[1].tolist() == ["no_direction", 1, 0, 2]
    assert list(pickle.loads(pickle.dumps(flawed))) == list(flawed)
    with pytest.raises(AttributeError, match="zenith"):
        _ = flawed.zenith


def test_each_hit_has_its_residual(flawed):
    hits = flawed.hits.to_pandas().set_index("row")
    assert (hits.index[hits.dropped].tolist(), hits.index[~hits.used].tolist()) == ([2], [2, 8, 9])
    for index in (0, 1):
        own, tag = hits[hits.tag == index], flawed[index]
        k = propagation(tag.zenith_deg, tag.azimuth_deg)
        miss_ns = own.time_ns - own[["north_m", "west_m", "up_m"]].values @ k * INDEX / C
        expected = (miss_ns - miss_ns[own.used].mean()).where(own.used | own.dropped)
        np.testing.assert_allclose(own.residual_ns, expected, atol=1e-6)
    assert len(flawed[1:].hits) == 10


@pytest.mark.parametrize("kind", ["events", "hits"])
def test_a_recording_is_selected_as_the_command_does(kind):
    path = ROOT / f"tests/released/5c8ff48/{kind}.rec"
    tags = wavetag.select(wavetag.read_events(path))
    lines = run("reconstruct", path, "--format", "jsonl").stdout.splitlines()
    assert tags.to_pandas().reasons.tolist() == [json.loads(line)["reasons"] for line in lines]
    good = tags[tags.accept]
    rms_ns = np.sqrt(
        np.bincount(good.hits.tag, good.hits.residual_ns**2 * good.hits.used) / good.ndf
    )
    np.testing.assert_allclose(rms_ns, good.residual_ns)


def test_ids_need_a_layout_and_an_empty_table_gives_no_tags(stream):
    with pytest.raises(ValueError, match="layout="):
        wavetag.select(stream[1])
    assert wavetag.select(stream[1][:0], layout=LAYOUT).to_pandas().shape[0] == 0


def test_the_trigger_imports_no_data_frame_library():
    code = "import sys, wavetag.daemon.serve, wavetag.offline.api; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "polars", "pyarrow", "astropy", "uproot"} & set(loaded)


def test_the_manuals_page_runs(tmp_path):
    table, _, layout = public_data.files("gp80-candidates")
    for path in (table, layout):
        (tmp_path / path.name).symlink_to(path)
    page = (ROOT / "docs/guides/python.md").read_text().partition("## Live tags")[0]
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    text = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", code], cwd=tmp_path, text=True
    )
    assert "Tags(54 events, 54 accepted)" in text
    assert (tmp_path / "sky.png").read_bytes().startswith(b"\x89PNG")


def test_the_readmes_example_runs():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    text = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert text.strip() == code.rpartition("# ")[2].strip()
