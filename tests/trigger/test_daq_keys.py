"""What a DAQ says beside its times, and cuts that are only tried."""

import struct

import msgpack
import numpy as np
import pandas as pd
import pytest

import dat_files
import wavetag
from reference import plane_times
from rig import ROOT, at, packet_of, run, shower, timeless
from wavetag.files import recording
from wavetag.site.cuts import BUILT_IN
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import HitPipeline

SKY = ROOT / "tests/saved/hard_sky.csv.xz"
EXTRA = {"rho": "median", "low": "min", "high": "max", "snr": "mean", "charge": "sum"}
FUNCTIONS = {"median": np.median, "min": min, "max": max, "mean": np.mean, "sum": sum}
WEAK = {"extra": EXTRA, "cuts": {"custom": [{"name": "weak", "reject": "rho < 0.5"}]}}
pytestmark = pytest.mark.filterwarnings("ignore::wavetag.InputWarning")


@pytest.mark.parametrize(("given", "run"), [(7, 7), (-3.0, -3), ("a", None), (2**63, None)])
def test_the_run_reaches_the_tag_if_it_can_be_read(tagger, given, run):
    assert tagger()(shower(run=given)).get("run") == run
    assert tagger()({"event": 1, "run": given}).get("run") == run


def test_a_forced_event_passes_and_changes_no_other_tag(tagger):
    packets = list(wavetag.read_events(SKY))[:400]
    plain, mixed = tagger(), tagger()
    for packet in packets:
        forced = mixed(packet | {"keep": True})
        assert forced["accept"]
        assert "forced" in forced["flags"]
        ours, theirs = (
            timeless(tag(packet)) | {"seq": 0, "topic_seq": 0} for tag in (mixed, plain)
        )
        assert ours == theirs
        assert forced["reasons"] == theirs["reasons"]
    assert not plain(shower(count=3, keep="no"))["accept"]


def test_the_prescale_is_fair_to_ids_that_repeat(tagger):
    first, second = (tagger(cuts={"prescale": 100}) for _ in range(2))
    packets = [shower(i % 256, count=3, t0_ns=at(i / 1000)) for i in range(40_000)]
    taken = [tag for tag in map(first, packets) if tag["accept"]]
    assert len(taken) == pytest.approx(400, abs=60)
    assert len({tag["event"] for tag in taken}) > 180
    assert {tag["prescale"] for tag in taken} == {100}
    others = [tag["first_hit_ns"] for tag in map(second, packets[::-1]) if tag["accept"]]
    assert others[::-1] == [tag["first_hit_ns"] for tag in taken]


def test_a_shadow_cut_is_as_if_it_were_off_but_marks():
    small = [{"name": "small", "reject": "n_antennas < 9"}]
    tried = {"min_zenith_deg": 70, "custom": small, "shadow": ["zenith", "small"]}
    tags = wavetag.select(SKY, {"cuts": tried})
    off = wavetag.select(SKY, {"cuts": {"max_zenith_deg": 180}})
    for ours, theirs in zip(tags, off, strict=True):
        is_outside = not 70 <= ours.zenith_deg <= 88.5
        assert ours.pop("marks") == ["zenith"] * is_outside + ["small"] * (ours.n_antennas < 9)
        assert timeless(ours) == timeless(theirs) | {"config": ours.config}
    flow = tags.cut_flow.to_pandas().set_index("cut")
    assert flow.marked["small"] == np.sum(tags.n_antennas < 9)
    assert flow.marked_passing["small"] == np.sum(tags.accept & (tags.n_antennas < 9)) > 0
    event = tags.event[tags.n_antennas < 9][0]
    row = wavetag.explain(tags, event)["cuts"][-1]
    assert (row["name"], row["marked"], row["failed"]) == ("small", True, False)


def test_with_every_cut_in_the_shadow_all_is_accepted(tagger):
    tag = tagger(cuts={"shadow": BUILT_IN})
    for count in (0, 1, 2, 3, 4):
        found = tag(
            shower(count=5, t0_ns=at(count)) | {"antenna": [*range(count)], "time_ns": [0] * count}
        )
        assert found["accept"]
        assert "antennas" in found["marks"]
    with pytest.raises(ValueError, match="shadow names 'zenit'"):
        tagger(cuts={"shadow": ["zenit"]})


@pytest.fixture
def packets(rng):
    """Each has a wrong hit first, and a hit without numbers last."""
    made = [shower(i, azimuth_deg=47 * i, t0_ns=at(9 * i), run=5) for i in range(7)]
    for packet in made:
        packet["time_ns"] = np.rint(packet["time_ns"]).astype(int).tolist()
        packet["time_ns"][0] += 1500
        packet |= {name: [*rng.random(11), None] for name in EXTRA}
    return made


def assert_summed(tags, packets):
    for tag, packet in zip(tags, packets, strict=True):
        assert tag["run"] == 5
        for name, statistic in EXTRA.items():
            assert tag[name] == pytest.approx(FUNCTIONS[statistic](packet[name][1:-1]))
        assert tag["reasons"] == ["weak"] * (tag["rho"] < 0.5)
    assert {len(tag["reasons"]) for tag in tags} == {0, 1}


def frame_of(packets):
    return pd.concat(pd.DataFrame(packet).astype(dict.fromkeys(EXTRA, float)) for packet in packets)


