"""Each file is read or named, each run is kept apart, and ordinary input gets no false alarm."""

import csv
import json
import shutil
import warnings

import awkward
import numpy as np
import pandas as pd
import pytest
import uproot

import wavetag
from cases import HITS, POSITION_M, TIME_NS, assert_clean, layout, plain, table
from reference import plane_times
from rig import ROOT, run


@pytest.fixture(autouse=True)
def _no_false_warning():
    with warnings.catch_warnings(action="error", category=wavetag.InputWarning):
        yield


@pytest.fixture
def files(tmp_path):
    def save(events, places=None):
        (tmp_path / "e.csv").write_text(events)
        (tmp_path / "l.csv").write_text(places or layout())
        return tmp_path / "e.csv", tmp_path / "l.csv"

    return save


@pytest.mark.parametrize("order", ["as taken", "by antenna"])
def test_a_run_number_is_part_of_an_events_identity(files, order):
    hits = HITS if order == "as taken" else sorted(HITS, key=lambda hit: hit[1])
    row = "{},{},{},{}".format
    text = table(
        "run_number,event,antenna,time_ns", lambda e, a, s, t: row(e + 4, 7, a, s * 10**9 + t), hits
    )
    events, places = files(text)
    assert_clean(tags := wavetag.select(events, layout=places))
    assert (tags.run.tolist(), tags.event.tolist(), tags[1].run) == ([5, 6, 7], [7] * 3, 6)
    assert sorted(wavetag.rank(tags).to_pandas().run) == [5, 6, 7]
    again = wavetag.select(wavetag.read_events(events).to_pandas(), layout=places)
    assert again.run.tolist() == [5, 6, 7]
    printed = run("reconstruct", events, "--layout", places, "--format", "csv").stdout
    assert [line["run"] for line in csv.DictReader(printed.splitlines())] == ["5", "6", "7"]


def root_file(path, tree, **branches):
    with uproot.recreate(path) as file:
        arrays = {name: awkward.Array(values) for name, values in branches.items()}
        file.mktree(tree, {name: array.type.content for name, array in arrays.items()})
        file[tree].extend(arrays)
    return path


def traces(path, tree, events, **more):
    count = len(events)
    ids = {"run_number": [1] * count, "event_number": events, "du_id": [[*range(8)]] * count}
    times = {"du_seconds": [[0] * 8] * count, "du_nanoseconds": TIME_NS[events].tolist()}
    return root_file(path, tree, **ids, **times, **more)


@pytest.fixture
def folder(tmp_path):
    places = {"du_id": [[*range(8)]], "du_xyz": [POSITION_M.ravel().tolist()]}
    root_file(tmp_path / "run_1_L0_0000.root", "trun", run_number=[1], t_bin_size=[[0.5]], **places)
    traces(tmp_path / "efield_a_L1_0000.root", "tefield", [0, 1])
    return tmp_path


def test_root_files_of_every_level_are_read_and_no_event_twice(folder):
    traces(folder / "efield_b_L0_0000.root", "tefield", [1, 2])
    traces(folder / "efield_c_L0_0000.root", "tefield", [0])
    (folder / "log.txt").write_text("1 2 3")
    events = wavetag.read_events(folder, times="trigger")
    assert_clean(tags := wavetag.select(events))
    assert (tags.event.tolist(), tags.run.tolist()) == ([0, 1, 2], [1, 1, 1])
    said = "\n".join(events.notes)
    assert "efield_c_L0_0000.root: the other files have the same events" in said
    assert "not reading log.txt" in said


def test_files_that_cannot_be_read_with_the_others_get_a_warning(folder):
    traces(folder / "voltage_L0_0000.root", "tvoltage", [2])
    with pytest.warns(wavetag.InputWarning, match="efield_a_L1_0000.root: they hold other events"):
        wavetag.read_events(folder, times="trigger")
    (folder / "voltage_L0_0000.root").unlink()
    shutil.copy(ROOT / "tests/released/52b6f0c/events.rec", folder)
    with pytest.warns(wavetag.InputWarning, match="not reading events.rec"):
        wavetag.read_events(folder, times="trigger")


