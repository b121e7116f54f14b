"""A season neither loses nor corrupts what it has finished."""

import json
import shutil
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

import wavetag
from reference import plane_times
from rig import at, run
from wavetag.site.layout import AXES, hexagonal_array

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("kept"),
    pytest.mark.filterwarnings("ignore::wavetag.InputWarning"),
]
RELEASED = Path(__file__).parents[1] / "released/221d7cb"
PLACES_M = hexagonal_array().position_m[:12]
KEYS = ["event", "first_hit_ns", "accept", "zenith_deg", "score", "software", "config"]


@pytest.fixture
def process(client, tmp_path):
    (tmp_path / "raw").mkdir()
    return lambda *settings, **more: wavetag.process(
        tmp_path / "raw", tmp_path / "out", *settings, client=client, **more
    )


def showers(events, zenith_deg=70):
    tables = []
    for event in events:
        time_ns = at(10 * event) + plane_times(PLACES_M, zenith_deg, 37 * event).round().astype(int)
        hits = {"event": event, "antenna": range(12), "time_ns": time_ns}
        tables.append(pd.DataFrame(hits | dict(zip(AXES, PLACES_M.T, strict=True))))
    return pd.concat(tables)


def tags_in(folder):
    return wavetag.read_tags(folder).to_pandas()[KEYS]


def flip(path, rng):
    data = bytearray(path.read_bytes())
    data[rng.integers(len(data))] ^= 1 << rng.integers(8)
    path.write_bytes(data)


def test_the_released_season_outlives_its_raw_file_and_this_version(process, tmp_path):
    out = shutil.copytree(RELEASED / "season", tmp_path / "out")
    before = wavetag.read_tags(out)
    with pytest.warns(wavetag.InputWarning, match=r"282 tags are kept .* wavetag 0\.2\.0"):
        assert process().events == 282
    showers(range(5)).to_csv(tmp_path / "raw/new.csv", index=False)
    for _ in range(2):
        done = process({"cuts": {"min_antennas": 6}})
        assert (done.events, done.damaged) == (287, {})
        assert done.accepted == before.accept.sum() + 5
    with pytest.warns(wavetag.InputWarning, match=r"wavetag 0\.2\.0 .* by wavetag 0\.3"):
        after = wavetag.read_tags(out)
    old = after[after.software == "0.2.0"]
    pd.testing.assert_frame_equal(old.to_pandas()[KEYS], before.to_pandas()[KEYS])
    assert old.reasons.tolist() == before.reasons.tolist()
    assert old.hits.time_ns.tolist() == before.hits.time_ns.tolist()
    assert wavetag.explain(old, int(old.event[0]))["cuts"][0]["limit"] == 5
    assert len(wavetag.rank(after)) == done.accepted
    counted = duckdb.sql(f"select count(front_chance is null) from '{out}/tags/*.parquet'")
    assert counted.fetchall() == [(287,)]


@pytest.mark.parametrize("loss", ["an option", "the store", "the index"])
def test_only_the_tags_of_files_that_are_gone_stay_as_they_were(process, tmp_path, loss):
    for name, events in (("a", range(0, 20, 2)), ("b", range(1, 20, 2))):
        showers(events).to_csv(tmp_path / f"raw/{name}.csv", index=False)
    custom = {"cuts": {"custom": [{"name": "even", "reject": "event % 4 == 0"}]}}
    before = wavetag.read_tags(process(custom).folder)
    shutil.move(tmp_path / "raw/a.csv", tmp_path / "tape.csv")
    if loss != "an option":
        shutil.rmtree(tmp_path / "out/_store")
    if loss == "the index":
        (tmp_path / "out/_season.json").unlink()
    after = wavetag.read_tags(process(time_unit="ns").folder)
    after = after[np.argsort(after.event)]
    assert after.event.tolist() == list(range(20))
    assert after.reasons[::2].tolist() == before.reasons[::2].tolist()
    assert after.config[::2].tolist() == before.config[::2].tolist()
    assert after.accept[1::2].all()
    assert after.hits.event.tolist() == np.repeat(after.event[after.accept], 12).tolist()

    shutil.move(tmp_path / "tape.csv", tmp_path / "raw/back.csv")
    done = process(time_unit="ns")
    assert (done.events, done.accepted) == (20, 20)
    assert tags_in(done.folder).config.nunique() == 1