def test_extras_reach_the_tag_and_the_cuts_from_packets_and_tables(tagger, packets, tmp_path):
    assert_summed(list(map(tagger(**WEAK), packets)), packets)
    frame_of(packets).to_csv(path := tmp_path / "a.csv", index=False)
    for events in (frame_of(packets), path, wavetag.read_events(path)):
        tags = wavetag.select(events, WEAK, hexagonal_array())
        assert_summed(tags, packets)
    assert tags.rho.dtype == float
    assert wavetag.explain(tags, 3)["cuts"][-1]["value"] == tags.rho[3]


def test_an_extra_may_be_one_number_or_a_bin_and_never_costs_the_event(tagger):
    tag = tagger(extra={"rho": "max", "amplitude": "median"})
    assert tag(shower(RHO=0.25))["rho"] == 0.25
    assert tag(shower(rho=np.arange(12.0).tobytes()))["rho"] == 11
    assert tag(shower(amplitude=list(range(1, 13))))["amplitude"] == 6.5
    for wrong in ("text", [1, 2], [[1]] * 12, {"a": 1}, b"abc", None):
        found = tag(shower(rho=wrong))
        assert (found["status"], found["rho"]) == ("ok", None)


@pytest.mark.parametrize("name", ["correlation", "event", "Score", "marks", "file", "pi", "2x"])
def test_a_name_that_is_taken_is_refused(tmp_path, name):
    (path := tmp_path / "site.toml").write_text(f"[extra]\n{name} = 'mean'")
    assert f"extra.{name.lower()} " in run("check", "--config", path, status=2).stderr


def test_extras_and_the_run_follow_single_hits_into_their_event(packets):
    pipeline = HitPipeline(Config.model_validate(WEAK | {"hits": {"tolerance_ns": 2000}}))
    for antenna in range(12):
        hits = {name: [p[name][antenna] for p in packets[::-1]] for name in EXTRA}
        hits["time_ns"] = [p["t0_ns"] + p["time_ns"][antenna] for p in packets[::-1]]
        pipeline.process(msgpack.packb({"antenna": antenna, "run": 5, **hits}), b"", 1)
    assert_summed([msgpack.unpackb(tag) for _, tag in pipeline.flush()], packets)


@pytest.mark.slow
def test_a_season_carries_them_all_and_keeps_them_without_its_files(packets, tmp_path, client):
    with recording.create(path := tmp_path / "a.rec") as stream:
        for packet in (*packets, shower(8, count=3, t0_ns=at(99), keep=True)):
            recording.append(stream, recording.Received(0, [msgpack.packb(packet)]))
    tried = {"extra": EXTRA, "cuts": WEAK["cuts"] | {"shadow": ["zenith"], "min_zenith_deg": 80}}
    done = wavetag.process(path, tmp_path / "out", tried, client=client)
    assert done.marks["zenith"][0] >= 7
    path.unlink()
    (tmp_path / "raw").mkdir()
    frame_of([packets[0] | {"t0_ns": at(999)}]).to_csv(tmp_path / "raw/b.csv", index=False)
    wavetag.process(tmp_path / "raw", tmp_path / "out", layout=hexagonal_array(), client=client)
    tags = wavetag.read_tags(tmp_path / "out")
    assert_summed(tags[:7], packets)
    assert tags[0].marks == ["zenith"]
    assert "forced" in tags[7].flags
    assert len(pd.read_parquet(tmp_path / "out").rho.dropna()) == 7
    assert "extra.rho median -> None" in run("settings", tmp_path / "out").stdout


def test_grands_cut_on_the_template_in_a_dat_file(tmp_path, rng):
    layout, records = hexagonal_array(), []
    for event, correlation in enumerate((0.5, 0.9)):
        times_ns = plane_times(layout.position_m[:7], 70, 90 * event).astype(int) + at(event)
        for unit, time_ns in enumerate(times_ns.tolist()):
            traces = dat_files.pulse_traces(rng)
            records.append(bytearray(dat_files.record(unit, event, time_ns, traces, 2026)))
            struct.pack_into(
                "<H", records[-1], 32 + 30, round(65535 * correlation) if unit else 65534
            )
    (path := tmp_path / "a.dat").write_bytes(dat_files.HEADER + b"".join(records))
    text = (ROOT / "docs/concepts/cuts.md").read_text().partition("```toml\n[extra]")[2]
    (settings := tmp_path / "site.toml").write_text("[extra]" + text.partition("```")[0])
    tags = wavetag.select(path, settings, layout)
    assert tags.template_correlation == pytest.approx([0.5, 0.9], abs=1e-4)
    assert tags.reasons.tolist() == [["template"], []]


def test_a_tag_with_thousands_of_dropped_hits_leaves_the_service_whole(bench, rng):
    service = bench.service()
    position_m = rng.uniform(-1e4, 1e4, (20_000, 3)).round() * [1, 1, 0.01]
    time_ns = plane_times(position_m, 60, 10) + (np.arange(20_000) >= 11_000) * rng.uniform(
        1e3, 9e4, 20_000
    )
    huge = packet_of(
        1, position_m.astype(int), time_ns.astype(int), antenna=list(range(2**40, 2**40 + 20_000))
    )
    tags = service.tag_all([huge, huge, huge, shower(2)])
    assert [len(tag["dropped"]) > 8000 for tag in tags] == [True, True, True, False]
