"""Traces as they are really recorded."""

import re

import numpy as np
import pytest

import public_data
import wavetag
from real_noise import found_and_error, hits_in, noise_traces, packet
from rig import run

pytestmark = pytest.mark.filterwarnings("ignore::wavetag.InputWarning")
HEIGHTS = np.array([200.0, -120.0, 90.0])
PEAK = np.linalg.norm(HEIGHTS)


def tag_of(name, layout="layout.csv", **settings):
    config = wavetag.load_config(public_data.case("site-adc.toml")).model_dump() | settings
    return wavetag.select(public_data.case(f"{name}.dat"), config, public_data.case(layout))[0]


@pytest.mark.parametrize(
    "name",
    ["baseline", "carrier", "stuck-arm", "edge-spike", "pre-trigger", "rates", "channels-0-2"],
)
def test_each_case_gives_its_clean_twins_result(name):
    tag, twin = tag_of(name), tag_of("clean")
    assert (tag.accept, tag.n_antennas) == (True, 12)
    assert (tag.zenith_deg, tag.azimuth_deg) == pytest.approx((75.91, 69.96), abs=0.05)
    assert tag.energy_eev == pytest.approx(twin.energy_eev, rel=0.06)
    if name == "stuck-arm":
        assert tag.get("polarisation") is None
    else:
        assert tag.polarisation == pytest.approx(0.04, abs=0.02)


def test_a_clipped_shower_keeps_its_energy_and_says_so():
    tag, twin = (tag_of(name, "layout-clipped.csv") for name in ("clipped", "unclipped"))
    assert (tag["flags"], twin["flags"]) == (["clipped"], [])
    assert tag.energy_eev == pytest.approx(6 * twin.energy_eev, rel=0.05)
    assert (tag.zenith_deg, tag.azimuth_deg) == pytest.approx(
        (twin.zenith_deg, twin.azimuth_deg), abs=0.02
    )
    events = wavetag.read_events(
        public_data.case("clipped.dat"), public_data.case("layout-clipped.csv")
    )
    assert wavetag.select(events.to_pandas(), layout=events.layout)[0]["flags"] == ["clipped"]


def test_a_setting_turns_it_off_and_the_columns_reach_a_cut():
    assert tag_of("baseline", traces={"clean": False}).n_antennas == 0
    tag = tag_of("clean", extra={"snr": "max", "pulse_width_ns": "median"})
    assert tag.snr == pytest.approx(272 / (9 * np.sqrt(3)), rel=0.1)
    assert 10 < tag.pulse_width_ns < 30


def carriers(rng, lines, count, highest=300):
    cycles = rng.uniform(0.01, 0.49, (lines, 1, 1)) * np.arange(count) + rng.random((lines, 3, 1))
    return np.sum(rng.uniform(10, highest, (lines, 3, 1)) * np.cos(2 * np.pi * cycles), axis=0)


@pytest.mark.parametrize(
    ("lines", "count", "mhz"),
    [(0, 333, 250), (1, 512, 500), (3, 1024, 500), (12, 2048, 500), (6, 512, 500)],
)
def test_lines_and_offsets_leave_the_pulse_as_it_was(rng, lines, count, mhz):
    samples = rng.uniform(0.2, 0.8, 100) * count
    quiet = rng.normal(0, 9, (100, 3, count)) + [packet(count, s, HEIGHTS, mhz) for s in samples]
    dirt = np.array([carriers(rng, lines, count) + rng.uniform(-500, 500, (3, 1)) for _ in samples])
    hits, twins = hits_in(quiet + dirt, mhz), hits_in(quiet, mhz)
    is_crowded = lines > count / 100  # some lines then share a bin, and beat
    assert len(hits) >= 99
    assert (
        np.quantile(np.abs(hits.amplitude / twins.amplitude - 1).dropna(), 0.95)
        < 0.04 + 0.03 * is_crowded
    )
    assert hits.amplitude.mean() == pytest.approx(PEAK, rel=0.03)
    assert np.std(hits.after_ns - samples[hits.index] * 1000 / mhz) < 1.5
    assert len(hits_in(rng.normal(0, 9, (100, 3, count)) + dirt, mhz)) <= 2 * is_crowded


