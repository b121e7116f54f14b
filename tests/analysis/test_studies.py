import itertools
import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import public_data
from reference import angle_deg, apart_deg, array, plane_times, propagation
from rig import ROOT, run
from wavetag import load_config, read_events, reconstruct
from wavetag.analysis.calibration.errors import calibrate
from wavetag.analysis.samples import Sample
from wavetag.analysis.validation.minimiser import minimise_pairs
from wavetag.errors import InputError, RunError
from wavetag.extras import require_extra
from wavetag.files import recording
from wavetag.site.settings import Config
from wavetag.wire.format import pack

pytestmark = pytest.mark.slow


def tilted_showers(rng, count):
    """Plane waves with 6 ns of noise, tilted by 0.15° in zenith and 0.05° across."""
    truth = np.column_stack([rng.uniform(30, 65, count), rng.uniform(0, 360, count)])
    events = []
    for zenith, azimuth in truth:
        position_m = array(rng, rng.integers(6, 30), size_m=rng.choice([300, 5000]))
        tilt = rng.normal(0, [0.15, 0.05 / np.sin(np.radians(zenith))])
        time_ns = plane_times(position_m, zenith + tilt[0], azimuth + tilt[1])
        events.append((position_m, rng.normal(time_ns, 6), np.full(len(time_ns), np.nan)))
    return Sample.of("tilted", events, truth)


def test_calibration_recovers_known_errors_and_refuses_a_small_sample(rng):
    result = calibrate(tilted_showers(rng, 500), Config(), 1, print)
    assert list(result.values.values()) == pytest.approx([6, 0.15, 0.05], rel=0.15)
    assert result.groups[0].after[:2] == pytest.approx([0.68, 0.95], abs=0.04)
    with pytest.raises(InputError, match="too few"):
        calibrate(tilted_showers(rng, 20), Config(), 1, print)


def test_calibration_on_the_data_challenge(tmp_path):
    files, truth = (
        public_data.files("dc2-showers"),
        public_data.data_file("dc2-showers/input_simus.txt"),
    )
    (tmp_path / "base.toml").write_text("[cuts]\nmin_antennas = 6")
    out = tmp_path / "out.toml"
    report = run(
        "calibrate", *files, "--truth", truth, "--out", out, "--config", tmp_path / "base.toml"
    ).stdout
    rows = {
        line.split()[0]: list(map(int, re.findall(r"(\d+)%", line)))
        for line in report.partition("The plane fit, then")[0].splitlines()
        if "%" in line
    }
    assert rows["all"][0] == 40  # as the notes on the method give it
    assert (62 <= rows["all"][1] <= 75, 91 <= rows["all"][3] <= 98, rows["60+"][1] >= 55) == (
        True,
    ) * 3
    shipped, ours = load_config(ROOT / "config/grandproto300.toml").fit, load_config(out).fit
    for name in ("sigma_ns", "floor_zenith_deg", "floor_across_deg"):
        assert getattr(ours, name) == pytest.approx(getattr(shipped, name), rel=0.01)
    assert load_config(out).cuts.min_antennas == 6
    tags = map(
        json.loads,
        run("reconstruct", *files, "--config", out, "--format", "jsonl").stdout.splitlines(),
    )
    assert (
        np.mean(
            [apart_deg(t, *true) for t, true in zip(tags, np.loadtxt(truth)[:, 1:3], strict=True)]
        )
        <= 0.2
    )
    assert (
        "--frame"
        in run(
            "calibrate", *files, "--truth", truth, "--out", out, "--frame", "enu", status=2
        ).stderr
    )


def test_the_pairwise_minimiser_finds_the_same_direction(rng):
    for zenith, azimuth in itertools.product((20, 60, 80), (5, 150, 280)):
        position_m, sigma_ns = array(rng, 15), rng.uniform(3, 30, 15)
        time_ns = rng.normal(plane_times(position_m, zenith, azimuth), sigma_ns)
        found = propagation(*minimise_pairs(position_m, time_ns, sigma_ns, 1.00014))
        assert angle_deg(found, reconstruct(position_m, time_ns, sigma_ns).k) < 1e-3


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.text = [], path.read_text()
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))


