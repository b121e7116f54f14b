"""The memory of sources."""

import json
import signal

import numpy as np
import pytest

import public_data
import wavetag
from busy_sky import busy_sky
from reference import propagation, sphere_times
from rig import at, next_message, packet_of, until
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config

POSITION_M = hexagonal_array().position_m
NEIGHBOURS = np.linalg.norm(POSITION_M[:, None] - POSITION_M, axis=2).argsort(axis=1)
MAST_M = np.array([24e3, -18e3, 3200.0])


def pulse(rng, source_m, seconds, size=None, lit=None):
    lit = rng.integers(246) if lit is None else lit
    position_m = POSITION_M[NEIGHBOURS[lit, : size or rng.integers(6, 25)]]
    time_ns = rng.normal(sphere_times(position_m, source_m), 10)
    return packet_of(1, position_m, time_ns, **({} if seconds is None else {"t0_ns": at(seconds)}))


def shower(rng, seconds, zenith_deg=None):
    """From where the air is 750 g/cm² deep, give or take."""
    zenith_deg, lit = zenith_deg or np.degrees(np.arccos(rng.uniform(0.08, 0.5))), rng.integers(246)
    rise = np.cos(np.radians(zenith_deg))
    distance_m = (
        8400 * np.log(1.19 / rise) / rise * rng.normal(1, 0.06) * (0.8 if zenith_deg > 83 else 1)
    )
    return pulse(
        rng,
        POSITION_M[lit] - distance_m * propagation(zenith_deg, rng.uniform(0, 360)),
        seconds,
        lit=lit,
    )