def test_the_peak_is_found_between_samples(rng):
    samples = rng.uniform(100, 101, 50)
    hits = hits_in(
        [rng.normal(0, 1, (3, 256)) + packet(256, s, 10 * HEIGHTS, 250) for s in samples], 250
    )
    assert np.abs(hits.after_ns - 4 * samples).max() < 0.3


@pytest.mark.parametrize("arm", range(3))
@pytest.mark.parametrize(("spare_noise", "dead_noise"), [(1.5, 0.0), (1.5, 1.5), (9.0, 0.0)])
def test_a_dead_arm_is_left_out(rng, arm, spare_noise, dead_noise):
    traces = rng.normal(0, [[spare_noise], [9], [9], [9]], (9, 4, 512)) + packet(
        512, 200, [0, *HEIGHTS]
    )
    traces[:, 1 + arm] = rng.normal(-300, dead_noise, (9, 512))
    hits = hits_in(traces)
    assert hits.amplitude.mean() == pytest.approx(np.linalg.norm(np.delete(HEIGHTS, arm)), rel=0.05)
    assert hits.filter(regex="amplitude_").isna().all().tolist() == [i == arm for i in range(3)]


@pytest.mark.parametrize("spare", range(4))
@pytest.mark.parametrize("spare_noise", [1.5, 9.0])
def test_the_arms_are_found_on_any_channels(rng, spare, spare_noise):
    arms = rng.normal(0, 9, (9, 3, 512)) + packet(512, 200, HEIGHTS)
    hits = hits_in(np.insert(arms, spare, rng.normal(0, spare_noise, (9, 512)), axis=1))
    assert hits.filter(regex="amplitude").equals(hits_in(arms).filter(regex="amplitude"))


@pytest.mark.parametrize("limit", [8191, 2047])
def test_a_clipped_pulse_keeps_its_time(rng, limit):
    samples, noise = rng.uniform(200, 300, 40), rng.normal(0, 9, (40, 3, 512))
    pulses = np.array([packet(512, s, limit / 50 * HEIGHTS, phase=s) for s in samples])
    hits = hits_in(np.clip(noise + pulses, -limit - 1, limit))
    assert (hits.clipped.all(), np.abs(hits.after_ns - 2 * samples).max() < 1.5) == (True, True)
    assert "clipped" not in hits_in(noise + pulses / 5)


def test_real_noise_gives_no_hit_and_hides_fewer_pulses(rng):
    assert hits_in(noise_traces()).empty
    (before, _), (after, error_ns) = (
        found_and_error(rng, 140, 3, clean) for clean in (False, True)
    )
    assert (after > before + 0.05, error_ns < 2.5) == (True, True)


@pytest.mark.slow
def test_a_season_is_cleaned_and_its_report_says_of_what(tmp_path, client):
    layout = "--layout", public_data.case("layout.csv")
    flags = "--out", tmp_path / "s", "--scheduler", client.scheduler.address
    said = run("process", public_data.case("carrier.dat"), *layout, *flags)
    assert len(re.findall("found a line at 132.8 MHz in unit 1, 2", said.stderr)) == 1
    assert wavetag.read_tags(tmp_path / "s").zenith_deg == pytest.approx([75.91], abs=0.05)
    run("candidates", tmp_path / "s", "--report", tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<td>a line at 132.8 MHz") == 12
    event = wavetag.read_tags(tmp_path / "s").event[0]
    run("explain", tmp_path / "s", "--event", event, "--traces", tmp_path / "traces.svg")
    assert (tmp_path / "traces.svg").read_text().count(", as recorded") == 12
