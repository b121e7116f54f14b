import re

import numpy as np
import pytest

import public_data
from flights import SITE, Trial
from reference import array
from rig import ROOT, at, run
from wavetag import read_layout, read_tags, select

pytestmark = pytest.mark.slow


def trial(seed, size=1.0, hours=1.0):
    position_m = array(np.random.default_rng(seed), 40, size_m=2500.0)
    return Trial(seed, position_m, hours, size, pulses=100)


def test_flights_fix_clocks_that_drift_and_step(tmp_path):
    made = trial(11)
    options = "--flights", tmp_path / "flights.csv", "--plot", tmp_path / "clocks.png"
    said = run(*made.save(tmp_path), *options).stdout
    before_deg, after_deg = (made.error_deg(tmp_path / f) for f in ("layout.csv", "aligned.csv"))
    assert after_deg < 0.12 * before_deg
    stated_deg = float(re.search(r"leave an error of ([\d.]+)°", said)[1])
    assert 0.5 < stated_deg / after_deg < 2.0
    events, flights = re.search(r"Matched ([\d,]+) events to (\d+) of \2 flights", said).groups()
    assert int(flights) == made.flights.icao24.nunique()
    assert int(events.replace(",", "")) == pytest.approx(100 * int(flights), rel=0.05)
    assert (tmp_path / "clocks.png").read_bytes().startswith(b"\x89PNG")

    # A day later, nothing is known of what the clocks have done.
    layout = read_layout(tmp_path / "aligned.csv")
    then, later = (layout.at(int(made.hits.t0_ns.mean()) + s * 10**9) for s in (0, 86_400))
    assert np.median(later.offset_error_ns / then.offset_error_ns) > 5


def test_good_clocks_come_to_no_harm(tmp_path):
    made = trial(12, size=0.0)
    done = run(*made.save(tmp_path), "--flights", tmp_path / "flights.csv")
    assert "warning" not in done.stderr
    assert read_layout(tmp_path / "aligned.csv").periods is None
    assert made.error_deg(tmp_path / "aligned.csv") < 0.02


@pytest.mark.parametrize(
    ("later_s", "site", "words"),
    [
        (8 * 3600, SITE, "28,800 s later. Check the date, the time zone"),
        (40 * 86_400, SITE, "but the flights from 2027-02-24"),
        (0, SITE.replace("= 93", "= -93"), "west and south are negative"),
        (0, SITE + "x_azimuth_deg = 90", "x_azimuth_deg of about 0"),
    ],
    ids=["zone", "date", "site", "rotation"],
)
def test_it_says_why_no_flight_matched(tmp_path, later_s, site, words):
    made = trial(13, hours=0.25)
    made.flights["time"] += later_s
    command = made.save(tmp_path)
    (tmp_path / "site.toml").write_text(site)
    assert words in run(*command, "--flights", tmp_path / "flights.csv", status=2).stderr
    assert not (tmp_path / "aligned.csv").exists()


def test_barometric_heights_serve_and_a_small_turn_is_named(tmp_path):
    made = trial(14, size=0.0)
    made.flights = made.flights.drop(columns="geoaltitude")
    command = made.save(tmp_path)
    (tmp_path / "site.toml").write_text(SITE + "x_azimuth_deg = 0.4")
    said = run(*command, "--flights", tmp_path / "flights.csv").stdout
    assert float(re.search(r"adding (\S+)°", said)[1]) == pytest.approx(-0.4, abs=0.08)
    assert made.error_deg(tmp_path / "aligned.csv") < 0.04


def test_boards_that_changed_places_are_put_back(tmp_path):
    runs = [public_data.case(name) for name in ("run-1.csv", "run-2-swapped.csv")]
    out = tmp_path / "layout.csv"
    said = run("align", *runs, "--layout", public_data.case("grid.csv"), "--out", out).stdout
    assert re.findall("Boards? .* places?", said) == ["Boards 7 and 16 have changed places"]
    assert [select(each, layout=out).accept.sum() for each in runs] == [60, 60]


def test_the_guide_mends_a_season(tmp_path):
    text = (ROOT / "docs/guides/array.md").read_text().partition("### When the array")[2]
    first, align, again = (line.split() for line in re.findall("^wavetag (.*)", text, re.M)[:3])
    made = trial(15)
    is_late = made.hits.t0_ns > at(1800)
    made.hits.loc[is_late, "antenna"] = made.hits.antenna[is_late].replace({3: 8, 8: 3})
    made.save(tmp_path)
    (tmp_path / "runs").mkdir()
    (tmp_path / "events.parquet").rename(tmp_path / "runs/events.parquet")
    warning = re.search("warning: .*suspect.*", run(*first, cwd=tmp_path).stderr)[0]
    assert re.search(r"\b3\b.*\b8\b", warning)
    before = read_tags(tmp_path / "season")
    said = run(*align, cwd=tmp_path).stdout
    assert re.search(r"Boards 3 and 8 have changed places from 2027-01-15 08:(29:5|30:0)", said)
    assert "suspect" not in run(*again, cwd=tmp_path).stderr
    after = read_tags(tmp_path / "season")
    assert after.n_antennas.sum() > 0.995 * len(made.hits) > before.n_antennas.sum()
    assert made.error_deg(tmp_path / "aligned.csv") < 0.12 * made.error_deg(tmp_path / "layout.csv")