def test_a_site_is_held_against_the_receivers_fixes_even_with_a_layout(tmp_path, files):
    fixes = {"gps_lat": [[41.0] * 8], "gps_long": [[94.0] * 8], "gps_alt": [[1250.0] * 8]}
    path = traces(tmp_path / "real.root", "trawvoltage", [0], **fixes)
    places = files("", layout(row=lambda i, n, w, u: f"{i - 1},{n},{w},{u}"))[1]
    events = wavetag.read_events(path, places, times="trigger")
    assert wavetag.select(events, {"site": {"latitude_deg": 41, "longitude_deg": 94}})[0].accept
    with pytest.warns(wavetag.InputWarning, match="longitude 94°, but .* longitude -94°"):
        wavetag.select(events, {"site": {"latitude_deg": 41, "longitude_deg": -94}})


def test_a_root_truth_file_that_is_cut_short_is_named(folder):
    angles = {"zenith": [70.0, 60.0], "azimuth": [30.0, 200.0]}
    truth = folder / "shower_L0_0000.root"
    whole = root_file(
        truth, "tshower", run_number=[1, 1], event_number=[0, 1], **angles
    ).read_bytes()
    for size in np.linspace(100, len(whole) * 0.5, 6).astype(int):
        truth.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"shower_L0_0000\.root: .* damaged or cut short"):
            wavetag.read_events(folder / "efield_a_L1_0000.root", times="trigger")


@pytest.mark.parametrize(("name", "per_ns", "step_ns"), [("ns", 1.0, 64), ("s", 1e-9, 1e9 / 2**24)])
def test_times_in_single_precision_are_coarse(tmp_path, files, name, per_ns, step_ns):
    times = ((7e8 + TIME_NS[0]) * per_ns).astype(np.float32)
    pd.DataFrame({"event": 1, "antenna": range(1, 9), f"time_{name}": times}).to_parquet(
        tmp_path / "e.parquet"
    )
    with pytest.warns(wavetag.InputWarning, match=f"rounded to {step_ns:.0f} ns"):
        tag = wavetag.select(tmp_path / "e.parquet", layout=files("")[1])[0]
    exact = wavetag.reconstruct(POSITION_M, TIME_NS[0], np.sqrt(100 + step_ns**2 / 12))
    assert ("coarse_times" in tag.flags, tag.sigma_psi_deg) == (
        True,
        pytest.approx(exact.sigma_psi_deg, rel=0.05),
    )
    with pytest.warns(wavetag.InputWarning, match="rounded to 64 ns"):
        wavetag.reconstruct(POSITION_M, (7e8 + TIME_NS[0]).astype(np.float32))


def test_a_row_of_units_may_repeat_the_headers_but_not_contradict_it(files):
    events, places = files(plain(), layout("id,north_m,west_m,up_m\n,m,m,m"))
    assert_clean(wavetag.select(events, layout=places))
    with pytest.raises(ValueError, match="the unit 'km' contradicts the name 'north_m'"):
        wavetag.read_layout(files("", layout("id,north_m,west_m,up_m\n,km,km,m"))[1])


