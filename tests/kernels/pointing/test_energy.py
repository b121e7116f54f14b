"""The energy and the polarisation."""

import re

import numpy as np
import pandas
import pytest

import wavetag
from public_data import data_file, files
from reference import propagation
from rig import run, shower

FIELD_UT = [26.86, 0.0, -49.68]  # of the simulations
SITE = {"magnetic_field_ut": FIELD_UT}
SETTINGS = {"site": SITE, "energy": {"amplitude_unit": "µV/m"}}
ROOT = "grand-root/sim_Xiaodushan_20221026_000000_RUN1_CD_ZHAireS_0000/{}_1618-13790_L1_0000.root"
ARMS = ["amplitude_north", "amplitude_west", "amplitude_up"]


@pytest.fixture(scope="module")
def dc2():
    table, _, layout = files("dc2-showers")
    events = wavetag.read_events(table, layout)
    hits = events.to_pandas().assign(event=np.repeat(np.arange(165), np.diff(events.offsets)))
    return hits, np.loadtxt(data_file("dc2-showers/input_simus.txt"))


def judged(tags, true_eev):
    """The share with an energy, the resolution, the bias, and what one and two errors cover."""
    has = np.isfinite(tags.energy_eev)
    low, middle, high = np.quantile((tags.energy_eev / true_eev)[has], [0.16, 0.5, 0.84])
    pulls = (np.abs(tags.energy_eev - true_eev) / tags.sigma_energy_eev)[has]
    return has.mean(), (high - low) / 2, middle - 1, np.mean(pulls < 1), np.mean(pulls < 2)


def test_the_simulated_showers_get_their_energies(dc2):
    hits, truth = dc2
    share, resolution, bias, once, twice = judged(wavetag.select(hits, SETTINGS), truth[:, 4])
    assert (share > 0.93, resolution < 0.09, abs(bias) < 0.02) == (True, True, True)
    assert (0.65 < once < 0.88, twice > 0.93) == (True, True)


@pytest.mark.parametrize("fault", ["noisy", "shuffled", "flat", "no field"])
def test_with_worse_amplitudes_the_error_still_covers(dc2, rng, fault):
    hits, truth = dc2
    each, noise = hits.groupby("event").amplitude, np.exp(rng.normal(0, 0.3, len(hits)))
    amplitude = {
        "noisy": hits.amplitude * noise,
        "shuffled": each.transform(rng.permutation),
        "flat": each.transform("median") * noise**0.1,
    }.get(fault, hits.amplitude)
    settings = SETTINGS | {"site": {} if fault == "no field" else SITE}
    tags = wavetag.select(hits.assign(amplitude=amplitude), settings)
    assert judged(tags, truth[:, 4])[4] > 0.9
    assert np.nanmedian(tags.sigma_energy_eev / tags.energy_eev) > (
        0.14 if fault == "noisy" else 0.3
    )


def test_far_outside_the_calibration_the_error_is_wide(dc2):
    tags = wavetag.select(dc2[0].assign(amplitude=dc2[0].amplitude * 300), SETTINGS)
    assert not (tags.sigma_energy_eev < 0.4 * tags.energy_eev).any()


def test_the_unit_decides_and_the_service_agrees(dc2, tagger):
    hits = dc2[0].query("event < 12")
    usual = wavetag.select(hits, SETTINGS).energy_eev
    in_mv = SETTINGS | {"energy": {"amplitude_unit": "mV/m"}}
    milli = wavetag.select(hits.assign(amplitude=hits.amplitude / 1000), in_mv)
    assert milli.energy_eev == pytest.approx(usual, rel=1e-4, nan_ok=True)
    for energy in ({}, {"amplitude_unit": "ADC"}):
        assert np.isnan(wavetag.select(hits, {"site": SITE, "energy": energy}).energy_eev).all()
    online = [
        tag.get("energy_eev", np.nan) for tag in map(tagger(**SETTINGS), wavetag.read_events(hits))
    ]
    assert online == pytest.approx(usual, nan_ok=True)


def test_a_turned_layout_gives_the_same_energies(dc2):
    """Its x points west, so that its y points south."""
    hits = dc2[0].query("event < 30")
    turned = hits.assign(north_m=hits.west_m, west_m=-hits.north_m)
    found = wavetag.select(turned, SETTINGS | {"site": SITE | {"x_azimuth_deg": 90}})
    assert found.energy_eev == pytest.approx(
        wavetag.select(hits, SETTINGS).energy_eev, rel=1e-3, nan_ok=True
    )


