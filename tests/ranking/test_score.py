"""The score and the veto on bursts, on skies that share nothing with wavetag's simulator."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hard_sky
import wavetag
from reference import propagation, sphere_times
from rig import at, packet_of, run
from wavetag.site.layout import hexagonal_array
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.scoring import neighbours, tuning

pytestmark = pytest.mark.slow

POSITION_M = hexagonal_array().position_m
SEEDS = (101, 102)  # no number was tuned on these


@functools.cache
def night(sky, seed):
    """The tags, the ranked ones, and each event's kind."""
    rng, folder = (
        np.random.default_rng(seed),
        "gp80-candidates" if sky == "real array" else "dc2-showers",
    )
    if sky == "small array":
        antennas_m = hard_sky.small_array(rng, 24, 420, 2600)
        showers = [hard_sky.steep_shower(rng, antennas_m, 1.5) for _ in range(200)]
    else:
        antennas_m, showers = hard_sky.public_array(folder)
    if sky == "real storm and flights":
        pulses = hard_sky.real_flights(rng) + hard_sky.real_storm(rng, 1500)
    else:
        pulses = hard_sky.made_up_pulses(rng, 1800)
    sigma_ns = 0.9 if sky == "small array" else 6.0
    table, kind = hard_sky.observe(rng, antennas_m, pulses, showers, 11.0, sigma_ns, sky == "beams")
    tags = wavetag.select(table, {"fit": {"sigma_ns": sigma_ns / 0.6}}, hits=False)
    return tags, wavetag.rank(tags), kind


def passing(sky, share):
    """The showers accepted; and the background that scores as well as this share of all showers,
    at once and in hindsight."""
    nights = [night(sky, seed) for seed in SEEDS]
    is_shower = np.concatenate([kind == "shower" for _, _, kind in nights])
    result = [np.concatenate([tags.accept for tags, _, _ in nights])[is_shower].mean()]
    for key in ("score_at_once", "score"):
        each = [np.full(len(tags), -np.inf) for tags, _, _ in nights]
        for scores, (_, ranked, _) in zip(each, nights, strict=True):
            scores[ranked.event] = ranked[key]
        scores = np.concatenate(each)
        result.append(
            np.mean(scores[~is_shower] >= np.quantile(scores[is_shower], 1 - share, method="lower"))
        )
    print("{}: {:.1%} accepted; {:.4%} at once; {:.4%} in hindsight".format(sky, *result))
    return result


@pytest.mark.xdist_group("nights")
@pytest.mark.parametrize(
    ("sky", "share", "accepted", "at_once", "in_hindsight"),
    [
        ("hard", 0.95, 0.99, 5e-4, 2e-4),
        ("beams", 0.95, 0.98, 15e-4, 10e-4),
        ("real array", 0.85, 0.97, 15e-4, 6e-4),
        ("real storm and flights", 0.9, 0.99, 30e-4, 10e-4),
        ("small array", 0.95, 0.99, 5e-4, 2e-4),
    ],
)
def test_little_background_scores_as_well_as_the_showers(
    sky, share, accepted, at_once, in_hindsight
):
    ours = passing(sky, share)
    assert (ours[0] >= accepted, ours[1] <= at_once, ours[2] <= in_hindsight) == (True,) * 3


@pytest.mark.xdist_group("nights")
@pytest.mark.parametrize("sky", ["hard", "beams", "real array", "real storm and flights"])
def test_false_per_day_is_true_within_a_factor_of_two(sky):
    for seed in SEEDS:
        tags, ranked, kind = night(sky, seed)
        days = np.ptp(tags.first_hit_ns) / 86400e9
        false = ranked.false_per_day[kind[ranked.event] != "shower"] * days
        ratios = {count: round(false[count - 1] / count, 2) for count in (3, 10, 30, 100, 1000)}
        print(sky, ratios)
        assert all(0.5 < ratio < 2 for count, ratio in ratios.items() if count >= 30)
        assert np.all(np.diff(ranked.false_per_day) >= 0)