def aircraft_m(seconds):
    return np.array([-30e3 + 200 * seconds, 8e3 + 100 * seconds, 10e3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "sky",
    [
        {"seed": 11},
        {"seed": 12, "offsets_ns": 11, "noise_ns": 10},
        {"seed": 13, "rate_hz": 1000, "seconds": 120, "shower_gap_s": 0.75},
    ],
    ids=["80 Hz", "clock offsets", "1 kHz"],
)
def test_real_showers_in_a_busy_sky(sky):
    showers = public_data.grand_events("dc2-showers")
    antennas_m = np.unique(np.concatenate([p for p, _, _ in showers]).round(), axis=0)
    table, kind = busy_sky(antennas_m, showers, **sky)
    accept = wavetag.select(table, hits=False).accept
    steady = np.isin(kind, ["ground", "aircraft"])
    print(f"showers {accept[kind == 'shower'].mean():.1%}; steady {accept[steady].mean():.3%}")
    print(f"slow {accept[kind == 'slow'].sum()} of {np.sum(kind == 'slow')}")
    assert (accept[kind == "shower"].mean() >= 0.98, accept[steady].mean() <= 0.0005) == (
        True,
        True,
    )
    assert accept[kind == "slow"].sum() <= 8  # each one's first few, however long the run


def test_it_finds_each_sources_place_speed_and_rate(tagger, rng):
    tag, sources = (
        tagger(),
        (lambda _: MAST_M, aircraft_m, lambda _: np.array([800.0, 300.0, 1260.0])),
    )
    ids = [[tag(pulse(rng, at_(s), s))["source"] for at_ in sources] for s in np.arange(0, 60, 0.2)]
    assert (ids[0], len(set(map(tuple, ids[5:]))), len(set(ids[-1]))) == ([None] * 3, 1, 3)
    known = {source["id"]: source for source in tag.memory.describe()}
    assert set(known) == set(ids[-1])
    for number, where, within_m, speed in zip(
        ids[-1], sources, (300, 400, 30), (0, 224, 0), strict=True
    ):
        source = known[number]
        assert np.hypot(*(where(59.8)[:2] - [source["north_m"], source["west_m"]])) < within_m
        assert source["speed_m_per_s"] == pytest.approx(speed, abs=40)
        assert (source["rate_hz"], source["age_s"]) == pytest.approx((5, 60), rel=0.15)


def test_a_turning_aircraft_stays_known(tagger, rng):
    tag, turn = (
        tagger(),
        lambda s: np.array([5e3 * np.cos(s / 25), 15e3 + 5e3 * np.sin(s / 25), 6e3]),
    )
    assert sum(tag(pulse(rng, turn(s), s))["accept"] for s in np.arange(0, 200, 0.2)) <= 4


def test_a_wrong_hit_does_not_disguise_a_source(tagger, rng):
    tag, named = tagger(), 0
    for step in range(2000):
        packet = pulse(rng, MAST_M, step / 10, size=20 if step < 20 else 5)
        packet["time_ns"][rng.integers(5)] += rng.uniform(-2000, 2000) * (step >= 20)
        named += (ours := tag(packet))["source"] is not None or not ours["accept"]
    assert named >= 1985


@pytest.mark.parametrize("jump_s", [1e6, -1e6, -30, 18])
def test_a_fixed_source_outlives_a_clock_jump(tagger, rng, jump_s):
    tag = tagger()
    seconds = [*np.arange(0, 40, 0.5), 5e9, *(np.arange(40, 50, 0.5) + jump_s)]
    assert len({tag(pulse(rng, MAST_M, s))["source"] for s in seconds}) == 2  # and nil, at first


def test_a_silent_source_is_forgotten(tagger, rng):
    tag = tagger(veto={"forget_s": 100})
    for seconds in range(30):
        tag(pulse(rng, MAST_M, seconds))
    counts = [
        tag(shower(rng, seconds)) and len(tag.memory.sources()) for seconds in range(30, 200, 5)
    ]
    assert (counts[15], counts[-1], tag(pulse(rng, MAST_M, 200))["source"]) == (1, 0, None)


@pytest.mark.parametrize("rate_hz", [0.25, 5, 1000])
def test_showers_alone_make_no_source_and_hardly_veto_each_other(tagger, rng, rate_hz):
    tag = tagger()
    lost = sum("repeat" in tag(shower(rng, i / rate_hz))["reasons"] for i in range(6000))
    assert (lost <= 45, tag.memory.describe()) == (True, [])


def test_a_flash_that_is_long_over_hides_less_than_a_source_that_has_only_paused(tagger, rng):
    """Both have had as many pulses, from where a shower's maximum can be, and as long a silence."""
    place_m, lost = -70e3 * propagation(78, 40) + [0, 0, 1200], {}
    for lasts_s in (0.5, 300):
        tag = tagger()
        for seconds in np.linspace(-lasts_s, 0, 30):
            tag(pulse(rng, place_m, seconds, size=20))
        assert len(tag.memory.sources()) == 1
        for seconds in range(100):
            tag(shower(rng, seconds))
        lost[lasts_s] = tag(pulse(rng, place_m, 100, size=6, lit=100))["source"] is not None
    assert lost == {0.5: False, 300: True}


def test_a_flood_of_grazing_showers_hardly_vetoes_itself(tagger, rng):
    """Each lights a narrow strip, which tells little of its distance, and all share a thin band of
    the sky. A track must not lend them its own distance."""
    tag, lost = tagger(), 0
    for step in range(6000):
        core_m, k = rng.choice(POSITION_M), propagation(rng.uniform(85, 87.5), rng.uniform(0, 360))
        position_m = POSITION_M[np.sum(np.cross(POSITION_M - core_m, k) ** 2, 1).argsort()[:20]]
        time_ns = rng.normal(sphere_times(position_m, core_m - 200e3 * k), 10)
        lost += "repeat" in tag(packet_of(1, position_m, time_ns, t0_ns=at(step / 1000)))["reasons"]
    assert (lost <= 110, len(tag.memory.sources()) <= 2) == (True, True)


def test_a_flood_of_new_sources_does_not_push_out_a_steady_one(tagger, rng):
    tag, leaks = tagger(), 0
    for step in range(6000):
        if step % 6 == 0:
            other_m = np.append(rng.uniform(-30e3, 30e3, 2), 1500)
            leaks += tag(pulse(rng, MAST_M, step / 500))["source"] is None
        tag(pulse(rng, other_m, step / 500))
    assert (leaks <= 4, len(tag.memory.sources()) <= 128) == (True, True)


def test_the_vetoed_share_is_that_of_the_showers_lost(tagger, rng):
    """A hundred balloons about the distance of showers' maxima, and showers as probes."""
    tag, lost, shares = tagger(), [], []
    distances_m = enumerate(rng.uniform(35e3, 65e3, 100))
    balloons = [-d * propagation(75, 3.6 * i) + [0, 0, 1200] for i, d in distances_m]
    for step in range(2000):
        tag(pulse(rng, balloons[step % 20 + step // 400 * 20], step))
    tag.memory.tracker.state["forget_s"] = 1e9
    for step in range(20_000):
        lost.append(bool(tag(shower(rng, 2000 + 4 * step))["source"]))
        tag(pulse(rng, balloons[step % 100], 2003.9 + 4 * step))  # just before the next probe
        shares += [tag.vetoed_share()] if step % 100 == 99 else []
    # The probes cover 42% of the sky, and all that is hidden lies there.
    assert np.mean(shares) / 0.42 == pytest.approx(np.mean(lost), rel=0.5)
    assert np.sum(lost) >= 20  # enough for that tolerance


def test_a_listed_source_is_vetoed_from_its_first_event_even_without_a_clock(tagger, rng):
    listed = {"name": "mast", **dict(zip(("north_m", "west_m", "up_m"), MAST_M + 60, strict=True))}
    tag = tagger(veto={"sources": [listed]})
    tags = [tag(pulse(rng, MAST_M, seconds)) for seconds in (None, 0, 5000) * 20]
    assert {(t["source"], "repeat" in t["reasons"]) for t in tags} == {(1, True)}
    assert (tag(shower(rng, None))["source"], tag.memory.describe()[0]["name"]) == (None, "mast")


def test_learnt_sources_outlive_a_reload(tagger, rng):
    tag = tagger()
    (number,) = {tag(pulse(rng, MAST_M, s))["source"] for s in range(20)} - {None}
    other = {"north_m": 0, "west_m": 5e4, "up_m": 2000}
    tag.reconfigure(Config.model_validate({"veto": {"sources": [other]}}), hexagonal_array(100))
    assert tag(pulse(rng, MAST_M, 21))["source"] == number


def test_and_a_restart_with_a_file_that_is_ours(bench, rng):
    config, path = "[veto]\nmemory_file = 'sources.json'", bench.folder / "sources.json"
    service = bench.service(config=config)
    number = service.tag_all([pulse(rng, MAST_M, s) for s in range(40)])[-1]["source"]
    (source,) = until(lambda: next_message(service.consumer, b"heartbeat")["sources"])
    assert (source["id"], service.metric("sources", "fixed")) == (number, 1)
    service.process.terminate()
    assert (service.process.wait(30), json.loads(path.read_text())["wavetag_sources"]) == (0, 1)
    service = bench.service(config=config)
    assert service.tag_all([pulse(rng, MAST_M, 9000)])[0]["source"] == number
    path.write_text("somebody's notes")
    service.process.send_signal(signal.SIGTERM)
    assert (service.process.wait(30), path.read_text()) == (0, "somebody's notes")
