"""`exposure`, against counting what a known flux left in a season."""

import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import other_showers as other
import wavetag
from public_data import data_file
from reference import EPOCH_NS, sphere_times
from rig import ROOT, run, worker_here
from wavetag.analysis.exposure import flux, probing, throwing
from wavetag.events.blocks import Block, HitRows, Times
from wavetag.readers.source import Source
from wavetag.simulation.showers import ShowerModel
from wavetag.site.settings import Config

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("exposure")]
WITH_THRESHOLD = other.SETTINGS | {"array": {"threshold_uv_m": other.THRESHOLD}}
THROWN = 30_000


def season_of(folder, hits, settings, **more):
    hits.to_parquet(table := folder / "hits.parquet")
    with worker_here() as client:
        wavetag.process(table, folder / "season", settings, other.LAYOUT, client=client, **more)
    table.unlink()
    return folder / "season"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The season, and its showers with whether each was accepted."""
    showers = other.thrown(rng := np.random.default_rng(11), THROWN)
    hits = other.as_recorded(rng, lit := other.hits_of(rng, showers))
    showers["would_trigger"] = np.bincount(lit.event, minlength=THROWN) >= 5
    with pytest.warns(wavetag.InputWarning, match="down antennas"):
        season = season_of(tmp_path_factory.mktemp("other"), hits, other.SETTINGS)
    tags = wavetag.read_tags(season)
    return season, showers.assign(accept=showers.index.isin(tags.event[tags.accept]))


def test_the_exposure_to_another_generators_showers_and_the_antennas_that_failed(made, tmp_path):
    season, showers = made
    before = {path: path.read_bytes() for path in season.rglob("*") if path.is_file()}
    flags = "--zenith", "65:80", "--threshold-uv-m", 110, "--report", (page := tmp_path / "a.html")
    found = json.loads(run("exposure", season, "--format", "json", *flags).stdout)
    assert found["live_s"] == pytest.approx(np.diff(other.LIVE_S).sum(), rel=0.01)
    assert sorted(spell["antenna"] for spell in found["antennas_down"]) == other.DOWN
    for spell in found["antennas_down"]:
        times_s = [1e-9 * (spell[key] - EPOCH_NS) for key in ("start_ns", "stop_ns")]
        assert times_s == pytest.approx(other.DOWN_S, abs=30)
    bins = pd.DataFrame(found["bins"])[5:15]
    edges = [*bins.energy_low_eev, bins.energy_high_eev.iloc[-1]]
    counts = np.histogram(showers.energy_eev[showers.accept], edges)[0]
    true = counts / (THROWN / len(bins)) * other.thrown_over()
    print(counts, (bins.exposure_km2_sr_yr / true).round(2).tolist())
    assert bins.exposure_km2_sr_yr.sum() == pytest.approx(true.sum(), rel=0.1)
    # The truth is a count, so bins are joined until its own error is a third of the 20% allowed.
    ours, theirs = (
        np.add.reduceat(np.array(each), [0, 6, 9]) for each in (bins.exposure_km2_sr_yr, true)
    )
    assert ours == pytest.approx(theirs, rel=0.2)
    errors = np.hypot(true / np.sqrt(np.maximum(counts, 1)), bins.exposure_error)
    assert np.all((np.abs(bins.exposure_km2_sr_yr - true) < 3 * errors)[counts >= 10])
    assert np.all(bins.exposure_lower_threshold > bins.exposure_higher_threshold)
    fates = found["fates"]
    assert sum(own["thrown"] for own in fates.values()) == pytest.approx(120_000, abs=2)
    weights = flux.published_flux(showers.energy_eev.to_numpy()) * showers.energy_eev
    true_share = weights[showers.accept].sum() / weights[showers.would_trigger].sum()
    kept, lost = fates["kept"]["showers"], fates["antennas down"]["showers"]
    assert kept / (kept + lost) == pytest.approx(true_share, abs=0.1)
    assert page.read_text().count("<img") == 3
    assert before == {path: path.read_bytes() for path in season.rglob("*") if path.is_file()}


def test_without_a_threshold_it_names_the_setting_and_what_the_amplitudes_suggest(made):
    said = run("exposure", made[0], status=2).stderr
    suggested = re.search(r"array.threshold_uv_m is missing.* suggest about (\d+)", said)
    assert int(suggested[1]) == pytest.approx(other.THRESHOLD, rel=0.05)
    assert "as 65:85" in run("exposure", made[0], "--zenith", "70", status=2).stderr
    assert "must rise" in run("exposure", made[0], "--zenith", "80:70", status=2).stderr
    assert "is no season" in run("exposure", made[0].parent, status=2).stderr


def test_a_limit_on_the_score_costs_thrown_showers_what_it_costs_real_ones(made):
    season = made[0]
    flags = "--zenith", "65:80", "--threshold-uv-m", 110, "--throws", 30_000, "--format", "csv"
    ranked = wavetag.rank(wavetag.read_tags(season))
    scores = ranked.score[ranked.event < THROWN]
    both = [
        pd.read_csv(io.StringIO(run("exposure", season, *flags, *more).stdout))[5:15].sum()
        for more in ((), ("--min-score", np.quantile(scores, 0.4)))
    ]
    assert both[1].exposure_km2_sr_yr / both[0].exposure_km2_sr_yr == pytest.approx(0.6, abs=0.08)
    assert both[1].counts / both[0].counts == pytest.approx(0.6, abs=0.05)


def test_validate_injects_into_a_season_at_live_times_and_on_live_antennas(made, tmp_path):
    other.LAYOUT.to_pandas().to_csv(layout := tmp_path / "layout.csv", index=False)
    run("validate", "--layout", layout, "--background", made[0], "--events", 300, cwd=tmp_path)
    figures = json.loads((tmp_path / "validation.json").read_text())
    lost, by_size = figures["selection"]["lost"], figures["selection_by_size"]
    assert 20 < lost["antennas"] < 100
    assert by_size[0]["kept"] < 0.6 * by_size[0]["size"]
    assert by_size[-1]["kept"] > 0.9 * by_size[-1]["size"]
    accepted = figures["rejection"][1]
    assert accepted["false_per_day"] == pytest.approx(accepted["false"] * 86400 / 2700, rel=0.01)


@pytest.mark.filterwarnings("ignore:down antennas")
def test_the_spectrum_that_was_thrown_comes_back(tmp_path):
    """Its index is 2.4, and the published one's is about 3.2."""
    showers = other.thrown(rng := np.random.default_rng(12), count := 200_000)
    showers["energy_eev"] = 0.2 * (1 + rng.pareto(1.4, count))
    hits = wavetag.simulate(showers, other.LAYOUT, WITH_THRESHOLD).to_pandas()
    hits = other.as_recorded(rng, hits, transmitter_hz=10)
    season = season_of(tmp_path, hits, WITH_THRESHOLD)
    steps = []
    found = wavetag.exposure(season, other.ZENITH_DEG, progress=lambda *step: steps.append(step))
    bins = found.to_pandas().query("counts >= 10 and energy_low_eev > 0.3")
    middles = np.sqrt(bins.energy_low_eev * bins.energy_high_eev)
    true = count / other.thrown_over() * 1.4 / 0.2 * (middles / 0.2) ** -2.4
    pulls = (bins.flux - true) / np.hypot(
        (bins.flux_high - bins.flux_low) / 2, bins.flux_throws_error
    )
    print((bins.flux / true).round(2).tolist(), pulls.round(1).tolist())
    assert len(bins) >= 7
    assert stats.chi2.sf(np.sum(pulls**2), len(bins)) > 0.01
    assert (np.abs(bins.flux / true - 1) < 0.15)[bins.counts > 150].all()
    assert steps[-1][1:] == (100, 100)


