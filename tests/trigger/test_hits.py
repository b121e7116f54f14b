"""The event builder, on a clock of arrival that the tests control."""

import itertools
import operator

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reference import EPOCH_NS, C, apart_deg, plane_times, sphere_times
from wavetag.site.layout import Layout, hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import HitPipeline

MS = 1_000_000
SMALL = hexagonal_array(40)
ALL = range(40)


class Builder(HitPipeline):
    def __init__(self, layout=SMALL, **hits):
        config = {
            "hits": {"enabled": True, "buffer_hits": 100_000, **hits},
            "veto": {"enabled": False},
        }
        super().__init__(Config.model_validate(config), layout)
        self.tags = []

    def send(self, now_ms, antenna, times, t0_ns=EPOCH_NS):
        packet = {"antenna": int(antenna), "time_ns": [int(t) for t in times], "t0_ns": t0_ns}
        assert self.process(msgpack.packb(packet), b"", round(now_ms * MS)) is None

    def send_hits(self, now_ms, hits):
        first = operator.itemgetter(0)
        for antenna, own in itertools.groupby(sorted(hits, key=first), first):
            self.send(now_ms, antenna, [t for _, t in own])

    def report(self, now_ms, antennas, passed_ms):
        for antenna in antennas:
            self.send(now_ms, antenna, [], EPOCH_NS + passed_ms * MS)

    def wait(self, now_ms=None):
        tags = self.flush() if now_ms is None else self.poll(round(now_ms * MS))
        self.tags += [msgpack.unpackb(payload) for _, payload in tags]
        return [hits_of(tag) for tag in self.tags]

    def count(self, name):
        return self.counters.record[name]


def hits_of(tag):
    return {(a, t - EPOCH_NS) for a, t in zip(tag["antenna"], tag["time_ns"], strict=True)}


def front(at_ns, antennas=range(8), zenith_deg=70, azimuth_deg=40, layout=SMALL):
    time_ns = plane_times(layout.position_m[list(antennas)], zenith_deg, azimuth_deg)
    return {
        (int(a), at_ns + round(t)) for a, t in zip(antennas, time_ns - time_ns.min(), strict=True)
    }


def test_a_window_closes_as_soon_as_every_antenna_has_passed_it():
    builder = Builder()
    builder.send_hits(50, front(MS))
    builder.report(60, ALL[:-1], 50)
    assert builder.wait(70) == []
    builder.report(80, ALL[-1:], 50)
    assert builder.wait(80) == [front(MS)]
    (tag,) = builder.tags
    assert (tag["event"], tag["accept"], tag["wait_ns"]) == (1, True, 30 * MS)
    assert apart_deg(tag, 70, 40) < 0.05


def test_a_silent_antenna_costs_one_wait_and_later_nothing():
    builder = Builder(wait_s=0.2, silent_after_s=1)
    for now_ms in range(50, 1600, 50):
        builder.send_hits(now_ms, front((now_ms - 40) * MS))
        builder.report(now_ms, ALL[:-1], now_ms)
        builder.wait(now_ms)
    assert (len(builder.tags), builder.count("live_antennas")) == (31, 39)
    assert [builder.tags[i]["wait_ns"] for i in (0, -1)] == [200 * MS, 0]


def test_antennas_that_are_surveyed_but_not_running_cost_only_the_first_wait():
    builder = Builder(wait_s=0.2)
    for now_ms in range(50, 600, 50):
        builder.send_hits(now_ms, front((now_ms - 40) * MS))
        builder.report(now_ms, range(8), now_ms)
        builder.wait(now_ms)
    assert [tag["wait_ns"] for tag in builder.tags[5:]] == [0] * 6


def test_a_few_antennas_of_a_quiet_array_do_not_speak_for_the_others():
    builder, second = Builder(), front(3000 * MS, range(16), azimuth_deg=200)
    builder.send_hits(0, front(MS, range(6)))
    for now_ms, antennas in ((1500, range(0)), (3000, range(6)), (3100, range(6, 16))):
        builder.send_hits(now_ms, {hit for hit in second if hit[0] in antennas})
        builder.wait(now_ms)
    assert (builder.wait(5000)[1], builder.count("late_hits")) == (second, 0)


def test_the_last_event_comes_out_when_input_stops_and_late_hits_are_counted():
    builder = Builder()
    builder.send_hits(0, front(50 * MS, range(5)))
    assert (builder.wait(999), builder.wait(1000)) == ([], [front(50 * MS, range(5))])
    builder.send(1100, 9, [40 * MS, 50 * MS, 60 * MS])
    builder.wait(1100)
    assert builder.count("late_hits") == 2