def test_showers_do_not_bias_false_per_day_and_its_interval_holds_the_truth(tmp_path):
    flags = "--sky", "hard", "--showers", 0.2, "--rate", 20, "--count", 30_000, "--seed", 77
    run("simulate", *flags, "--table", tmp_path / "a.csv", "--truth", tmp_path / "truth.csv")
    antennas_m, showers = hard_sky.public_array("dc2-showers")
    pulses = hard_sky.made_up_pulses(rng := np.random.default_rng(103), 900)
    streams = [(tmp_path / "a.csv", pd.read_csv(tmp_path / "truth.csv").kind.to_numpy())]
    streams.append(hard_sky.observe(rng, antennas_m, pulses, showers, 1.0))
    for table, kind in streams:
        ranked = wavetag.rank(tags := wavetag.select(table, hits=False))
        counts, days = np.array([10, 30, 100, 300]), np.ptp(tags.first_hit_ns) / 86400e9
        false = ranked[np.flatnonzero(kind[ranked.event] != "shower")[counts - 1]]
        print(ratios := false.false_per_day * days / counts)
        assert np.all((ratios[1:] > 0.5) & (ratios[1:] < 2))
        holds = (false.false_per_day_low < counts / days) & (
            counts / days < false.false_per_day_high
        )
        assert holds.mean() >= 0.5


@pytest.mark.parametrize(
    ("distance_m", "share", "most"), [(None, 1.0, 0.04), (45e3, 1.0, 0.02), (None, 0.3, 0.05)]
)
def test_a_real_storm_is_rejected_and_the_showers_within_it_are_kept(rng, distance_m, share, most):
    """Each flash's first pulses pass. They are a larger part of it if only a `share` triggers."""
    antennas_m, showers = hard_sky.public_array("dc2-showers")
    pulses = hard_sky.real_storm(rng, 0, distance_m, share)
    table, kind = hard_sky.observe(rng, antennas_m, pulses, showers, gap_s=0.25)
    accept = wavetag.select(table, hits=False).accept
    print(
        f"storm {accept[kind == 'storm'].mean():.1%}; showers {accept[kind == 'shower'].mean():.1%}"
    )
    assert accept[kind == "storm"].mean() <= most
    assert accept[kind == "shower"].mean() >= 0.98


def pulse(rng, event, source_m, seconds, rows=slice(12)):
    time_ns = rng.normal(sphere_times(POSITION_M[rows], source_m), 10)
    return packet_of(event, POSITION_M[rows], time_ns, t0_ns=at(seconds))


def test_one_pulse_is_remembered_through_hours_of_other_background(tagger, rng):
    """Three hours, of which one event in a thousand is sent: the rest would all be thinned away."""
    rare_m, steady_m = (-40e3 * propagation(82, a) + [0, 0, 1200] for a in (100, 104))
    sides, again = (tagger(), tagger()), pulse(rng, 9, rare_m, 10_800)
    sides[0](pulse(rng, 2**63 + 7, rare_m, 0))
    steady = [pulse(rng, 1, steady_m, 0) for _ in range(50)]
    for second in range(1, 10_800):
        for tag in sides:
            tag(steady[second % 50] | {"t0_ns": at(second)})
    known, fresh = (tag(again) for tag in sides)
    assert (known["neighbour_event"], known["neighbour_age_s"]) == (
        2**63 + 7,
        pytest.approx(10_800),
    )
    assert known["score"] < fresh["score"] - 1


def test_the_terms_add_up_and_min_score_makes_a_cut(tagger, rng):
    source_m = -60e3 * propagation(77, 200) + [0, 0, 1200]
    packets = [pulse(rng, i, np.add(source_m, [1500 * i, 0, 0]), 6 * i) for i in range(2)]
    tag = tagger()
    first, second = map(tag, packets)
    for one in (first, second):
        terms = [
            one[f"score_{name}"] for name in ("hits", "distance", "width", "length", "history")
        ]
        assert one["score"] == pytest.approx(sum(terms))
    assert (first["score_history"], first["neighbour_event"]) == (0, None)
    assert (second["score_history"] < -3, second["neighbour_event"]) == (True, 0)
    strict = tagger(cuts={"min_score": first["score"] - 1})
    tags = list(map(strict, packets))
    assert [(t["reasons"], t["score"]) for t in tags] == [
        ([], first["score"]),
        (["score"], second["score"]),
    ]