def test_the_report_on_the_built_in_simulation_is_labelled_and_self_contained(tmp_path):
    summary = run("validate", cwd=tmp_path).stdout
    page = Page(tmp_path / "validation.html")
    links = [a.get("src") or a.get("href") for _, a in page.elements if {"src", "href"} & set(a)]
    assert [link[:14] for link in links] == ["data:image/png"] * 7
    assert "Built-in simulation, not detector data" in page.text
    held = re.search(r"plane waves.* hold ([\d.]+)%, ([\d.]+)%", summary).groups()
    assert list(map(float, held)) == pytest.approx([68, 95], abs=3.5)


def test_the_report_on_a_table_keeps_its_name_as_text(tmp_path):
    table, truth = tmp_path / "<script>.csv", tmp_path / "truth.csv"
    run("simulate", "--table", table, "--truth", truth, "--count", 60, "--showers", 1)
    run("validate", table, "--truth", truth, "--out", tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "60 showers from &lt;script&gt;.csv" in page.text
    assert "script" not in [tag for tag, _ in page.elements]


def test_a_missing_extra_names_the_install_command():
    with pytest.raises(RunError, match=r'pip install "\.\[analysis\]"'):
        require_extra("validate", "numpy", "a_module_that_is_absent")


def test_the_report_shows_what_dirt_costs_with_a_limit_on_dropped_hits(tmp_path):
    (config := tmp_path / "site.toml").write_text("[outliers]\nmax_dropped = 3")
    flags = "--events", 200, "--random-hz", 700, "--second-pulses", 0.01
    summary = run("validate", "--config", config, *flags, cwd=tmp_path).stdout
    kept = {int(hz): float(share) for share, hz in re.findall(r"([\d.]+)% at (\d+) Hz", summary)}
    assert list(kept) == [0, 100, 400, 700, 1000, 3000]
    assert kept[0] > 95 > kept[400] > kept[700] > kept[3000]
    accepted = float(re.search(r"keeps \d+ of 200 showers \(([\d.]+)%", summary)[1])
    assert accepted == pytest.approx(kept[700], abs=2)
    assert "random hits at 700 Hz" in Page(tmp_path / "validation.html").text


def test_the_report_says_why_showers_are_lost(tmp_path):
    (config := tmp_path / "site.toml").write_text("[cuts]\nmin_zenith_deg = 80")
    summary = run("validate", "--config", config, "--events", 400, cwd=tmp_path).stdout
    kept, lost = map(int, re.search(r"keeps (\d+) of 400 .* zenith (\d+)", summary).groups())
    rows = re.findall(
        r"(\d+)–\d+°<td>(\d+)<td>([\d.]+)%", (tmp_path / "validation.html").read_text()
    )
    steep = sum(int(size) for low, size, _ in rows if int(low) < 80)
    assert (kept, lost) == (pytest.approx(400 - steep, abs=8), pytest.approx(steep, abs=8))
    assert {share for low, _, share in rows if int(low) < 75} == {"0.0"}


@pytest.mark.parametrize("kind", ["table", "events", "hits"])
def test_showers_are_injected_into_a_recorded_background(tmp_path, kind):
    background = ROOT / f"tests/released/5c8ff48/{kind}.rec"
    if kind != "hits":
        run("simulate", "--table", background := tmp_path / "table", "--count", 3000, "--rate", 100)
    if kind == "events":
        packets = list(read_events(background))
        with recording.create(background := tmp_path / "events.rec") as stream:
            for packet in packets:
                recording.append(stream, recording.Received(packet["t0_ns"], [pack(packet)]))

    def kept(settings):
        (config := tmp_path / "site.toml").write_text(settings)
        summary = run(
            "validate",
            "--config",
            config,
            "--events",
            200,
            "--background",
            background,
            cwd=tmp_path,
        )
        return float(re.search(r"selection among .*\(([\d.]+)%", summary.stdout)[1])

    assert kept("") >= 90
    if kind == "table":  # the wide cone hides what the sources do not
        assert kept("[veto]\nradius_deg = 20\nmax_chance = 1") < 70