def test_each_slice_is_a_task_on_the_workers(made, monkeypatch):
    from wavetag.analysis.exposure import run as running
    from wavetag.season.revisiting import stored_slices

    monkeypatch.setattr(running, "stored_slices", lambda *given: stored_slices(*given, 2048))
    steps, how = [], {"threshold_uv_m": 110, "throws": 2000}
    with pytest.warns(wavetag.InputWarning, match="down antennas"):
        shared, alone = (
            wavetag.exposure(made[0], **how, **more)
            for more in (
                {"workers": 2, "progress": lambda *step: steps.append(step)},
                {"workers": 1},
            )
        )
    assert steps[-1] == ("Throwing showers into slices", len(steps) - 1, len(steps) - 1)
    assert len(steps) > 3
    assert shared.to_pandas().equals(alone.to_pandas())


def test_a_season_of_version_0_2_is_tagged_again_from_its_store(tmp_path):
    shutil.copytree(ROOT / "tests/released/221d7cb/season", season := tmp_path / "season")
    done = run("exposure", season, "--threshold-uv-m", 110, "--throws", 3000, "--format", "json")
    assert "Its stored hits are tagged again" in done.stderr
    found, times_ns = json.loads(done.stdout), wavetag.read_tags(season).first_hit_ns
    assert 0 < found["live_s"] <= 1e-9 * np.ptp(times_ns) + 1e-6
    assert found["fates"]["kept"]["thrown"] > 100


