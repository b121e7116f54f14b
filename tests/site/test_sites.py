"""Maps, units and magnetic fields, as other sites have them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import wavetag
from public_data import files
from reference import EPOCH_NS, plane_times
from rig import run
from wavetag.site.layout import AXES, hexagonal_array
from wavetag.tables.utm import from_utm

PLACES_M = hexagonal_array().position_m[:19]
SITE = {"latitude_deg": 40.98, "longitude_deg": 93.95}
# Two antennas of one survey, as PROJ gives them in zone 46 north and in degrees.
GRID_M = [[581939.909, 4535262.029, 1251.12], [580939.927, 4535250.954, 1253.84]]
DEGREES = [[40.964403422, 93.973767083, 1251.12], [40.964403422, 93.961883541, 1253.84]]


def showers(count=1, pause_s=10.0, **columns):
    frames = []
    for event in range(count):
        time_ns = plane_times(PLACES_M, 76, 70 + 37 * event).round().astype(int)
        hits = {"event": event, "time_ns": EPOCH_NS + round(1e9 * pause_s * event) + time_ns}
        frames.append(pd.DataFrame(hits | dict(zip(AXES, PLACES_M.T, strict=True)) | columns))
    return pd.concat(frames)


def test_utm_is_read_as_its_degrees_are(tmp_path):
    assert np.allclose(from_utm(np.array(GRID_M), 93.0, 0.0), DEGREES, rtol=0, atol=2e-8)
    places = []
    for names, rows in (("utm_e utm_n altitude", GRID_M), ("latitude longitude height", DEGREES)):
        hits = pd.DataFrame(rows, columns=names.split()).assign(event=1, time_ns=[0, 100])
        places.append(wavetag.select(hits, {"site": SITE}).hits.to_pandas()[list(AXES)])
    assert np.allclose(*places, rtol=0, atol=0.005)


def test_a_grid_that_cannot_be_told_gets_a_warning(tmp_path):
    layout = pd.DataFrame(GRID_M, columns=["easting", "northing", "altitude"]).assign(id=[1, 2])
    layout.to_csv(path := tmp_path / "layout.csv", index=False)
    assert "a scale and a turn" in run("check", "--layout", path).stderr


def test_an_amplitudes_header_states_its_unit():
    config = {"site": SITE | {"magnetic_field_ut": [26.6, 0, -50.1]}}
    config["energy"] = {"amplitude_unit": "uV/m"}
    table, _, layout = files("dc2-showers")
    events = wavetag.read_events(table, layout)
    hits = events.to_pandas()[: events.offsets[1]]
    peaks = hits.pop("amplitude")
    (energy_eev,) = wavetag.select(hits.assign(amplitude=peaks), config).energy_eev
    assert energy_eev > 0
    for name, factor in (("amplitude_mV_m", 1e-3), ("peak amplitude (V/m)", 1e-6)):
        tags = wavetag.select(hits.assign(**{name: peaks * factor}), config)
        assert tags.energy_eev[0] == pytest.approx(energy_eev, rel=1e-4)
    with pytest.warns(wavetag.InputWarning, match="in ADC"):
        assert "energy_eev" not in wavetag.select(hits.assign(amplitude_adc=peaks), config)[0]


@pytest.mark.parametrize(("latitude_deg", "up_ut"), [(35.2, -14.0), (-35.2, 14.0)])
def test_a_pulse_across_the_field_has_no_polarisation_along_it(latitude_deg, up_ut):
    site = {"latitude_deg": latitude_deg, "longitude_deg": 0, "magnetic_field_ut": [19, 0, up_ut]}
    arms = {"amplitude_north": 140.0, "amplitude_west": 30.0, "amplitude_up": 190.0}
    assert wavetag.select(showers(**arms), {"site": site}).polarisation[0] < 1e-6
    site["magnetic_field_ut"][2] *= -1
    with pytest.warns(wavetag.InputWarning, match="wrong way at latitude"):
        wavetag.select(showers(**arms), {"site": site})


@pytest.mark.parametrize(
    ("reject", "said"),
    [("zenith_deg > 1", "has rejected all 30"), ("1 / (n_antennas - 19) < 0", "divided by zero")],
)
def test_a_custom_cut_that_is_likely_a_slip_gets_a_warning(reject, said):
    with pytest.warns(wavetag.InputWarning, match=f"the cut 'own' .*{said}"):
        wavetag.select(showers(30), {"cuts": {"custom": [{"name": "own", "reject": reject}]}})


def test_it_says_that_the_burst_cut_goes_with_the_veto(tmp_path):
    (path := tmp_path / "site.toml").write_text("[veto]\nenabled = false")
    assert "'burst' is off" in run("check", "--config", path).stderr


def test_a_frozen_clock_gets_a_warning():
    with pytest.warns(wavetag.InputWarning, match="clock stood still for 249 events"):
        wavetag.select(showers(250, pause_s=0))


@pytest.mark.parametrize("error_s", [3600, -86_400, 365 * 86_400])
def test_an_odd_date_is_flagged_and_changes_no_other_tag(error_s):
    hits = showers(30, pause_s=1)
    hits.loc[hits.event == 12, "time_ns"] += error_s * 10**9
    with pytest.warns(wavetag.InputWarning, match="1 event has a date far"):
        tags = wavetag.select(hits)
    assert [tag["event"] for tag in tags if "odd_date" in tag["flags"]] == [12]
    with warnings.catch_warnings(action="error"):
        without = wavetag.select(hits[hits.event != 12])
    assert tags[tags.event != 12].score.tolist() == without.score.tolist()


def test_rank_says_when_it_lacks_the_rejected_tags():
    hits = showers(9)
    tags = wavetag.select(hits[(hits.event != 4) | (hits.index < 3)])
    with pytest.warns(wavetag.InputWarning, match="needs the rejected ones too"):
        wavetag.rank(tags[tags.accept])


def test_a_flat_frame_goes_to_fits(tmp_path):
    hits = showers(3)
    tags = wavetag.select(hits[(hits.event != 1) | (hits.index < 2)])
    Table.from_pandas(tags.to_pandas(flat=True)).write(tmp_path / "tags.fits")
    read = Table.read(tmp_path / "tags.fits", mask_invalid=False)
    assert read["first_hit_ns"].tolist() == tags.first_hit_ns.tolist()
    assert read["reasons"][1].split(",") == tags[1]["reasons"]