@pytest.mark.parametrize("error_ns", [10**9, 3600 * 10**9, -3600 * 10**9, 7 * 10**18, -EPOCH_NS])
def test_a_wild_clock_harms_only_its_own_hits(error_ns):
    builder, expected = Builder(wait_s=0.2), []
    for now_ms in range(50, 2000, 50):
        builder.send(now_ms, 39, [now_ms * MS + error_ns])
        builder.wait(now_ms)
        expected.append(front((now_ms - 20) * MS))
        builder.send_hits(now_ms + 10, expected[-1])
    assert builder.wait(5000) == expected
    assert 20 <= builder.count("late_hits") + builder.count("stray_hits") <= len(expected)


def test_the_whole_clock_may_restart():
    builder, expected = Builder(wait_s=0.2), []
    for step, now_ms in enumerate(range(50, 4000, 50)):
        expected.append(front((3_600_000 * (step < 40) + now_ms) * MS))
        builder.send_hits(now_ms, expected[-1])
        builder.wait(now_ms)
    assert builder.wait() == expected
    assert (builder.count("clock_resets"), builder.count("late_hits")) == (1, 0)


def test_a_shower_is_whole_across_a_batch_and_a_second():
    builder, second_ns = Builder(), -EPOCH_NS % 10**9
    hits = front(second_ns - 3000)
    for now_ms, early in ((0, True), (900, False)):
        builder.send_hits(now_ms, [hit for hit in hits if (hit[1] < second_ns) == early])
        builder.wait(now_ms + 500)
    assert builder.wait(3000) == [hits]


def test_simultaneous_showers_are_separate_events_in_ten_thousand_antennas(rng):
    layout = hexagonal_array(10_000)
    places = [
        np.linalg.norm(layout.position_m[:, :2] - p, axis=1).argsort()[:9]
        for p in ([0, 0], [0, 4000], [30e3, 0])
    ]
    showers = [
        front(MS, rows, 65, azimuth, layout)
        for rows, azimuth in zip(places, (40, 200, 40), strict=True)
    ]
    builder, noise = (
        Builder(layout),
        set(zip(rng.integers(0, 10_000, 4000), rng.integers(0, 2 * MS, 4000), strict=True)),
    )
    for antenna, time_ns in sorted(noise.union(*showers), key=lambda hit: hit[1]):
        builder.send(0, antenna, [time_ns])
    events = builder.wait()  # so many antennas make a small event by chance, which must not pass
    accepted = itertools.compress(events, (tag["accept"] for tag in builder.tags))
    assert sorted(map(sorted, accepted)) == sorted(map(sorted, showers))


def test_a_noise_hit_does_not_cost_a_shower_of_five(rng):
    builder, showers = Builder(), []
    for index in range(1, 301):
        showers.append(
            front(
                index * MS,
                rng.choice(10, 5, replace=False),
                rng.uniform(40, 80),
                rng.uniform(0, 360),
            )
        )
        builder.send_hits(
            0, showers[-1] | {(rng.integers(0, 14), index * MS + rng.integers(-2000, 8000))}
        )
    events = builder.wait()
    assert sum(any(hits <= event for event in events) for hits in showers) >= 295
    assert sum(hits in events for hits in showers) >= 275  # a hit that lands on the plane stays


def test_a_nearby_source_stays_whole_and_is_rejected():
    builder = Builder()
    time_ns = sphere_times(SMALL.position_m[:14], [200, 300, 1300])
    hits = {(antenna, round(t)) for antenna, t in enumerate(time_ns)}
    builder.send_hits(0, hits)
    assert (builder.wait(), builder.tags[0]["accept"]) == ([hits], False)