def test_a_corrected_copy_wins_and_a_file_can_be_forgotten(process, tmp_path):
    showers(range(20), 70.1).to_csv(wrong := tmp_path / "raw/wrong.csv", index=False)
    process()
    wrong.unlink()
    showers(range(10)).to_csv(tmp_path / "raw/right.csv", index=False)
    with pytest.warns(wavetag.InputWarning, match=r"gone .*wrong\.csv.* --forget"):
        zenith_deg = tags_in(process().folder).zenith_deg.to_numpy()
    assert zenith_deg == pytest.approx([70] * 10 + [70.1] * 10, abs=0.03)
    assert process(forget=[wrong]).events == 10
    assert process().events == 10
    showers(range(3)).to_csv(tmp_path / "raw/right.csv", index=False)
    with pytest.warns(wavetag.InputWarning, match=r"have changed.*right\.csv"):
        assert process().events == 3
    with pytest.raises(ValueError, match="is an input"):
        process(forget=[tmp_path / "raw"])


@pytest.mark.parametrize("dropped", [[], ["antenna"]], ids=["with ids", "without"])
def test_an_event_that_is_split_over_two_tables_is_one(process, tmp_path, dropped):
    hits = showers(range(6)).drop(columns=dropped)
    for name, part in (("a", hits[:31]), ("b", hits[31:])):
        part.to_csv(tmp_path / f"raw/{name}.csv", index=False)
    tags = wavetag.read_tags(process().folder)
    assert tags.n_antennas.tolist() == [12] * 6
    assert tags.zenith_deg == pytest.approx(70, abs=0.03)


@pytest.mark.parametrize("pattern", ["tags/*", "_hits/*", "_season.json"])
def test_no_flipped_bit_changes_the_tags_without_a_word(process, tmp_path, rng, pattern):
    showers(range(20)).to_csv(tmp_path / "raw/a.csv", index=False)
    sound = tags_in(out := process().folder)
    (path,), refused = out.glob(pattern), 0
    data = path.read_bytes()
    for _ in range(30):
        flip(path, rng)
        try:
            pd.testing.assert_frame_equal(tags_in(out), sound)
        except ValueError as error:
            refused += "wavetag process" in str(error)
        path.write_bytes(data)
    assert refused >= (30 if pattern != "_season.json" else 25)  # a flip may hit only white space


def test_process_mends_a_damaged_slice_or_store_and_says_so_if_it_cannot(process, tmp_path, rng):
    showers(range(20)).to_csv(tmp_path / "raw/a.csv", index=False)
    sound = tags_in(out := process().folder)
    (tags,), (store,) = out.glob("tags/*"), out.glob("_store/*")
    tags.write_bytes(tags.read_bytes()[:-100])
    assert process().slices_tagged == 1
    store.write_bytes(store.read_bytes().replace(b"table", b"tabme"))
    assert process().files_read == 1
    pd.testing.assert_frame_equal(tags_in(out), sound)

    (tmp_path / "raw/a.csv").unlink()
    process(time_unit="ns")
    flip(kept := next(out.glob("tags/kept*")), rng)
    assert list(process(time_unit="ns").damaged) == [kept.name]
    assert (out / f"_damaged/tags-{kept.name}").exists()


def test_other_programs_read_it_rightly(process, tmp_path):
    hits = showers(range(4)).astype({"time_ns": "Int64"})
    hits.loc[hits.event == 3, "time_ns"] = None
    hits.to_csv(tmp_path / "raw/a.csv", index=False)
    out = process().folder
    json.loads((out / "_season.json").read_text(), parse_constant=pytest.fail)
    first_ns = pd.read_parquet(out).set_index("event").first_hit_ns
    assert first_ns[[0, 1, 2]].tolist() == hits.groupby("event").time_ns.min()[:3].tolist()
    assert pd.isna(first_ns[3])
    assert len(run("candidates", out, "--format=jsonl").stdout.splitlines()) == 3


def test_the_released_hits_lack_no_packet_and_a_season_keeps_its_settings(client, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as warned:
        wavetag.process(RELEASED.parent / "52b6f0c/hits.rec", tmp_path / "out", client=client)
    assert not [each for each in warned if "missing" in str(each.message)]
    (steep := tmp_path / "steep.toml").write_text("[cuts]\nmin_antennas = 9")
    assert "its own settings" in run("candidates", tmp_path / "out", "--config", steep).stderr
