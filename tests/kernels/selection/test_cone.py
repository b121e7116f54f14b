import numpy as np
import pytest

from reference import angle_deg, propagation
from rig import at, shower
from wavetag.site.settings import Config


@pytest.fixture
def tagger(tagger):
    return lambda: tagger(veto={"method": "cone"})


def vetoed(tag, seconds, zenith_deg=70.0, azimuth_deg=40.0):
    return "repeat" in tag(shower(1, zenith_deg, azimuth_deg, t0_ns=at(seconds)))["reasons"]


def random_direction(rng):
    return np.degrees(np.arccos(rng.uniform(0.05, 1))), rng.uniform(0, 360)


def test_on_a_quiet_sky_it_is_five_degrees_and_five_seconds(tagger, rng):
    tag, checked = tagger(), set()
    for trial in range(2000):
        first = (rng.choice([1.0, 4.0, 45.0, 80.0]), rng.choice([0.5, 180.0, 359.5]))
        second = (abs(first[0] + rng.uniform(-7, 7)), first[1] + rng.normal(0, 300 / first[0]))
        apart, gap_s = angle_deg(propagation(*first), propagation(*second)), rng.uniform(0, 7)
        assert not vetoed(tag, 20 * trial, *first)
        result = vetoed(tag, 20 * trial + gap_s, *second)
        if abs(apart - 5) > 0.8:  # the cells are a degree wide
            assert result == (apart < 5 and gap_s < 5)
            checked.add(result)
    assert checked == {False, True}


def test_events_without_a_clock_are_passed_over(tagger):
    tag = tagger()
    assert all(tag(shower(t0_ns=t0_ns))["accept"] for t0_ns in (0, 0, -900_000, 900_000))


@pytest.mark.parametrize("absurd_ns", [2**63 - 10**6, -(2**63), 5 * 10**6])
def test_one_absurd_time_changes_nothing(tagger, absurd_ns):
    tag = tagger()
    assert [vetoed(tag, second / 10) for second in range(6)] == [False] + [True] * 5
    assert tag(shower(t0_ns=absurd_ns))["accept"]
    assert [vetoed(tag, 1), vetoed(tag, 1, 30), vetoed(tag, 7)] == [True, False, False]


def test_times_out_of_order_and_jumps(tagger):
    tag = tagger()
    assert [vetoed(tag, s) for s in (100, 98, 1e6, 1e6 + 1, 1e6 + 7)] == [
        False,
        True,
        False,
        True,
        False,
    ]


def test_a_clock_that_restarts_does_not_meet_its_old_events(tagger):
    tag = tagger()
    run = [(second, 20 + 3 * second, 50 * second) for second in range(1, 20)]
    assert not any(vetoed(tag, *event) for event in run)
    assert not any(
        vetoed(tag, *event) for event in [(s - 0.5, 85, a + 25) for s, _, a in run[:3]] + run[3:]
    )


def test_the_share_of_the_sky_is_exported_and_decays(tagger):
    tag = tagger()
    assert tag.vetoed_share() == 0
    vetoed(tag, 0)
    assert tag.vetoed_share() == pytest.approx(1 - np.cos(np.radians(5)), rel=0.1)
    tag(shower(count=2, t0_ns=at(60)))
    assert tag.vetoed_share() == 0


@pytest.mark.parametrize("rate_hz", [3, 30, 1000, 1e9])
def test_a_busy_sky_does_not_blind_it(tagger, rng, rate_hz):
    tag, lost, shares = tagger(), [], []
    for event in range(4000):
        lost.append(vetoed(tag, event / rate_hz, *random_direction(rng)))
        shares += [tag.vetoed_share()] if event % 20 == 0 else []
    assert np.mean(lost) < 0.04
    assert np.mean(shares) == pytest.approx(np.mean(lost), abs=0.012)


def test_a_steady_source_stands_out_of_a_busy_sky(tagger, rng):
    tag, leaks = tagger(), 0
    for step in range(3000):
        vetoed(tag, step / 100, *random_direction(rng))
        leaks += not vetoed(tag, step / 100 + 0.005)
    assert leaks <= 2


def test_its_memory_survives_a_reload(tagger):
    tag = tagger()
    vetoed(tag, 0)
    tag.reconfigure(
        Config.model_validate({"cuts": {"min_antennas": 6}, "veto": {"method": "cone"}}), tag.layout
    )
    assert vetoed(tag, 1)


@pytest.mark.parametrize(
    ("veto", "method"),
    [
        ({"enabled": True, "max_residual_ns": 100}, "sources"),
        *(({key: 1}, "cone") for key in ("radius_deg", "window_s", "max_chance")),
        ({"window_s": 1, "method": "sources"}, "sources"),
    ],
)
def test_a_file_with_the_cones_settings_keeps_the_cone(veto, method):
    assert Config.model_validate({"veto": veto}).veto.method == method