def noisy_stream(rng):
    hits = set(
        zip(
            rng.integers(0, 40, 16_000).tolist(),
            rng.integers(0, 100 * MS, 16_000).tolist(),
            strict=True,
        )
    )
    return hits.union(
        *(front(int(t), range(rng.integers(5, 30))) for t in rng.integers(0, 99 * MS, 20))
    )


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 40))
def test_events_do_not_depend_on_batching_or_interleaving(seed, batches):
    rng = np.random.default_rng(seed)
    hits, whole, pieces, packets = noisy_stream(rng), Builder(), Builder(wait_s=0.25), []
    times = {
        antenna: sorted(t for a, t in hits if a == antenna)
        for antenna in ALL[: rng.choice([39, 40])]
    }
    for antenna, own in times.items():
        whole.send(0, antenna, own)
        now_ms = 0
        for part in np.split(own, np.sort(rng.integers(1, len(own), batches))):
            if len(part):  # each hit arrives within the wait, and each antenna's batches in order
                now_ms = max(now_ms, part[-1] / MS + rng.uniform(0, 120))
                packets.append((now_ms, len(packets), antenna, rng.permutation(part)))
    for now_ms, _, antenna, part in sorted(packets):
        pieces.send(now_ms, antenna, part)
        if rng.random() < 0.3:
            pieces.wait(now_ms)
    for now_ms in range(220, 500, 7):
        pieces.wait(now_ms)
    assert pieces.wait() == whole.wait()
    assert (len(whole.tags) >= 20, pieces.count("late_hits")) == (True, 0)


def test_light_could_connect_every_pair_in_an_event(rng):
    builder = Builder()
    builder.send_hits(0, noisy_stream(rng))
    events = builder.wait()
    assert len(events) > 30
    for (a, t), (b, u) in (pair for event in events for pair in itertools.combinations(event, 2)):
        assert a != b
        assert abs(t - u) <= np.linalg.norm(SMALL.position_m[a] - SMALL.position_m[b]) / C + 302


def test_a_full_buffer_is_counted_and_the_builder_recovers():
    builder = Builder(buffer_hits=1024)
    for antenna in range(5):
        builder.send(0, antenna, np.arange(500) * MS + antenna * 10**5)
    builder.wait(2500)
    builder.send_hits(3000, front(3000 * MS))
    assert (builder.wait(4000), builder.count("overflow_hits")) == ([front(3000 * MS)], 1500)