def test_probes_meet_the_veto_and_change_neither_it_nor_each_other():
    rng, places_m = np.random.default_rng(3), other.LAYOUT.position_m

    def pulses(source_m, times_ns):
        event, row = np.indices((len(times_ns), 20)).reshape(2, -1)
        time_ns = rng.normal(sphere_times(places_m[:20], source_m)[row], 7)
        return Block.of_runs(
            HitRows(row, event, *Times.of(times_ns[event], time_ns), row, places_m[row])
        )

    def probed(probes, times_ns):
        return probing.probe(Source("a stream", [stream]), Config(), probes, times_ns)

    known_m, new_m = np.array([[50e3, 9e3, 12e3], [-9e3, 50e3, 12e3]])
    times_ns = EPOCH_NS + 10**8 * np.arange(300)
    stream, later_ns = pulses(known_m, times_ns), times_ns[100:200] + 1000
    at_source, elsewhere = (probed(pulses(m, later_ns), later_ns) for m in (known_m, new_m))
    assert np.mean(at_source.fates == "repeat") > 0.95
    assert set(elsewhere.fates) == {"kept"}
    assert np.ptp(elsewhere.records["score_history"]) < 0.01
    assert np.array_equal(at_source.background, elsewhere.background)
    assert len(at_source.background.at_once) > 0


@pytest.mark.parametrize("zenith_deg", [(65, 75), (84, 88)])
def test_no_shower_beyond_the_thrown_area_would_trigger(monkeypatch, zenith_deg):
    model = ShowerModel(other.LAYOUT, Config.model_validate(WITH_THRESHOLD))
    reach_m, rng = model.reach_m, np.random.default_rng(4)
    monkeypatch.setattr(model, "reach_m", lambda *given: 2 * reach_m(*given))
    primaries, _ = throwing.draw_showers(rng, model, zenith_deg, 60_000)
    hits = model.hits(rng, primaries)
    from_core_m = model.position_m[hits.row] - primaries.core_m[hits.shower]
    from_axis_m = np.linalg.norm(np.cross(from_core_m, primaries.toward[hits.shower]), axis=1)
    is_within = from_axis_m < reach_m(primaries, min(throwing.THRESHOLD_FACTORS))[hits.shower]
    triggers = np.bincount(hits.shower, minlength=60_000) >= 5
    assert triggers.sum() > 1000
    assert np.isin(np.flatnonzero(triggers), hits.shower[is_within]).all()


def test_the_published_spectrum_gives_grands_own_estimate_for_its_299_antennas():
    """That is about 130 showers a day (arXiv:2507.06629)."""
    layout, count = wavetag.read_layout(data_file("gp300-trigger/layout.csv")), 40_000
    settings = other.SETTINGS | {"array": {"threshold_uv_m": 180}}
    model, rng = ShowerModel(layout, Config.model_validate(settings)), np.random.default_rng(5)
    primaries, aperture = throwing.draw_showers(rng, model, (65, 88), count)
    triggers = np.bincount(model.hits(rng, primaries).shower, minlength=count) >= 4
    energies = primaries.energy_eev
    daily = (
        np.mean(triggers * aperture * flux.published_flux(energies) * energies)
        * np.log(10**0.2)
        / 365.25
    )
    print(f"{daily:.0f} a day")
    assert 65 < daily < 260
    above = integrate.quad(flux.published_flux, 10, 1000)[0]
    assert above == pytest.approx(0.26, rel=0.2)  # per km² sr yr, over 10 EeV
