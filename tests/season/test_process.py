"""`wavetag process`, on a real scheduler and real workers."""

import itertools
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import distributed
import duckdb
import numpy as np
import pandas
import pytest

import wavetag
from dat_files import HEADER, pulse_traces, record, records_of
from hard_sky import made_up_pulses, observe
from public_data import data_file, files
from rig import Bench, address, run, until
from wavetag.season.slicing import cuts_of
from wavetag.season.store import Stream
from wavetag.simulation.events import EPOCH_NS, Simulator
from wavetag.site.layout import AXES, hexagonal_array

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("season"),
    pytest.mark.filterwarnings("ignore::wavetag.InputWarning"),
]
LAYOUT, SMALL = hexagonal_array(), {"slice_events": 16_384}
RELEASED = Path(__file__).parents[1] / "released/52b6f0c"
DASK = [sys.executable, "-m", "dask"]
# Dask's own monitoring would take a tenth of a core for each idle process.
UNWATCHED = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
}


def start_worker(bench, scheduler):
    flags = ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
    command = [*DASK, "worker", scheduler, *flags, "--local-directory", bench.folder]
    return bench.spawn(command, stderr=subprocess.DEVNULL, env=os.environ | UNWATCHED)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("cluster")) as bench:
        host, port = (where := address()).split(":")
        flags = ["--host", host, "--port", port, "--no-dashboard", f"--dashboard-address={host}:0"]
        bench.spawn(
            [*DASK, "scheduler", *flags], stderr=subprocess.DEVNULL, env=os.environ | UNWATCHED
        )
        bench.scheduler = f"tcp://{where}"
        bench.workers = [start_worker(bench, bench.scheduler) for _ in range(2)]
        bench.client = bench.enter_context(
            distributed.Client(where, timeout=90, set_as_default=False)
        )
        bench.client.wait_for_workers(2, timeout=90)
        yield bench


@pytest.fixture
def process(cluster, tmp_path):
    def call(inputs, out="out", *arguments, **more):
        return wavetag.process(inputs, tmp_path / out, *arguments, client=cluster.client, **more)

    return call


@pytest.fixture(scope="module")
def sky():
    """Transmitters, aircraft, storms and showers at 1 kHz, with a row for each hit."""
    rng, events = np.random.default_rng(22), Simulator(LAYOUT, 22, 1.0).events(1.0)
    showers = [(LAYOUT.position_m[e.antenna], e.time_ns) for e in itertools.islice(events, 200)]
    table, _ = observe(rng, LAYOUT.position_m, made_up_pulses(rng, 75.0, 320.0), showers)
    return pandas.DataFrame(dict(zip(AXES, table.pop("position_m").T, strict=True)) | table)


def write(folder, hits, owners):
    folder.mkdir(exist_ok=True)
    for owner, part in hits.groupby(owners):
        part.to_parquet(folder / f"{owner}.parquet", index=False)
    return folder


@pytest.fixture(scope="module")
def season(sky, cluster):
    """In 40 files, whose names are not in order of time; and their result."""
    stretch = sky.event * 40 // (sky.event.max() + 1)
    folder = write(cluster.folder / "runs", sky, stretch * 7 % 40)
    done = wavetag.process(folder, cluster.folder / "out", client=cluster.client, **SMALL)
    return folder, done


def as_json(tag):
    return json.loads(json.dumps(tag), parse_constant=lambda _: None)  # JSON has no infinity


def table(folder):
    return pandas.read_parquet(folder).drop(columns="file")


def test_the_decisions_are_those_of_one_pass(sky, season):
    ours, whole = wavetag.read_tags(season[1].folder), wavetag.select(sky)
    assert season[1].slices > 2
    ours = ours[np.argsort(ours.event)]  # events that overlap in time may change places
    assert ours.event.tolist() == whole.event.tolist()
    assert np.mean(ours.accept == whole.accept) >= 0.999
    assert np.mean(ours.reasons == whole.reasons) >= 0.95
    assert (season[1].events, season[1].accepted) == (len(whole), ours.accept.sum())