def test_a_replay_faster_than_the_wait_loses_nothing(rng):
    hits, roomy, tight = noisy_stream(rng), Builder(), Builder(buffer_hits=4096)
    roomy.send_hits(0, [hit for hit in hits if hit[0] < 39])
    for step in range(101):
        tight.send_hits(0, [hit for hit in hits if hit[1] // MS == step and hit[0] < 39])
        tight.wait(0)
    assert tight.wait() == roomy.wait()
    assert (tight.count("overflow_hits"), tight.count("late_hits")) == (0, 0)


def test_offsets_masks_and_reloads_leave_the_listed_times_raw():
    offset_ns = np.arange(40) * 1e6 + 0.25
    builder = Builder(Layout.of(SMALL.ids, SMALL.position_m, offset_ns=offset_ns))
    hits = {(antenna, t + round(offset_ns[antenna])) for antenna, t in front(MS)}
    builder.send_hits(0, hits | {(999, MS)})
    masked = Layout.of(SMALL.ids, SMALL.position_m, offset_ns=offset_ns, masked=SMALL.ids == 2)
    assert builder.reconfigure(builder.config, masked) == []
    assert builder.wait() == [{hit for hit in hits if hit[0] != 2}]
    assert (builder.tags[0]["accept"], builder.count("unusable_hits")) == (True, 1)
    builder.send_hits(9, {(antenna, t + 100 * MS) for antenna, t in hits})
    assert len(builder.reconfigure(builder.config, hexagonal_array(30))) == 1


def test_an_event_packet_is_an_error_here():
    topic, tag = Builder().process(msgpack.packb({"antenna": [1], "time_ns": [1]}), b"", 1)
    assert (topic, "antenna must be" in msgpack.unpackb(tag)["error"]) == (b"tag.error", True)


def test_any_stream_leaves_it_working(rng):
    builder, now_ms = Builder(buffer_hits=4096, wait_s=0.05), 0
    for _ in range(6000):
        now_ms += rng.choice([0, 0.1, 1, 200], p=[0.7, 0.2, 0.099, 0.001])
        spread_ns = rng.choice([1, 10**4, 10**9, 2**62], p=[0.1, 0.8, 0.05, 0.05])
        times = rng.integers(0, spread_ns, rng.choice([0, 1, 3, 200], p=[0.1, 0.6, 0.29, 0.01]))
        t0_ns = rng.choice([round(now_ms) * MS, 2**63 - 1, -(2**63), 0], p=[0.94, 0.02, 0.02, 0.02])
        builder.send(now_ms, rng.integers(-1, 42), times, int(t0_ns))
        if rng.random() < 0.2:
            list(builder.poll(round(now_ms * MS)))
    for later_ms in (1000, 1005):  # the first may only find that the clock has stepped back
        builder.wait(now_ms + later_ms)
    assert builder.count("pending_hits") == 0
    for step in range(1, 20):
        builder.send_hits(now_ms + 2000 + 20 * step, front(step * 20 * MS))
        builder.wait(now_ms + 2000 + 20 * step)
    assert builder.wait()[-1] == front(380 * MS)


@pytest.mark.parametrize("noise_hz", [0, 200, 1000])
def test_a_footprint_with_a_gap_comes_out_whole(rng, noise_hz):
    layout, showers = hexagonal_array(), []
    builder, position_m = Builder(layout, buffer_hits=500_000), layout.position_m
    while len(showers) < 200:
        ends, sizes = (
            position_m[rng.integers(246, size=2)],
            rng.choice([(3, 2), (4, 1), (3, 3), (6, 2)]),
        )
        a, b = (
            np.linalg.norm(position_m - e, axis=1).argsort()[:n]
            for e, n in zip(ends, sizes, strict=True)
        )
        if 3000 < np.linalg.norm(position_m[a, None] - position_m[b], axis=2).min() < 6000:
            along = np.degrees(np.arctan2(*(ends[0] - ends[1])[1::-1]))
            showers.append(front((100 + len(showers)) * 3 * MS, [*a, *b], 80, along, layout))
    count = round(noise_hz * 246 * 0.9)
    noise = set(zip(rng.integers(0, 246, count), rng.integers(0, 900 * MS, count), strict=True))
    builder.send_hits(0, noise.union(*showers))
    events = builder.wait()
    whole = sum(any(hits <= event for event in events) for hits in showers)
    assert whole >= {0: 200, 200: 197, 1000: 188}[noise_hz]


def test_chance_events_are_rejected_by_the_rate_of_hits(rng):
    """Forty antennas at 3 kHz make a few a second."""
    builder = Builder(buffer_hits=1 << 20)
    showers = [front(i * 50 * MS + 10**8, range(6), 78, 31 * i) for i in range(100)]
    for antenna in ALL:
        own = [t for hits in showers for a, t in hits if a == antenna]
        builder.send(0, antenna, [*rng.integers(0, 6000 * MS, 18_000), *own])
    real = [any(len(hits & event) > 3 for hits in showers) for event in builder.wait()]
    chance = [
        tag["reasons"] for tag, is_real in zip(builder.tags, real, strict=True) if not is_real
    ]
    assert chance.count(["chance"]) >= max(10 * chance.count([]), 20)
    assert sum(tag["accept"] for tag in itertools.compress(builder.tags, real)) >= 90


@pytest.mark.parametrize(
    ("pulses", "step_ns"), [(3, 400), (16, 400), (32, 400), (80, 1), (200, 3000)]
)
def test_a_train_of_pulses_is_one_event_and_the_echoes_are_counted(pulses, step_ns):
    layout = hexagonal_array()
    builder, first = Builder(layout), front(MS, range(246), layout=layout)
    builder.send_hits(0, {(a, t + i * step_ns) for a, t in first for i in range(pulses)})
    assert (builder.wait(), builder.count("crowded_hits")) == ([first], 246 * (pulses - 1))


def test_every_antenna_ringing_at_one_instant_is_no_shower(rng):
    builder = Builder(hexagonal_array())
    builder.send_hits(0, [(a, MS + t) for a in range(246) for t in rng.integers(0, 100, 80)])
    assert (len(builder.wait()), builder.tags[0]["accept"]) == (1, False)


@pytest.mark.parametrize("error_s", [0.11, 0.3, 0.39, 1, 3e7, -0.3, -3e7])
@pytest.mark.parametrize("wild", [7, 19])
def test_a_minority_of_clocks_costs_only_its_own_hits_and_is_named(error_s, wild):
    builder, expected, off = Builder(wait_s=0.2), [], range(40 - wild, 40)
    for now_ms in range(50, 2000, 50):
        builder.report(now_ms, off, now_ms + round(1000 * error_s))
        builder.wait(now_ms)
        expected.append(front((now_ms - 45) * MS))
        builder.send_hits(now_ms + 10, expected[-1])
        builder.report(now_ms + 10, range(40 - wild), now_ms)
    (said,) = builder.remarks().values()
    assert f"antennas {40 - wild}, {41 - wild}" in said
    assert ("ahead of" if error_s > 0 else "behind") in said
    assert builder.wait(5000) == expected
