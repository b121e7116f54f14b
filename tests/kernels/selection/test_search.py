"""The search keeps the shower in a dirty event."""

import functools

import numpy as np
import pytest

import dirty
import hard_sky
import public_data
import wavetag
from reference import propagation, sphere_times
from wavetag.site.layout import hexagonal_array

public = functools.cache(dirty.public)
REAL, SIMULATED = "gp80-candidates", "dc2-showers"


@pytest.fixture
def rng():
    """No number of the search was tuned on this seed."""
    return np.random.default_rng(15677)


def two_second_pulses(rng, _, hits):
    return len(hits[0]) >= 7 and dirty.with_moved_hits(rng, hits, dirty.second_pulse_ns(rng, 2))


def both_pulses(rng, _, hits):
    return dirty.with_both_pulses(rng, hits, rng.integers(1, 3)), hits


def one_in_twenty_wrong(rng, _, hits):
    shifts_ns = rng.uniform(-2000, 2000, round(0.05 * len(hits[0])))
    return len(hits[0]) >= 80 and dirty.with_moved_hits(rng, hits, shifts_ns)


def a_transmitter(rng, antennas_m, hits):
    return dirty.with_a_transmitter(rng, antennas_m, hits), hits


def random_hits(rate_hz):
    return lambda rng, array, hits: (dirty.with_random_hits(rng, array, hits, rate_hz), hits)


def spoilt(rng, antennas_m, showers, spoil, **config):
    """The tags, and each one's angle from the paper's fit to its true hits."""
    pairs = filter(None, (spoil(rng, antennas_m, hits) for hits in showers))
    events, true = zip(*pairs, strict=True)
    tags = dirty.tags_of(antennas_m, events, rng, **config)
    return tags, dirty.angles_deg(tags, dirty.bare_fits(antennas_m, true))


