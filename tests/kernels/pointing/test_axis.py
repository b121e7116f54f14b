import itertools

import numpy as np
import pandas as pd
import pytest

import wavetag
from public_data import data_file, files, grand_events
from reference import propagation
from rig import packet_of, run
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag.wire.fields import AXIS_KEYS


@pytest.fixture(scope="module")
def showers():
    """Positions, times, amplitudes and the true zenith and azimuth, without wavetag's reader."""
    table, truth = np.loadtxt(files("dc2-showers")[0]), data_file("dc2-showers/input_simus.txt")
    levels = np.split(table[:, 3], np.flatnonzero(np.diff(table[:, 1])) + 1)
    rows = zip(grand_events("dc2-showers"), levels, np.loadtxt(truth), strict=True)
    return [(p, t, a, true[1:3]) for (p, t, _), a, true in rows]


def judged(fits, showers):
    """Each one's error in degrees, and its squared pull."""
    errors, pulls = [], []
    for fit, (*_, (zenith, azimuth)) in zip(fits, showers, strict=True):
        miss = np.array([fit.zenith_deg - zenith, (fit.azimuth_deg - azimuth + 180) % 360 - 180])
        sigmas = np.array([fit.sigma_zenith_deg, fit.sigma_azimuth_deg])
        matrix = np.outer(sigmas, sigmas) * [[1, fit.correlation], [fit.correlation, 1]]
        cosine = propagation(zenith, azimuth) @ propagation(fit.zenith_deg, fit.azimuth_deg)
        errors.append(np.degrees(np.arccos(min(cosine, 1))))
        pulls.append(miss @ np.linalg.solve(matrix, miss))
    return np.array(errors), np.array(pulls)


def test_it_points_twice_as_well_as_the_plane_and_its_regions_cover_at_every_size(showers):
    errors, pulls = judged([wavetag.reconstruct_axis(*s[:3]) for s in showers], showers)
    assert (np.median(errors) < 0.075, errors.mean() < 0.10) == (True, True)
    sizes = np.array([len(s[1]) for s in showers])
    for low, high in itertools.pairwise((0, 9, 17, 41, 1000)):
        part = pulls[(sizes >= low) & (sizes < high)]
        for level in (0.68, 0.95):
            spread = np.sqrt(level * (1 - level) / len(part))
            assert np.mean(part < -2 * np.log(1 - level)) == pytest.approx(level, abs=2.5 * spread)


SPOILT = {
    "shuffled": lambda a, rng: rng.permutation(a),
    "constant": lambda a, _: np.full(len(a), 80.0),
    "noisier": lambda a, rng: a * rng.lognormal(0, 0.3, len(a)),
    "saturated": lambda a, _: np.minimum(a, np.median(a)),
    "dead channel": lambda a, rng: a * np.where(np.arange(len(a)) == rng.integers(len(a)), 0.01, 1),
}


@pytest.mark.parametrize("kind", SPOILT)
def test_amplitudes_that_mislead_do_no_harm(showers, rng, kind):
    axes = [wavetag.reconstruct_axis(p, t, SPOILT[kind](a, rng)) for p, t, a, _ in showers]
    (errors, pulls), (plane, _) = judged(axes, showers), judged([a.plane for a in axes], showers)
    assert errors.mean() < 1.1 * plane.mean()
    assert (np.mean(pulls < 2.28) > 0.6, np.mean(pulls < 5.99) > 0.89) == (True, True)


def test_constant_amplitudes_give_the_plane_fit_with_a_wider_error(showers):
    p, t, a, _ = max(showers, key=lambda s: len(s[1]))
    told, untold = (wavetag.reconstruct_axis(p, t, levels) for levels in (a, np.ones(len(a))))
    assert untold[:2] == pytest.approx(untold.plane[:2], abs=1e-6)
    assert untold.sigma_psi_deg > 2 * told.sigma_psi_deg