def test_a_leap_second_is_read(files):
    text = table("event,antenna,time", lambda e, a, _, t: f"{e},{a},2016-12-31T23:59:{57 + e}.{t}Z")
    events, places = files(text)
    assert_clean(tags := wavetag.select(events, layout=places))
    assert (tags.first_hit_ns // 10**9 - 1_483_228_800).tolist() == [-2, -1, 0]


def decisions(*arguments):
    lines = run("reconstruct", *arguments, "--format", "jsonl").stdout.splitlines()
    return [(tag["accept"], round(tag["azimuth_deg"])) for tag in map(json.loads, lines)]


def test_a_layouts_columns_can_be_renamed(files, tmp_path):
    events, places = files(plain(), layout("DU_id x_geo y_geo z_geo", "{} {} {} {}".format))
    names = {"x_geo": "north_m", "y_geo": "west_m", "z_geo": "up_m"}
    flags = [f"--column={theirs}={ours}" for theirs, ours in names.items()]
    assert decisions(events, "--layout", places, *flags) == [(True, 30), (True, 200), (True, 115)]
    assert_clean(wavetag.select(events, layout=wavetag.read_layout(places, columns=names)))
    settings = "".join(f'{theirs} = "{ours}"\n' for theirs, ours in names.items())
    (tmp_path / "site.toml").write_text(f'[array]\nlayout = "l.csv"\n[array.columns]\n{settings}')
    assert_clean(wavetag.select(events, tmp_path / "site.toml"))
    assert "8 antennas" in run("check", "--config", tmp_path / "site.toml").stdout


def test_the_message_on_unknown_ids_names_the_way_to_another_column(files):
    survey = layout(
        "#Format: station FEB X Y Z", lambda i, *p: "{} {} {} {} {}".format(i + 100, i, *p)
    )
    events, places = files(plain(), survey)
    with pytest.raises(ValueError, match=r"from 'station'.*'FEB', choose that with --column"):
        wavetag.read_events(events, places)
    assert_clean(wavetag.select(wavetag.read_events(events, places, columns={"FEB": "antenna"})))


def test_steep_showers_and_one_wrong_clock_raise_no_doubt_about_a_stated_unit(files, rng):
    for late_ns in (0, 1e9):
        times_ns = [
            plane_times(POSITION_M, rng.uniform(3, 12), rng.uniform(0, 360)) for _ in range(60)
        ]
        hits = [
            (e, a + 1, t + late_ns * (a == 3))
            for e, ts in enumerate(times_ns)
            for a, t in enumerate(ts)
        ]
        assert (
            len(
                wavetag.read_events(*files(table("event,antenna,time_ns", "{},{},{}".format, hits)))
            )
            == 60
        )
    slow = table("event,antenna,time_ns", lambda e, a, _, t: f"{e},{a},{t % 10**6 * 1000}")
    with pytest.warns(wavetag.InputWarning, match="is the header wrong, and the unit ps"):
        wavetag.read_events(*files(slow))


@pytest.mark.parametrize("spelling", ["-nan(ind)", "nan(snan)", "-1.#IND00", "1.#QNAN", "-nan"])
@pytest.mark.parametrize("events", [3, 3000], ids=["the tolerant reader", "pyarrow"])
def test_windows_spellings_of_nan_are_missing_values(files, spelling, events):
    hits = [(e, a + 1, t + 0.5) for e in range(events) for a, t in enumerate(TIME_NS[0])]
    hits[9] = (*hits[9][:2], spelling)
    read = wavetag.read_events(*files(table("event,antenna,time_ns", "{},{},{}".format, hits)))
    assert np.flatnonzero(np.isnan(read.time_ns)).tolist() == [9]


def test_a_large_table_sorted_by_antenna_is_grouped_and_says_so(files):
    events = 110_000
    hits = pd.DataFrame(
        {"event": np.tile(np.arange(events), 5), "antenna": np.repeat(np.arange(1, 6), events)}
    )
    hits["time_ns"] = np.repeat(TIME_NS[0, :5], events)
    table_path, places = files(hits.to_csv(index=False))
    done = run("reconstruct", table_path, "--layout", places, "--event", 7, "--format", "jsonl")
    assert json.loads(done.stdout)["n_antennas"] == 5
    assert ("as one event" in done.stderr, "warning" in done.stderr) == (True, False)


def test_too_many_listed_sources_get_one_sentence(tmp_path):
    (tmp_path / "site.toml").write_text(
        "[[veto.sources]]\nnorth_m = 1\nwest_m = 2\nup_m = 3\n" * 65
    )
    said = run("check", "--config", tmp_path / "site.toml", status=2).stderr
    assert said.endswith("site.toml: veto.sources has 65 entries, and the limit is 64\n")
