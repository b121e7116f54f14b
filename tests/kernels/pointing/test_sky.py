import csv
import io

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

import wavetag
from public_data import data_file
from reference import plane_times
from rig import at, packet_of, run, shower
from wavetag.wire.fields import SKY_KEYS

SITE = {"latitude_deg": 40.95540292, "longitude_deg": 93.97294689, "altitude_m": 1231.076}
pytestmark = pytest.mark.filterwarnings("ignore")  # Astropy's, of dates beyond its tables


def by_astropy(site, when, zenith_deg, azimuth_deg):
    place = EarthLocation(lon=site["longitude_deg"], lat=site["latitude_deg"], height=1000)
    east_of_north = -(np.asarray(azimuth_deg) + site.get("x_azimuth_deg", 0))
    seen = AltAz(
        alt=(90 - np.asarray(zenith_deg)) * units.deg,
        az=east_of_north * units.deg,
        obstime=when,
        location=place,
    )
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
    ):
        return SkyCoord(seen).icrs


def star(tag):
    return SkyCoord(tag["ra_deg"], tag["dec_deg"], unit="deg")


@pytest.mark.parametrize("clock", ["unix", "gps"])
def test_any_site_and_date_agrees_with_astropy(tagger, rng, clock):
    for unix_s in (*rng.integers(700e6, 4e9, 12), 1483228799, 1483228801):  # and a leap second
        site = {"latitude_deg": rng.uniform(-90, 90), "longitude_deg": rng.uniform(-180, 180)}
        site |= {"x_azimuth_deg": rng.uniform(-180, 180), "clock": clock}
        when = Time(unix_s, format="unix")
        t0_ns = round(when.gps if clock == "gps" else unix_s) * 10**9
        tag = tagger(site=site)(shower(1, rng.uniform(1, 85), rng.uniform(0, 360), t0_ns=t0_ns))
        want = by_astropy(site, when, tag["zenith_deg"], tag["azimuth_deg"])
        assert star(tag).separation(want).deg < 0.005


def test_the_ellipse_is_that_of_the_errors_carried_to_the_sky(tagger, rng):
    for _ in range(5):
        position_m = rng.normal(0, [1500, 400, 20], (9, 3))
        time_ns = plane_times(position_m, rng.uniform(40, 80), rng.uniform(0, 360))
        tag = tagger(site=SITE)(packet_of(1, position_m, time_ns, t0_ns=at(0)))
        sigmas, rho = (
            np.array([tag["sigma_zenith_deg"], tag["sigma_azimuth_deg"]]),
            tag["correlation"],
        )
        steps = 0.01 * np.linalg.cholesky(np.outer(sigmas, sigmas) * [[1, rho], [rho, 1]]).T
        angles = np.add(np.vstack([[0, 0], steps]), [tag["zenith_deg"], tag["azimuth_deg"]])
        stars = by_astropy(SITE, Time(at(0) / 1e9, format="unix"), *angles.T)
        east, north = (100 * offset.deg for offset in stars[0].spherical_offsets_to(stars[1:]))
        values, vectors = np.linalg.eigh(np.array([north, east]) @ np.array([north, east]).T)
        values += (tag["error_deg"] ** 2 - tag["sigma_psi_deg"] ** 2) / 2  # the shared error
        assert [tag["sky_minor_deg"], tag["sky_major_deg"]] == pytest.approx(np.sqrt(values), 0.01)
        turn_deg = tag["sky_angle_deg"] - np.degrees(np.arctan2(vectors[1, 1], vectors[0, 1]))
        assert (turn_deg + 90) % 180 == pytest.approx(90, abs=0.5)


@pytest.mark.parametrize("t0_ns", [0, 200854920 * 10**9, 5 * 10**18, -(10**18)])
def test_an_implausible_date_gets_none(tagger, t0_ns):
    tag = tagger(site=SITE)(shower(t0_ns=t0_ns))
    assert (tag["accept"], set(SKY_KEYS) & set(tag)) == (True, set())
    assert "ra_deg" not in tagger()(shower(t0_ns=at(0)))


def test_the_coordinates_are_the_axiss_and_reach_the_table_and_the_csv(tmp_path):
    table, site = tmp_path / "t.csv", tmp_path / "site.toml"
    site.write_text("[site]\n" + "".join(f"{k} = {v}\n" for k, v in SITE.items()))
    run("simulate", "--table", table, "--count", 1, "--showers", 1)
    (row,) = csv.DictReader(
        io.StringIO(run("reconstruct", table, "--config", site, "--format", "csv").stdout)
    )
    tag = {
        key: float(row[key]) for key in ("ra_deg", "dec_deg", "axis_zenith_deg", "axis_azimuth_deg")
    }
    when = Time(int(row["first_hit_ns"]) / 1e9, format="unix")
    assert star(tag).separation(by_astropy(SITE, when, *list(tag.values())[2:])).deg < 0.005
    shown = run("reconstruct", table, "--config", site, "--plot", tmp_path / "event.svg").stdout
    assert f"ra, dec: {tag['ra_deg']:.3f} {tag['dec_deg']:+.3f}" in shown
    assert "fitted ring" in (tmp_path / "event.svg").read_text()


def test_the_surveys_grid_and_its_degrees_point_at_one_star(tagger):
    import pandas

    survey = pandas.read_csv(data_file("gp80-candidates/layout_true_north.csv"))
    degrees = wavetag.read_layout(survey[["du_id", "latitude_deg", "longitude_deg", "elevation_m"]])
    grid = wavetag.read_layout(data_file("gp80-candidates/layout_rtk.txt"), "enu")
    ids = np.intersect1d(degrees.ids, grid.ids)
    time_ns = plane_times(degrees.position_m[degrees.rows_of(ids)], 60, 100)
    packet = {"event": 1, "t0_ns": at(0), "antenna": ids.tolist(), "time_ns": time_ns.tolist()}
    site = wavetag.load_config("config/grandproto300.toml").site.model_dump()
    true, turned = tagger(degrees)(packet), tagger(grid, site=site)(packet)
    assert turned["azimuth_deg"] - true["azimuth_deg"] == pytest.approx(0.638, abs=0.05)
    assert star(true).separation(star(turned)).deg < 0.06
