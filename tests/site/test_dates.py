"""A layout with dates, wherever one is used."""

from dataclasses import replace

import msgpack
import numpy as np
import pandas as pd
import pytest

import wavetag
from reference import apart_deg, plane_times
from rig import at, run
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import HitPipeline

NOON, NOON_NS = "2027-01-15T12:00:00Z", 1_800_014_400 * 10**9
TRUTH = 70.0, 40.0
QUIET = "[veto]\nenabled = false\n[cuts]\nshadow = ['distance']\n"
PLACES = hexagonal_array().to_pandas()[:12][["id", "north_m", "west_m", "up_m"]]


def dated(path):
    """At noon 0 and 5 change places, the clock of 1 steps, and 11 is taken away."""
    after = PLACES[:11].assign(valid_from=NOON, offset_ns=400.0 * (PLACES.id == 1))
    after["id"] = after.id.replace({0: 5, 5: 0})
    pd.concat([PLACES.assign(valid_until=NOON), after]).to_csv(path, index=False)
    return path


def packet(event, after_noon_s):
    time_ns, ids = plane_times(PLACES.to_numpy()[:, 1:], *TRUTH), np.arange(12)
    if after_noon_s > 0:
        ids[[0, 5]], time_ns[1] = (5, 0), time_ns[1] + 400
    hits = {"antenna": ids.tolist(), "time_ns": (time_ns - time_ns.min()).tolist()}
    return {"event": event, "t0_ns": NOON_NS + round(1e9 * after_noon_s), **hits}


def table(packets):
    hits = pd.DataFrame(packets).explode(["antenna", "time_ns"], ignore_index=True)
    return hits.astype({"antenna": int, "time_ns": float})


def test_the_service_and_the_library_use_the_row_that_holds(bench):
    layout = dated(bench.folder / "layout.csv")
    packets = [packet(n, s) for n, s in enumerate([-2, -0.001, 0.001, -1, 2])]
    service = bench.service("--layout", layout, config=QUIET)
    live = service.tag_all(packets)
    assert [tag["n_antennas"] for tag in live] == [12, 12, 11, 12, 11]
    assert [tag["flags"] for tag in live] == [[], [], ["unknown_antenna"], [], ["unknown_antenna"]]
    assert max(apart_deg(tag, *TRUTH) for tag in live) < 1e-3
    service.wait_for("hits_unknown_total", 2)
    with pytest.warns(wavetag.InputWarning, match="2 events have a hit without a position"):
        offline = wavetag.select(wavetag.read_events(table(packets), layout), service.config)
    offline = offline[offline.event.argsort()]
    assert offline.zenith_deg.tolist() == pytest.approx([tag["zenith_deg"] for tag in live])
    assert offline.n_antennas.tolist() == [tag["n_antennas"] for tag in live]


def test_single_hits_use_it_too(tmp_path):
    layout = wavetag.read_layout(dated(tmp_path / "layout.csv"))
    builder, frames = HitPipeline(Config.model_validate({"hits": {"enabled": True}}), layout), []
    for after_noon_s in (-2, -1, 1, 2):
        sent, now_ns = packet(0, after_noon_s), (10 + after_noon_s) * 10**9
        for antenna, time_ns in zip(sent["antenna"], sent["time_ns"], strict=True):
            hit = {"antenna": antenna, "t0_ns": sent["t0_ns"], "time_ns": [time_ns]}
            assert builder.process(msgpack.packb(hit), b"", now_ns) is None
        frames += builder.poll(now_ns)
    tags = [msgpack.unpackb(tag) for _, tag in [*frames, *builder.flush()]]
    assert [tag["n_antennas"] for tag in tags] == [12, 12, 11, 11]
    assert max(apart_deg(tag, *TRUTH) for tag in tags) < 0.01