def test_adc_counts_get_no_energy_from_settings_for_fields():
    with pytest.warns(wavetag.InputWarning, match="amplitudes are in ADC"):
        tags = wavetag.select(data_file(ROOT.format("adc")), SETTINGS)
    assert tags.accept[0]
    assert np.isnan(tags.energy_eev).all()


def test_a_field_in_gauss_is_refused():
    with pytest.raises(ValueError, match="microtesla"):
        wavetag.select({}, {"site": {"magnetic_field_ut": [0.27, 0, -0.5]}})


def test_calibrate_learns_any_unit_and_holds_on_other_showers(dc2, tmp_path):
    hits, truth = dc2
    hits = hits.assign(amplitude=hits.amplitude * 0.037)
    hits[hits.event % 2 == 0].to_csv(tmp_path / "hits.csv", index=False)
    known = {"event": range(165), "zenith": truth[:, 1], "azimuth": truth[:, 2]}
    pandas.DataFrame(known | {"energy_eev": truth[:, 4]}).to_csv(tmp_path / "true.csv", index=False)
    (tmp_path / "site.toml").write_text(f"[site]\nmagnetic_field_ut = {FIELD_UT}\n")
    flags = ["--truth", "true.csv", "--config", "site.toml", "--out", "new.toml"]
    said = run("calibrate", "hits.csv", *flags, cwd=tmp_path).stdout
    assert float(re.search(r"resolution ([\d.]+)%", said)[1]) < 11
    tags = wavetag.select(hits[hits.event % 2 == 1], tmp_path / "new.toml")
    share, resolution, bias, once, _ = judged(tags, truth[1::2, 4])
    assert (share > 0.9, resolution < 0.11, abs(bias) < 0.04, once > 0.55) == (True,) * 4


@pytest.mark.parametrize(("kind", "published"), [("adc", 0.15), ("efield", 0.01)])
def test_the_polarisation_of_a_simulated_shower(kind, published):
    tags = wavetag.select(data_file(ROOT.format(kind)), {"site": SITE})
    assert tags.polarisation[0] == pytest.approx(published, abs=0.006)


@pytest.mark.parametrize("count", [7, 12])
def test_packets_and_tables_with_three_arms_give_the_median(tagger, rng, count):
    arms, packet = rng.uniform(0, 100, (count, 3)), shower(count=count)
    wanted = np.median(np.abs(arms @ FIELD_UT) / np.linalg.norm(arms, axis=1)) / np.linalg.norm(
        FIELD_UT
    )
    tag = tagger(site=SITE)(packet | {"arm_amplitudes": arms.tolist()})
    assert tag["polarisation"] == pytest.approx(wanted)
    assert tag["max_amplitude"] == pytest.approx(np.linalg.norm(arms, axis=1).max())
    table, layout = pandas.DataFrame(packet), tagger().layout
    for names, frame in (
        (ARMS, None),
        (["amp_x", "amp_y", "amp_z"], None),
        (["amp_y", "amp_x", "amp_z"], "enu"),
    ):
        events = wavetag.read_events(
            table.assign(**dict(zip(names, arms.T, strict=True))), layout, frame=frame
        )
        assert wavetag.select(events, {"site": SITE}).polarisation[0] == pytest.approx(wanted)


def test_grands_cut_keeps_a_shower_and_bad_arms_cost_no_event(tagger):
    cut = {"custom": [{"name": "unpolarised", "reject": "polarisation > 0.23"}]}
    tag, packet = tagger(site=SITE, cuts=cut), shower(zenith_deg=80.0, azimuth_deg=0.0)
    field = np.abs(np.cross(propagation(80.0, 0.0), FIELD_UT)).tolist()
    assert tag(packet | {"arm_amplitudes": [field] * 12})["accept"]
    assert tag(packet | {"arm_amplitudes": [[0, 0, 9]] * 12})["reasons"] == ["unpolarised"]
    for bad in (None, "x", [[1, 2, 3]], [[1, 2]] * 12, [[0, 0, 0]] * 12, [["a", 1, 2]] * 12):
        found = tag(packet | {"arm_amplitudes": bad})
        assert (found["accept"], "polarisation" in found) == (True, False)
    assert "polarisation" not in tagger()(packet | {"arm_amplitudes": [field] * 12})