@pytest.mark.parametrize(
    ("folder", "spoil", "least"),
    [
        pytest.param(REAL, two_second_pulses, 0.95, id="real, two second pulses"),
        pytest.param(REAL, both_pulses, 0.98, id="real, both pulses"),
        pytest.param(REAL, random_hits(1000), 0.93, id="real, 1 kHz"),
        pytest.param(SIMULATED, random_hits(400), 0.98, id="ZHAireS, 400 Hz"),
        pytest.param(SIMULATED, random_hits(1000), 0.95, id="ZHAireS, 1 kHz"),
        pytest.param(SIMULATED, one_in_twenty_wrong, 0.99, id="ZHAireS, 5% wrong"),
        pytest.param(SIMULATED, a_transmitter, 0.93, id="ZHAireS, a transmitter"),
    ],
)
def test_the_shower_is_kept_and_its_error_is_honest(rng, folder, spoil, least):
    antennas_m, showers = public(folder)
    tags, off_deg = spoilt(rng, antennas_m, showers * (5000 // len(showers)), spoil)
    kept = np.mean(tags.accept & (off_deg < 1))
    silently_wrong = np.mean(tags.accept & (off_deg > 1) & (off_deg > 3 * tags.error_deg))
    print(f"kept {kept:.2%} of {len(tags)}; silently wrong {silently_wrong:.2%}")
    assert kept >= least
    assert silently_wrong <= 0.005


@pytest.mark.parametrize("rate_hz", [400, 1000])
def test_error_deg_covers_the_true_axis_as_it_does_for_clean_events(rng, rate_hz):
    antennas_m, showers = public(SIMULATED)
    true_deg = np.tile(public_data.true_directions(), (10, 1))
    events = [dirty.with_random_hits(rng, antennas_m, hits, rate_hz) for hits in showers * 10]
    covered = []
    for tags in (dirty.tags_of(antennas_m, each) for each in (showers * 10, events)):
        pulls = (dirty.angles_deg(tags, true_deg) / tags.error_deg)[tags.accept]
        covered.append([np.mean(pulls**2 < -np.log(1 - level)) for level in (0.68, 0.95, 0.995)])
    print(np.round(covered, 3))
    assert covered[1] == pytest.approx(covered[0], abs=0.015)


@pytest.mark.parametrize("folder", [REAL, SIMULATED])
def test_random_hits_seldom_pass_and_their_chance_is_true(rng, folder):
    antennas_m, _ = public(folder)
    events = [dirty.only_random_hits(rng, antennas_m) for _ in range(20_000)]
    tags = dirty.tags_of(antennas_m, events)
    print(f"accepted {tags.accept.mean():.2%}")
    assert tags.accept.mean() <= 0.005
    for chance in (0.003, 0.01, 0.1):
        assert 0.25 * chance < np.mean(tags.front_chance <= chance) < 1.5 * chance
    refused = tags[tags.front_chance > 0.01]
    assert not any(refused.dropped)


@pytest.mark.parametrize("array", ["real", "simulated", "hilly", "flat"])
def test_a_spark_among_the_antennas_is_no_vertical_shower(rng, array):
    antennas_m = hexagonal_array().position_m * [1, 1, array == "hilly"]
    if array in ("real", "simulated"):
        antennas_m, _ = public(REAL if array == "real" else SIMULATED)
    tags = dirty.tags_of(antennas_m, [dirty.spark(rng, antennas_m) for _ in range(5000)])
    print(f"accepted {tags.accept.mean():.2%}")
    assert tags.accept.mean() <= 0.003


@pytest.mark.parametrize(
    "spoil",
    [
        random_hits(5000),
        lambda rng, _, hits: dirty.with_moved_hits(rng, hits, dirty.second_pulse_ns(rng, 3)),
        lambda rng, _, hits: dirty.with_moved_hits(rng, hits, rng.uniform(30, 150, 4)),
    ],
    ids=["5 kHz", "second pulses", "tens of nanoseconds"],
)
def test_a_small_dense_array_with_good_clocks(rng, spoil):
    antennas_m = hard_sky.small_array(rng, 24, 420, 2600)
    showers = [(np.arange(24), hard_sky.steep_shower(rng, antennas_m, 1.5)[1]) for _ in range(600)]
    tags, off_deg = spoilt(rng, antennas_m, showers, spoil, fit={"sigma_ns": 1.5})
    assert np.mean(tags.accept & (off_deg < 1)) >= 0.99


@pytest.mark.parametrize("spoil", [random_hits(1000), a_transmitter], ids=["1 kHz", "transmitter"])
def test_a_flat_array(rng, spoil):
    antennas_m, showers = hexagonal_array().position_m * [1, 1, 0], []
    while len(showers) < 1000:
        zenith_deg = rng.uniform(74, 85)
        k, distance_m = (
            propagation(zenith_deg, rng.uniform(0, 360)),
            11e3 / np.cos(np.radians(zenith_deg)),
        )
        apart_m = antennas_m - (core_m := rng.uniform(-4e3, 4e3, 3) * [1, 1, 0])
        lit = np.flatnonzero(np.linalg.norm(np.cross(apart_m, k), axis=1) < 0.022 * distance_m)
        if len(lit) >= 6:
            time_ns = sphere_times(antennas_m[lit], core_m - distance_m * k)
            showers.append((lit, rng.normal(time_ns - time_ns.min(), 10)))
    tags, off_deg = spoilt(rng, antennas_m, showers, spoil)
    print(f"kept {np.mean(tags.accept & (off_deg < 1)):.2%}")
    assert np.mean(tags.accept & (off_deg < 1)) >= 0.98


@pytest.mark.slow
def test_the_hard_sky_with_random_hits_in_every_event(rng):
    antennas_m, showers = hard_sky.public_array(SIMULATED)
    table, kind = hard_sky.observe(rng, antennas_m, hard_sky.made_up_pulses(rng, 2400), showers, 8)
    tags = wavetag.select(dirty.sky_with_random_hits(rng, antennas_m, table, 400), hits=False)
    scores, ranked, is_shower = np.full(len(tags), -np.inf), wavetag.rank(tags), kind == "shower"
    scores[ranked.event] = ranked.score
    passing = np.mean(scores[~is_shower] >= np.quantile(scores[is_shower], 0.05, method="lower"))
    showers, background = tags.accept[is_shower].mean(), tags.accept[~is_shower].mean()
    print(f"showers {showers:.1%}; background {background:.2%}; in hindsight {passing:.3%}")
    assert showers >= 0.97
    assert background <= 0.05
    assert passing <= 0.0005


def test_an_events_tag_depends_on_neither_the_order_of_its_hits_nor_the_events_before(rng):
    antennas_m, showers = public(SIMULATED)
    events = [dirty.with_random_hits(rng, antennas_m, hits, 1000) for hits in showers * 4]
    first, again = (dirty.tags_of(antennas_m, each) for each in (events, events[::-1]))
    for key in ("zenith_deg", "error_deg", "front_chance", "choice_error_deg"):
        np.testing.assert_array_equal(first[key], again[key][::-1])
    shuffled = dirty.tags_of(antennas_m, events, rng)
    np.testing.assert_allclose(first.zenith_deg, shuffled.zenith_deg, atol=1e-6)
