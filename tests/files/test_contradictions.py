"""Where two statements about the input disagree, neither wins in silence."""

import json
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import EarthLocation
from astropy.time import Time
from astropy.utils import iers

import wavetag
from cases import HITS, PACKET, SECOND, assert_clean, geocentric_m, layout, plain, table
from rig import ROOT, run, until

SITE = {"latitude_deg": -33.6, "longitude_deg": -101.8}
_PLACES = EarthLocation.from_geocentric(*geocentric_m(*SITE.values()).T, unit="m")
DEGREES = pd.DataFrame(
    {"id": range(1, 9), "lat": _PLACES.lat.deg, "lon": _PLACES.lon.deg, "alt": _PLACES.height.value}
)
UNSIGNED = DEGREES.abs()


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text if isinstance(text, str) else text.to_csv(index=False))
        return tmp_path / name

    return save


def test_a_site_far_from_the_antennas_is_refused_by_every_way_in(saved):
    events, places = saved("e.csv", plain()), saved("l.csv", DEGREES)
    wrong = {"site": SITE | {"longitude_deg": 101.8}}
    both = r"longitude -101\.\d+°, but \[site\] is at latitude -33.6°, longitude 101.8°"
    ways = (events, places), (events, wavetag.read_layout(places))
    for arguments in (*ways, (wavetag.read_events(events, places), None)):
        with pytest.raises(ValueError, match=both):
            wavetag.select(arguments[0], wrong, arguments[1])
    for command in ("check", "serve"):
        done = run(
            command, "--config", ROOT / "config/grandproto300.toml", "--layout", places, status=2
        )
        assert "km away" in done.stderr
    with pytest.warns(wavetag.InputWarning, match="54 km from the nearest antenna"):
        wavetag.select(events, {"site": SITE | {"latitude_deg": -33.1}}, places)
    assert_clean(wavetag.select(events, {"site": SITE}, places))


@pytest.mark.parametrize(
    "places",
    [
        UNSIGNED.assign(lat_dir="S", lon_dir="W"),
        UNSIGNED.assign(**{"N/S": "south", "E/W": "West"}),
        DEGREES.assign(lat_ref="S", lon_ref="W"),
        DEGREES.assign(lat=UNSIGNED.lat.astype(str) + "S", lon=UNSIGNED.lon.astype(str) + "° W"),
    ],
    ids=["columns", "words", "with signs", "beside the number"],
)
def test_hemispheres_give_the_signs(saved, places):
    for given in (places, saved("l.csv", places)):
        tags = wavetag.select(saved("e.csv", plain()), layout=given)
        assert_clean(tags, 0.01)
        assert tags.layout.origin[:2] == pytest.approx(tuple(SITE.values()), abs=0.01)


def test_a_sign_that_contradicts_its_hemisphere_is_refused():
    with pytest.raises(ValueError, match="is negative, but said to be east"):
        wavetag.read_layout(DEGREES.assign(lon_dir="E"))


with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
    _START = Time(SECOND, format="unix")
    GPS_S, TAI_S = round(_START.gps) - SECOND, round(_START.unix_tai) - SECOND


def dated(ahead_s, zone):
    return lambda e, a, s, t: f"{e},{a},{np.datetime64((s + ahead_s) * 10**9 + t, 'ns')}{zone}"


def counted(ahead_s):
    return lambda e, a, s, t: f"{e},{a},{(s + ahead_s) * 10**9 + t}"


@pytest.mark.parametrize(
    ("header", "row", "clock", "warning"),
    [
        ("gps_seconds,gps_nanoseconds", lambda e, a, s, t: f"{e},{a},{s + GPS_S},{t}", None, None),
        ("time_ns (GPS)", counted(GPS_S), "unix", "The file is believed"),
        ("tai_ns", counted(TAI_S), None, None),
        ("time_ns", counted(TAI_S), "tai", None),
        ("time_ns", counted(GPS_S), "gps", None),
        ("unix_time_ns", counted(0), "tai", "The file is believed"),
        ("time", dated(0, "Z"), "gps", "The file is believed"),
        ("gps_time", dated(0, "Z"), None, None),
        ("gps_time", dated(18, ""), None, None),
        ("time_tai", dated(TAI_S, ""), None, None),
        ("gps_time_ns", counted(0), None, "would be in the future"),
    ],
)
def test_each_time_scale_gives_the_same_sky(saved, header, row, clock, warning):
    places, site = saved("l.csv", layout()), SITE | ({"clock": clock} if clock else {})
    unix = saved("unix.csv", table("event,antenna,time_ns", counted(0)))
    expected = wavetag.select(unix, {"site": SITE}, places)
    with warnings.catch_warnings(record=True, action="always") as said:
        events = saved("e.csv", table(f"event,antenna,{header}", row))
        tags = wavetag.select(events, {"site": site}, places)
    assert [warning in str(w.message) for w in said] == [True] * bool(warning)
    np.testing.assert_allclose(tags.ra_deg, expected.ra_deg, atol=1e-4)  # 1 s is 0.004°


def test_a_frames_dates_are_utc_and_unix_time_is_no_gps_time(saved):
    places, gps = saved("l.csv", layout()), {"site": SITE | {"clock": "gps"}}
    hits = pd.DataFrame([(e, a, s * 10**9 + t) for e, a, s, t in HITS])
    hits.columns = "event", "antenna", "time_ns"
    expected = wavetag.select(hits, {"site": SITE}, places).ra_deg
    with pytest.warns(wavetag.InputWarning, match="The file is believed"):
        tags = wavetag.select(hits.astype({"time_ns": "datetime64[ns]"}), gps, places)
    np.testing.assert_allclose(tags.ra_deg, expected)
    with pytest.warns(wavetag.InputWarning, match="would be in the future"):
        wavetag.select(hits, gps, places)


def test_the_service_says_when_live_events_are_on_another_clock(bench, saved):
    config = "[site]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in SITE.items())
    wrong, right = (
        bench.service("--layout", saved("l.csv", layout()), config=config + more)
        for more in ("", 'clock = "gps"')
    )

    def has_warned():
        for service in (right, wrong):
            service.tag_all([PACKET | {"t0_ns": time.time_ns() + GPS_S * 10**9}])
        return 'the events are timed in "gps"' in wrong.log

    until(has_warned, "the warning")
    assert "site.clock" not in right.log