def test_the_service_gives_the_librarys_axis_in_any_unit_and_encoding(showers, tagger):
    tag = tagger()
    for p, t, a, _ in showers[::8]:
        plain, axis = tag(packet_of(1, p, t)), wavetag.reconstruct_axis(p, t, a)
        assert not set(AXIS_KEYS) & set(plain)
        for amplitude in (a.tolist(), (a * 1e-6).astype("<f8").tobytes()):
            ours = tag(packet_of(1, p, t, amplitude=amplitude))
            assert (ours["zenith_deg"], ours["accept"]) == (plain["zenith_deg"], True)
            if not ours["dropped"]:
                assert [ours[key] for key in AXIS_KEYS] == pytest.approx(axis[:7], abs=2e-4)
        logs = np.log(a / axis.expected())
        assert axis.misfit == pytest.approx(logs.std(), abs=0.05)


@pytest.mark.parametrize("bad", ["loud", [1.0], b"123", 7, {"a": 1}, "nil", "negative", "int64"])
def test_a_bad_amplitude_never_costs_the_event(showers, tagger, bad):
    p, t, a, _ = showers[0]
    columns = {
        "nil": [None] * len(a),
        "negative": (-a).tolist(),
        "int64": a.astype("<i8").tobytes(),
    }
    tag = tagger()(packet_of(1, p, t, amplitude=columns.get(str(bad), bad)))
    assert (tag["accept"], "axis_zenith_deg" in tag) == (True, False)
    tag = tagger()(packet_of(1, p, t, amplitude=[None, "x", *a[2:]]))
    want = wavetag.reconstruct_axis(p, t, [np.nan, np.nan, *a[2:]])
    assert tag["axis_zenith_deg"] == pytest.approx(want.zenith_deg, abs=1e-4)


def test_a_rejected_event_and_a_disabled_axis_get_none(showers, tagger):
    packet = packet_of(1, *showers[0][:2], amplitude=showers[0][2].tolist())
    for settings in ({"cuts": {"min_antennas": 100}}, {"axis": {"enabled": False}}):
        assert "axis_zenith_deg" not in tagger(**settings)(packet)


def test_gains_in_the_layout_are_divided_out(tagger, rng, tmp_path):
    flat = hexagonal_array()
    columns = flat.to_pandas().assign(gain=rng.lognormal(0, 0.7, len(flat)))
    columns.to_csv(tmp_path / "layout.csv", index=False)
    uneven = wavetag.read_layout(tmp_path / "layout.csv")
    events = [
        next(Simulator(layout, 3, 1.0, 1.0, antennas=30, amplitudes=True).events(1.0)).packet()
        for layout in (flat, uneven)
    ]
    want = tagger(flat)(events[0])
    assert tagger(uneven)(events[1])["axis_misfit"] == pytest.approx(want["axis_misfit"], 1e-4)
    assert tagger(flat)(events[1])["axis_misfit"] > want["axis_misfit"] + 0.1
    assert uneven.digest() != flat.digest()


@pytest.mark.slow
def test_calibrate_learns_another_profile_and_validate_shows_both_directions(tmp_path, rng):
    table, truth, site = (tmp_path / name for name in ("t.csv", "truth.csv", "site.toml"))
    other = 0.7 * np.array(Config().axis.profile)  # it falls by 1.16 where the default does by 1.66
    angles = {"zenith_deg": rng.uniform(74, 80, 250), "azimuth_deg": rng.uniform(0, 360, 250)}
    cores = dict(
        zip(("core_north_m", "core_west_m"), rng.uniform(-3e3, 3e3, (2, 250)), strict=True)
    )
    settings = {"axis": {"profile": other.tolist()}, "array": {"threshold_uv_m": 110}}
    hits = wavetag.simulate(angles | cores | {"energy_eev": 0.8}, config=settings).to_pandas()
    hits.merge(hexagonal_array().to_pandas(), left_on="antenna", right_on="id")[
        [*hits, "north_m", "west_m", "up_m"]
    ].to_csv(table, index=False)
    pd.DataFrame(angles).rename_axis("event").to_csv(truth)
    assert (
        "The plane fit, then the axis"
        in run("calibrate", table, "--truth", truth, "--out", site).stdout
    )
    profile = wavetag.load_config(site).axis.profile
    assert profile[8] == pytest.approx(other[8], abs=0.2)
    report = tmp_path / "report.html"
    assert (
        "axis: median error"
        in run("validate", table, "--truth", truth, "--config", site, "--out", report).stdout
    )
    assert "The plane fit and the axis" in report.read_text()