def test_the_expected_depth_and_the_shape_are_settings(tagger, rng):
    near = pulse(rng, 1, -15e3 * propagation(80, 10) + [0, 0, 1200], 0)
    usual, deep, blind = (
        tagger(score=s)(near) for s in ({}, {"depth_g_per_cm2": 4000}, {"uses_shape": False})
    )
    assert (usual["accept"], deep["score_distance"] > usual["score_distance"] + 3) == (True, True)
    assert blind["score"] == blind["score_hits"]


def _rate(table, numbers):
    n = numbers
    centre_km, toward = neighbours.Vector(n[1], n[2], n[3]), neighbours.Vector(n[4], n[5], n[6])
    event = neighbours.Pulse(n[0], centre_km, toward, n[7], n[8], n[9], n[10], 1.0, 1.0)
    return neighbours.find_neighbours(table, 0, 1, event, neighbours.frame_of(event), 1e9).rate


def test_a_neighbours_rate_is_students_density_of_the_parallax(rng):
    """Against a covariance from finite differences, and SciPy's distribution."""
    table = neighbours.new_pulses(1)
    rate = entry(_rate, table, np.zeros(11), cache=False)
    for _ in range(50):
        source_km = -rng.uniform(15, 80) * propagation(rng.uniform(60, 88), rng.uniform(0, 360))
        own_km, other_km = rng.uniform([-5, -5, 0], [5, 5, 0.1], (2, 3))
        (u, per_km), (v, other_per_km) = (
            (ray / np.linalg.norm(ray), 1 / np.linalg.norm(ray))
            for ray in (source_km + rng.normal(0, 0.1, 3) - own_km, source_km - other_km)
        )
        table[0] = 0, *other_km, *v, other_per_km, 1e-5, 4e-6, 9e-6, 1, 0
        across = np.cross([0, 0, 1], u) / np.hypot(*u[:2])

        def seen(k, v=v, base=other_km - own_km, u=u, across=across):
            ray = v / k + base
            return np.array([ray @ across, ray @ np.cross(across, u), 1]) / (ray @ u)

        y = seen(other_per_km)
        slope, size2 = (seen(other_per_km + 1e-8) - y) / 1e-8, (tuning.FIXED_KM * y[2]) ** 2
        shrink = (y[2] / other_per_km) ** 2
        diagonal = [
            1e-6 + 4e-6 * shrink + size2,
            2e-6 + 9e-6 * shrink + size2,
            3e-6 + size2 * y[2] ** 2,
        ]
        student = stats.multivariate_t(
            [0, 0, per_km], np.diag(diagonal) + 1e-5 * np.outer(slope, slope), 5
        )
        expected = student.pdf(y) * tuning.FIXED_WEIGHT / (500 + tuning.FIXED_S)
        numbers = np.array([500e9, *own_km, *u, per_km, 3e-6, 1e-6, 2e-6])
        assert rate(table, numbers) == pytest.approx(expected, rel=1e-4)


def test_a_near_flash_with_long_branches_leaves_one_good_score(tagger, rng):
    tips_m, tag, tags = np.tile(-16e3 * propagation(68, 40), (4, 1)), tagger(), []
    headings = rng.normal(0, [1, 1, 0.4], (4, 3))
    for event in range(150):
        branch = rng.integers(4)
        tips_m[branch] += 100 * (headings[branch] + rng.normal(0, 1, 3))
        tags.append(tag(pulse(rng, event, np.add(tips_m[branch], [0, 0, 1200]), event / 500)))
    scores = [one["score"] for one in tags if one["accept"]]
    assert (len(scores) <= 20, max(scores[1:]) < scores[0] - 4) == (True, True)
