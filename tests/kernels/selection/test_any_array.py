"""Small arrays at any altitude, and the error against the true axis, with no calibration."""

import numpy as np
import pytest

import hard_sky
import public_data
import wavetag
from reference import EPOCH_NS, angle_deg, propagation, sphere_times
from rig import at, packet_of, run, shower

# The radii that hold 68% and 95% of a round Gaussian, in units of its rms.
R68, R95 = np.sqrt(-np.log([0.32, 0.05]))
SMALL = [
    (12, 300, 2, 0),
    (24, 450, 1, 0),
    (16, 400, 2, 1400),
    (12, 450, 1, 2800),
    (24, 300, 2, 2900),
]


def steep_run(rng, count, across_m, sigma_ns, altitude_m, events=1500):
    antennas_m = hard_sky.small_array(rng, count, across_m, altitude_m)
    showers = [hard_sky.steep_shower(rng, antennas_m, sigma_ns) for _ in range(events)]
    table = {
        "event": np.repeat(np.arange(events), count),
        "antenna": np.tile(np.arange(count), events),
        "t0_ns": np.repeat(EPOCH_NS + 10**10 * np.arange(events), count),
        "time_ns": np.concatenate([time_ns for _, time_ns, _ in showers]),
    }
    layout = {"id": np.arange(count), **dict(zip("xyz", antennas_m.T, strict=True))}
    return table, layout, np.array([truth for _, _, truth in showers])


def coverage(tags, truth_deg, best=""):
    fitted = propagation(tags[f"{best}zenith_deg"], tags[f"{best}azimuth_deg"])
    pulls = angle_deg(fitted, propagation(*truth_deg.T)) / tags.error_deg
    print(f"68% region: {np.mean(pulls < R68):.1%}; 95%: {np.mean(pulls < R95):.1%}")
    return np.mean(pulls < R68), np.mean(pulls < R95)


@pytest.mark.parametrize("kind", SMALL, ids=str)
def test_a_small_array_keeps_its_steep_showers_and_knows_their_error(rng, kind):
    table, layout, truth_deg = steep_run(rng, *kind)
    tags = wavetag.select(table, {"fit": {"sigma_ns": kind[2]}}, layout)
    print(f"kept {tags.accept.mean():.2%}")
    assert tags.accept.mean() >= 0.995
    assert not any(tags.dropped)
    within_68, within_95 = coverage(tags, truth_deg)
    assert (0.55 <= within_68 <= 0.85, within_95 >= 0.9) == (True, True)


def test_amplitudes_do_not_make_that_error_too_small(rng):
    table, layout, truth_deg = steep_run(rng, *SMALL[3], events=500)
    table["amplitude"] = rng.lognormal(5, 0.3, len(table["event"]))
    tags = wavetag.select(table, {"fit": {"sigma_ns": 1}}, layout)
    assert coverage(tags[tags.accept], truth_deg[tags.accept], "axis_")[1] >= 0.9


def test_such_an_array_still_rejects_transmitters_on_the_ground(tagger, rng):
    antennas_m, tag = hard_sky.small_array(rng, 16, 400, 2800), tagger(fit={"sigma_ns": 1.5})
    places_m = rng.uniform([-600, -600, 2800], [600, 600, 2830], (1000, 3))
    times_ns = (rng.normal(sphere_times(antennas_m, place_m), 1.5) for place_m in places_m)
    assert sum(tag(packet_of(1, antennas_m, time_ns))["accept"] for time_ns in times_ns) <= 5


def test_stated_limits_keep_their_meaning_and_warn_of_the_loss(rng):
    table, layout, _ = steep_run(rng, *SMALL[3], events=300)
    config = {"fit": {"sigma_ns": 1}, "cuts": {"min_height_km": 2.5}}
    with pytest.warns(wavetag.InputWarning, match="will reject steep showers"):
        tags = wavetag.select(table, config, layout)
    assert not tags.accept[tags.height_km < 2.0].any()
    assert tags.accept[tags.height_km > 2.6].all()
    assert 0.2 < tags.accept.mean() < 0.8


@pytest.mark.parametrize("best", ["", "axis_"])
@pytest.mark.parametrize("calibrated", [False, True])
def test_the_error_covers_the_axes_of_zhaires_showers(best, calibrated):
    table, _, layout = public_data.files("dc2-showers")
    truth_deg = np.loadtxt(public_data.data_file("dc2-showers/input_simus.txt"))[:, 1:3]
    fit = (
        {"sigma_ns": 7.8, "floor_zenith_deg": 0.124, "floor_across_deg": 0.083}
        if calibrated
        else {}
    )
    config = {"axis": {"enabled": bool(best)}, "fit": fit}
    tags = wavetag.select(wavetag.read_events(table, layout), config)
    within_68, within_95 = coverage(tags, truth_deg, best)
    assert (0.6 <= within_68 <= 0.87, within_95 >= 0.9) == (True, True)


def test_the_sky_ellipse_has_that_error_and_the_papers_sigma_stays(tagger):
    tag = tagger(site={"latitude_deg": 41, "longitude_deg": 94})(shower(t0_ns=at(0)))
    assert np.hypot(tag["sky_major_deg"], tag["sky_minor_deg"]) == pytest.approx(tag["error_deg"])
    assert tag["error_deg"] > 1.05 * tag["sigma_psi_deg"]


def test_the_footprint_and_the_source_are_measured(tagger, rng):
    position_m = rng.uniform([4e3, -2e3, 1200], [7e3, 2e3, 1260], (15, 3))
    centre_m = position_m[1:].mean(axis=0)
    time_ns = sphere_times(position_m, centre_m - 40e3 * propagation(72, 130))
    time_ns[0] += 900
    tag = tagger()(packet_of(1, position_m, time_ns))
    along_m = (position_m[1:] - centre_m) @ propagation(tag["zenith_deg"], tag["azimuth_deg"])
    width_m = np.sqrt(position_m[1:].var(axis=0).sum() - along_m.var())
    assert [tag[f"centre_{axis}_m"] for axis in ("north", "west", "up")] == pytest.approx(centre_m)
    assert (tag["width_m"], tag["length_m"]) == pytest.approx((width_m, along_m.std()))
    assert (tag["distance_km"], tag["height_km"]) == pytest.approx((40, 12.36), rel=0.02)
    assert (tag["dropped"], tag["dropped_residual_ns"]) == ([0], [pytest.approx(900, abs=5)])
    assert (tag["n_places"], tag["software"].partition("+")[0]) == (14, wavetag.__version__)


@pytest.mark.slow
def test_validate_covers_the_zeniths_that_the_array_sees_and_shows_a_loss(tmp_path, rng):
    rows = np.column_stack([np.arange(16), hard_sky.small_array(rng, 16, 400, 2800)])
    np.savetxt(tmp_path / "layout.txt", rows, "%d %.2f %.2f %.2f")
    kept = []
    for cuts in ("", "min_height_km = 4"):
        (tmp_path / "site.toml").write_text(f"[fit]\nsigma_ns = 1.5\n[cuts]\n{cuts}")
        files = "--layout", tmp_path / "layout.txt", "--config", tmp_path / "site.toml"
        said = run("validate", *files, "--events", 300, "--out", tmp_path / "v.html").stdout
        kept.append(int(said.split("keeps ")[1].split()[0]))
        assert "0–20°" in (tmp_path / "v.html").read_text()
    assert kept[1] < 0.8 * kept[0]