def test_a_slow_stream_is_cut_only_past_a_seasons_size(rng):
    def slices(events, rate_hz):
        sample = EPOCH_NS + rng.exponential(1024e9 / rate_hz, events // 1024).cumsum().astype(int)
        return 1 + len(list(cuts_of(sample, Stream("events"), None)))

    assert (slices(5_500_000, 0.4), slices(5_500_000, 200.0)) == (1, 1)
    assert 21 <= slices(5_500_000, 1000.0) <= 44
    assert 12 <= slices(100_000_000, 40.0) <= 26


def test_the_files_their_names_and_their_copies_change_nothing(sky, season, process, tmp_path):
    folder = write(tmp_path / "mixed", sky, sky.event % 3)
    sky[sky.event.between(5000, 19_999)].to_csv(folder / "again.csv", index=False)
    done = process(sorted(folder.iterdir(), reverse=True), **SMALL)
    assert done.copies == 15_000
    pandas.testing.assert_frame_equal(table(done.folder), table(season[1].folder), rtol=1e-6)


def test_one_slice_gives_exactly_the_tags_and_the_hits_of_select(sky, process, tmp_path):
    hits = sky[sky.event < 12_000].assign(run=7)
    starts_ns = hits.groupby("event").time_ns.min()
    hits = hits[hits.event.map(starts_ns.diff() > 1e5)]  # those that overlap may change places
    ours = wavetag.read_tags(process(write(tmp_path / "in", hits, hits.event // 1000)).folder)
    theirs = wavetag.select(hits)
    keys = [key for key in theirs.keys() if key != "latency_ns"]  # noqa: SIM118
    assert [{key: tag.get(key) for key in keys} for tag in ours] == [
        {key: tag.get(key) for key in keys} for tag in theirs
    ]
    assert [Path(name).stem for name in ours.file] == [str(e // 1000) for e in ours.event]
    mine, wanted = (tags[tags.accept].hits.to_pandas() for tags in (ours, theirs))
    keys = ["tag", "event", "t0_ns", "time_ns", *AXES, "residual_ns", "used", "dropped"]
    assert len(mine) > 40
    pandas.testing.assert_frame_equal(mine[keys], wanted[keys])


def test_a_second_run_does_only_what_is_missing(season, process, tmp_path):
    paths = sorted(shutil.copytree(season[0], tmp_path / "runs").iterdir())
    last = tmp_path / f"runs/{39 * 7 % 40}.parquet"
    first = process([path for path in paths if path != last], **SMALL)
    again = process(paths[0], **SMALL)
    assert (again.files_read, again.slices_tagged, again.events) == (0, 0, first.events)
    more = process(last, **SMALL)
    assert (more.files_read, 0 < more.slices_tagged < more.slices) == (1, True)
    pandas.testing.assert_frame_equal(table(more.folder), table(season[1].folder))

    for path in paths:  # so that other cuts cannot read them again
        path.unlink()
    strict = process(tmp_path / "runs", "out", {"cuts": {"min_antennas": 12}}, **SMALL)
    tags = table(strict.folder)
    assert (strict.files_read, len(tags), tags.config.nunique()) == (0, more.events, 1)
    assert tags[tags.accept].n_antennas.min() == 12
    assert wavetag.load_config(strict.folder / "_config.toml").cuts.min_antennas == 12


def test_a_killed_worker_and_a_killed_command_give_the_same_result(season, cluster, bench):
    out = bench.folder / "out"
    command = ["process", season[0], "--out", out, "--slice-events", SMALL["slice_events"]]

    def started(pattern, count):
        running = bench.start(*command, "--scheduler", cluster.scheduler, stdout=subprocess.DEVNULL)
        until(lambda: len(list(out.glob(pattern))) >= count, pattern)
        return running

    running = started("_store/*.hits", 3)
    cluster.workers.pop().kill()
    until(lambda: list(out.glob("tags/*")), "the first slice")
    running.kill()
    running.wait()
    with pytest.warns(wavetag.InputWarning, match="not finished"):
        assert 0 < len(wavetag.read_tags(out)) < season[1].events
    cluster.workers.append(start_worker(cluster, cluster.scheduler))
    assert "This run read 0 files" in run(*command, "--scheduler", cluster.scheduler).stdout
    pandas.testing.assert_frame_equal(
        pandas.read_parquet(out), pandas.read_parquet(season[1].folder)
    )
    assert pandas.read_parquet(out / "_hits").equals(
        pandas.read_parquet(season[1].folder / "_hits")
    )


def test_a_full_disk_stops_the_run_and_local_workers_finish_it(season, tmp_path):
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    command = ["process", season[0], "--out", tmp_path, "--slice-events", SMALL["slice_events"]]
    assert (
        "run the same command again"
        in run(*command, "--workers=1", status=1, preexec_fn=little_room).stderr
    )
    assert "This run read 0 files" in run(*command, "--workers=2").stdout
    pandas.testing.assert_frame_equal(table(tmp_path), table(season[1].folder))


def test_candidates_explain_and_duckdb_open_the_result(season, tmp_path):
    out, tags = season[1].folder, wavetag.read_tags(season[1].folder)
    lines = run("candidates", out, "--format=jsonl", "--report", tmp_path / "r.html").stdout
    listed = [json.loads(line) for line in lines.splitlines()]
    assert listed == [as_json(tag) for tag in wavetag.rank(tags)]
    best, rejected = listed[0], tags[tags.source > 0][-1]
    assert Path(best["file"]).name in run("candidates", out / "tags").stdout.splitlines()[1]
    run("explain", out, "--event", best["event"], "--plot", tmp_path / "event.png")
    told = json.loads(run("explain", out, "--event", rejected["event"], "--format=json").stdout)
    assert told["tag"] == as_json(rejected)
    assert [cut["name"] for cut in told["cuts"] if cut["failed"]] == rejected["reasons"]
    joined = f"""select count(*) filter (used), count(distinct event) from '{out}/tags/*.parquet'
        join '{out}/_hits/*.parquet' using (file, event, first_hit_ns)"""
    assert duckdb.sql(joined).fetchall() == [
        (tags.n_antennas[tags.accept].sum(), tags.accept.sum())
    ]


def test_damaged_files_are_named_and_the_rest_goes_on(season, cluster, tmp_path, rng):
    folder = tmp_path / "runs"
    (folder / "deep").mkdir(parents=True)
    good = shutil.copy(season[0] / "0.parquet", folder / "deep")
    (folder / "cut.parquet").write_bytes((season[0] / "7.parquet").read_bytes()[:5000])
    (folder / "junk.root").write_bytes(b"root\0" + rng.bytes(999))
    (folder / "empty.dat").touch()
    (folder / "README.md").write_text("These are the runs of May.\n")
    command = ["process", folder, "--out", folder / "out", "--scheduler", cluster.scheduler]
    done = run(*command, status=1)
    assert "3 are damaged" in done.stdout
    states = pandas.read_parquet(folder / "out/_files.parquet")
    assert dict(zip(states.file.map(os.path.basename), states.state, strict=True)) == {
        **dict.fromkeys(["cut.parquet", "junk.root", "empty.dat"], "damaged"),
        **{"0.parquet": "read", "README.md": "no events"},
    }
    assert all(name in done.stderr for name in ("cut.parquet", "junk.root", "empty.dat", "README"))
    assert len(table(folder / "out")) == pandas.read_parquet(good).event.nunique()
    shutil.copy(season[0] / "7.parquet", folder / "cut.parquet")
    for name in ("junk.root", "empty.dat"):
        (folder / name).unlink()
    assert "from 2 files" in run(*command).stdout


def test_events_and_records_split_over_dat_files_are_whole(process, tmp_path, rng):
    events = itertools.islice(Simulator(LAYOUT, 3, 0.2, antennas=9).events(10.0), 300)
    data = b"".join(records := records_of(events, rng))
    (whole := tmp_path / "whole.dat").write_bytes(HEADER + data)
    cuts = [0, 403 * len(records[0]), 1000 * len(records[0]) + 77, 2000 * len(records[0]) + 2, None]
    (folder := tmp_path / "in").mkdir()
    for name, (start, stop) in zip("dbca", itertools.pairwise(cuts), strict=True):
        (folder / f"{name}.dat").write_bytes(HEADER + data[start:stop])
    done = process(folder, layout=LAYOUT)
    ours, theirs = wavetag.read_tags(done.folder), wavetag.select(whole, layout=LAYOUT)
    assert (done.damaged, done.copies, done.files) == ({}, 0, 4)
    assert ours.zenith_deg == pytest.approx(theirs.zenith_deg, nan_ok=True)
    assert (ours.accept.tolist(), ours.n_antennas.tolist()) == (
        theirs.accept.tolist(),
        theirs.n_antennas.tolist(),
    )
    moved = wavetag.Layout.of(LAYOUT.ids, LAYOUT.position_m, offset_ns=LAYOUT.ids % 3)
    both = process([folder, whole], layout=moved)
    assert (both.events, both.files, both.files_read, both.copies >= 300) == (300, 5, 1, True)
    assert process(folder, layout=LAYOUT, threshold=100).files_read == 5
    assert list(process(folder / "b.dat", "alone", layout=LAYOUT).damaged) == [
        str(folder / "b.dat")
    ]


def test_without_a_layout_all_files_share_the_earliest_gps_fixes(process, tmp_path, rng):
    traces = pulse_traces(rng)
    for event, name in enumerate("ba"):
        fixes = [
            (41 + 0.01 * (u // 3) + event * 1e-4, 94 + 0.01 * (u % 3), 1200.0) for u in range(6)
        ]
        parts = (
            record(u, event, EPOCH_NS + event * 10**9 + 2000 * (u % 3), traces, gps=fixes[u])
            for u in range(6)
        )
        (tmp_path / f"{name}.dat").write_bytes(HEADER + b"".join(parts))
    ours = table(process([tmp_path / "a.dat", tmp_path / "b.dat"]).folder)
    theirs = wavetag.select([tmp_path / "b.dat", tmp_path / "a.dat"])
    for key in ("zenith_deg", "centre_north_m", "ra_deg"):
        assert ours[key].values == pytest.approx(theirs[key], abs=1e-6)


@pytest.mark.parametrize("name", ["events.rec", "hits.rec"])
def test_recordings_give_the_tags_of_one_pass(process, tmp_path, name):
    done = process([RELEASED / name, shutil.copy(RELEASED / name, tmp_path)])
    ours, theirs = wavetag.read_tags(done.folder), wavetag.select(RELEASED / name)

    def decisions(tags):
        keys = ("event", "first_hit_ns", "accept", "reasons", "error", "n_antennas", "zenith_deg")
        return sorted(repr([tag.get(key) for key in keys]) for tag in tags)

    assert len(theirs) > 10
    assert decisions(ours) == decisions(theirs)


def test_tables_without_a_clock_and_simulated_root_folders(process, tmp_path):
    path, _, layout = files("dc2-showers")
    done = process([path, shutil.copy(path, tmp_path)], layout=layout)
    assert (done.events, done.accepted, done.copies) == (165, 165, 165)
    folder = data_file("grand-root/sim_Xiaodushan_20221026_000000_RUN1_CD_ZHAireS_0000")
    ours = table((done := process(folder, "root")).folder).set_index("event")
    assert (done.events, done.damaged, ours.run.tolist()) == (2, {}, [1, 1])
    assert ours.zenith_deg[13790] == wavetag.select(folder).zenith_deg[0]


def test_a_folder_of_other_things_and_a_second_writer_are_refused(season, process, tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ValueError, match="holds other things"):
        process(season[0], ".")
    refusals = []

    def intrude(*_):
        with pytest.raises(RuntimeError) as refusal:
            process(season[0])
        refusals.append(str(refusal.value))

    process(season[0] / "0.parquet", progress=intrude)
    assert all("another `wavetag process`" in refusal for refusal in refusals)
    assert len(refusals) == 4
