"""Archives that say what judged their tags, and that fit on a disk."""

import json
import shutil
import signal
import time

import msgpack
import pandas as pd
import pytest

import wavetag
from rig import ROOT, at, endpoint, next_message, run, shower, until
from wavetag.files import recording

RELEASED = ROOT / "tests/released/221d7cb"
pytestmark = pytest.mark.filterwarnings("ignore::wavetag.InputWarning")


def recorder(bench, service, name, *flags):
    readers = service.metric("readers_total")
    process = bench.start(
        "record", bench.folder / name, "--tags", "--input", service.output, *flags
    )
    until(lambda: service.metric("readers_total") > readers)
    return process


def test_each_file_of_a_late_recorder_gives_back_the_settings_of_its_tags(bench):
    layout = pd.DataFrame(wavetag.read_layout(None).columns()).assign(offset_ns=0.1 + 0.2)
    layout.to_csv(path := bench.folder / "layout.csv", index=False)
    settings = (
        "[array]\nlayout = 'layout.csv'\n[extra]\nrho = 'sum'\n[cuts]\nmax_residual_ns = inf\n"
    )
    service = bench.service(config=settings)
    (folder := bench.folder / "tags").mkdir()
    process = recorder(bench, service, "tags/a.rec", "--rotate-mb", 0.001, "--count", 4)
    before = service.tag_all([shower(i, t0_ns=at(i), azimuth_deg=90 * i) for i in (1, 2)])
    layout.assign(masked=layout.id == 3).to_csv(path, index=False)
    service.config.write_text(settings + "min_antennas = 12")
    service.process.send_signal(signal.SIGHUP)
    service.wait_for("reloads_total", 1)
    after = service.tag_all([shower(i, t0_ns=at(i), azimuth_deg=90 * i) for i in (3, 4)])
    assert process.wait(30) == 0
    digests = {tag["event"]: tag["config"] for tag in before + after}
    for file in folder.iterdir():
        for tag in wavetag.read_tags(file):
            run("settings", file, "--digest", digests.pop(tag.event), "--out", bench.folder / "out")
            assert tag.config in run("check", "--config", bench.folder / "out/site.toml").stdout
    assert not digests
    listed = run("settings", folder).stdout
    assert "cuts.min_antennas 5 -> 12\n    1 antenna masked (3)" in listed
    for event, limit in ((1, 5), (3, 12)):
        said = run("explain", folder, "--event", event, "--format=json").stdout
        assert json.loads(said)["cuts"][0]["limit"] == limit
    run("candidates", folder, "--report", page := bench.folder / "night.html")
    assert "1 antenna masked (3)" in page.read_text()


def test_what_an_earlier_release_stored_says_what_it_can(tmp_path):
    assert "not recorded" in run("settings", RELEASED / "archive.rec").stdout
    assert "another version" in run("settings", RELEASED / "season", "--out", tmp_path).stderr
    assert wavetag.load_config(tmp_path / "site.toml").outliers.max_dropped == 3


def archive(path, tags):
    with recording.create(path) as stream:
        for tag in tags:
            topic = b"tag.accept" if tag["accept"] else b"tag.reject"
            recording.append(stream, recording.Received(0, [topic, msgpack.packb(tag)]))
    return path


@pytest.mark.parametrize("ids", ["own", "repeating", "unrelated"])
def test_compare_gives_the_events_that_each_cut_gains_and_loses(tmp_path, ids):
    sky = ROOT / "tests/saved/hard_sky.csv.xz"
    first = list(wavetag.select(sky, {"cuts": {"max_zenith_deg": 70}}))
    second = list(wavetag.select(sky, {"cuts": {"min_antennas": 25}}))[:-100]
    expected = {"lost": {}, "gained": {}}
    for a, b in zip(first, second, strict=False):
        if a.accept != b.accept:
            way, cut = ("lost", b.reasons[0]) if a.accept else ("gained", a.reasons[0])
            expected[way][cut] = expected[way].get(cut, 0) + 1
    for tags, shift in ((first, 0), (second, 5000 * (ids == "unrelated"))):
        for tag in tags:
            tag["event"] = tag["event"] % (4 if ids == "repeating" else 10**6) + shift
    paths = archive(tmp_path / "a.rec", first), archive(tmp_path / "b.rec", second)
    sums = json.loads(run("compare", *paths, "--format=json", "--out", tmp_path / "c.csv").stdout)
    assert {way: sums[way] for way in expected} == expected
    assert min(expected["lost"]["antennas"], expected["gained"]["zenith"]) > 5
    assert sums["only_first"]["events"] == 100
    assert sum(pd.read_csv(tmp_path / "c.csv").change == "lost") == sum(expected["lost"].values())


def test_a_compressed_archive_is_small_and_outlives_a_kill_and_damage(bench):
    service = bench.service(daq=False)
    process = recorder(bench, service, "a.rec", "--compress")
    bench.start("simulate", "--output", service.input, "--sky", "hard")
    while (last := next_message(service.consumer, b"tag."))["seq"] < 3000:
        pass
    process.kill()
    path = bench.folder / "a.rec"
    whole = wavetag.read_tags(path).seq.tolist()
    assert whole == list(range(1, len(whole) + 1))
    assert len(whole) > 1500
    assert path.stat().st_size < 0.35 * len(whole) * len(msgpack.packb(last))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.warns(wavetag.InputWarning, match="is damaged"):
        left = wavetag.read_tags(path).seq.tolist()
    assert 0 < len(whole) - len(left) < 700
    assert left[-1] == whole[-1]


@pytest.mark.parametrize("limit", [("--keep-mb", 0.01), ("--keep-s", 0.1)])
def test_it_deletes_only_its_own_oldest_files_even_after_a_restart(bench, limit):
    strangers = {bench.folder / "a-20200101T000000Z-000001.rec", bench.folder / "notes.txt"}
    for path in strangers:
        shutil.copy(RELEASED / "events.rec", path)
    for start in (0, 10):
        where = endpoint()
        flags = "--input", where, "--rotate-mb", 0.002, "--count", 10, *limit
        process = bench.start("record", bench.folder / "a.rec", *flags)
        daq = bench.publisher(where)
        for number in range(start, start + 10):
            daq.send(bytes([number]) * 2000)
        assert process.wait(30) == 0
        old_s = time.time() + 0.1
        until(lambda old_s=old_s: time.time() > old_s, "its files to be old")
    assert all(path.exists() for path in strangers)
    numbers = []
    for path in sorted(set(bench.folder.glob("a-*")) - strangers):
        with path.open("rb") as stream:
            numbers += [m.frames[0][0] for m in recording.read(stream, path, pytest.fail)]
    assert sorted(numbers) == list(range(20 - len(numbers), 20))
    assert len(numbers) == 4 if limit[0] == "--keep-mb" else 0 < len(numbers) <= 10