def test_rows_at_agrees_with_a_plain_search(rng):
    rows = np.repeat(hexagonal_array(8).rows(), 4)
    rows["valid_ns"] = np.sort(rng.random((8, 100)).argsort()[:, :8]).reshape(-1, 2) + at(0)
    layout = hexagonal_array(8).with_rows(rows)
    ids, times_ns = rng.integers(0, 9, 2000), rng.integers(-2, 102, 2000) + at(0)
    starts_ns, stops_ns = rows["valid_ns"].T[:, :, None]
    holds = (rows["id"][:, None] == ids) & (starts_ns <= times_ns) & (times_ns < stops_ns)
    expected = np.where(holds.any(axis=0), holds.argmax(axis=0), -1)
    assert layout.rows_at(ids, times_ns).tolist() == expected.tolist()


def two_rows(path, until, start):
    text = f"id,x,y,z,valid_from,valid_until\n1,0,9,0,,{until}\n2,0,500,0,,\n1,500,0,0,{start},\n"
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    "noon",
    [NOON, "2027-01-15 12:00", "2027/01/15 12:00:00", "2027-01-15T20:00+08:00", "15.01.2027 12:00"],
)
def test_dates_as_they_are_saved(tmp_path, noon):
    layout = wavetag.read_layout(two_rows(tmp_path / "l.csv", noon, noon))
    norths = [layout.at(NOON_NS + step).position_m[0, 0] for step in (-1, 0)]
    assert norths == [0, 500]


@pytest.mark.parametrize(
    ("until", "start", "words"),
    [
        ("2027-01-16", "2027-01-15", r"lines 2 and 4.*overlap"),
        ("01/02/2027", "01/02/2027", r"day.*month"),
        ("soon", "", r"line 2.*soon"),
    ],
)
def test_unclear_periods_are_refused(tmp_path, until, start, words):
    with pytest.raises(ValueError, match=words):
        wavetag.read_layout(two_rows(tmp_path / "l.csv", until, start))


def test_the_error_includes_the_clocks(rng):
    """Against the scatter that offsets of that size really cause."""
    plain, hits = hexagonal_array(), table([packet(0, -1)])
    doubted = replace(plain, offset_error_ns=np.full(len(plain), 30.0))
    errors = [wavetag.select(wavetag.read_events(hits, x)).error_deg[0] for x in (plain, doubted)]
    time_ns = hits.time_ns.to_numpy() + rng.normal(0, 30, (500, 12))
    fits = [wavetag.reconstruct(plain.position_m[:12], each)._asdict() for each in time_ns]
    scatter_deg2 = np.mean([apart_deg(fit, *TRUTH) ** 2 for fit in fits])
    assert errors[1] ** 2 - errors[0] ** 2 == pytest.approx(scatter_deg2, rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wavetag.InputWarning")
def test_new_rows_redo_only_the_slices_that_they_touch(tmp_path, client):
    kinds = packet(0, -1), packet(0, 1)
    times_ns = NOON_NS + 10**9 * np.arange(-14_000, 4000)
    packets = [kinds[int(t >= NOON_NS)] | {"event": n, "t0_ns": t} for n, t in enumerate(times_ns)]
    table(packets).to_parquet(tmp_path / "run.parquet")
    PLACES.to_csv(tmp_path / "layout.csv", index=False)
    (tmp_path / "site.toml").write_text(QUIET)

    def process(out):
        files = tmp_path / "run.parquet", tmp_path / out, tmp_path / "site.toml"
        wavetag.process(*files, tmp_path / "layout.csv", client=client, slice_events=8192)
        return {path.name for path in (tmp_path / out / "tags").iterdir()}

    before = process("season")
    dated(tmp_path / "layout.csv")
    after = process("season")
    assert before & after == {min(before)}  # noon is in the second of three
    tags = wavetag.read_tags(tmp_path / "season")
    assert np.abs(tags.zenith_deg - TRUTH[0]).max() < 1e-3
    digest = tags.config[-1]
    run("settings", tmp_path / "season", "--digest", digest, "--out", tmp_path / "back")
    assert digest in run("check", "--config", tmp_path / "back/site.toml").stdout
