import numpy as np
import pytest

from reference import apart_deg, array, plane_times, propagation, sphere_times
from rig import packet_of, shower
from wavetag import reconstruct

ACROSS_NORTH = {"zones": [{"min_zenith_deg": 60, "min_azimuth_deg": 350, "max_azimuth_deg": 10}]}


@pytest.mark.parametrize(
    ("cuts", "packet", "reasons"),
    [
        ({}, shower(count=5), []),
        ({}, shower(count=4), ["antennas"]),
        ({}, shower(zenith_deg=89.5, count=200), ["zenith"]),
        ({"min_zenith_deg": 75, "min_antennas": 13}, shower(), ["antennas", "zenith"]),
        ({}, shower(sigma_ns=500), ["pointing"]),
        (ACROSS_NORTH, shower(azimuth_deg=355), ["zone"]),
        (ACROSS_NORTH, shower(azimuth_deg=5), ["zone"]),
        (ACROSS_NORTH, shower(azimuth_deg=15), []),
        (ACROSS_NORTH, shower(azimuth_deg=5, zenith_deg=50), []),
        ({"zones": [{"min_azimuth_deg": 30, "max_azimuth_deg": 50}]}, shower(), ["zone"]),
    ],
)
def test_each_cut_is_named(tagger, cuts, packet, reasons):
    tag = tagger(cuts=cuts)(packet)
    assert (tag["reasons"], tag["accept"]) == (reasons, not reasons)


def test_residuals_of_real_showers_pass_and_worse_ones_fail(tagger, rng):
    position_m = array(rng, 60)
    clean_ns, noise = plane_times(position_m, 60, 10), rng.normal(size=60)
    tags = [tagger()(packet_of(1, position_m, clean_ns + rms * noise)) for rms in (40, 90)]
    assert [tag["reasons"] for tag in tags] == [[], ["residual"]]


@pytest.mark.parametrize(
    ("zenith_deg", "distance_km", "size_m", "reasons"),
    [(75, 3, 500, ["distance"]), (20, 5, 400, []), (75, 30, 1500, []), (84, 150, 9000, [])],
)
def test_a_source_is_rejected_only_if_near_and_low(
    tagger, rng, zenith_deg, distance_km, size_m, reasons
):
    position_m = array(rng, 80, size_m=size_m)
    time_ns = sphere_times(position_m, -1e3 * distance_km * propagation(zenith_deg, 30))
    assert tagger()(packet_of(1, position_m, time_ns))["reasons"] == reasons


def test_the_prescale_takes_one_in_n_by_id_alone(tagger):
    def chosen(ids):
        tag = tagger(cuts={"prescale": 10})
        return {t["event"]: t for t in (tag(shower(i, count=4)) for i in ids) if t["accept"]}

    ids = range(0, 50_000, 10)
    tags = chosen(ids)
    assert len(tags) == pytest.approx(500, abs=70)
    assert tags.keys() == chosen(reversed(ids)).keys()
    assert all("prescaled" in t["flags"] and t["reasons"] == ["antennas"] for t in tags.values())
    assert {t["topic"] for t in tags.values()} == {b"tag.accept"}
    assert "prescaled" not in tagger(cuts={"prescale": 1})(shower())["flags"]


def test_the_cut_flow_counts_every_failure_and_each_first_one(tagger):
    tag = tagger(cuts={"min_zenith_deg": 60})
    for packet in (shower(), shower(count=4, zenith_deg=30), shower(zenith_deg=30), b""):
        tag(packet)
    events, cuts = tag.cut_flow()
    assert (events, [cut for cut in cuts if cut[1]]) == (3, [("antennas", 1, 1), ("zenith", 2, 1)])


class TestOutliers:
    def event(self, rng, count, rms_ns=10):
        position_m = array(rng, count)
        return position_m, plane_times(position_m, 70, 100) + rng.normal(0, rms_ns, count)

    @pytest.mark.parametrize(("count", "wrong"), [(7, 1), (12, 1), (25, 2), (40, 3), (400, 1)])
    def test_wrong_hits_are_named_and_the_rest_fitted(self, tagger, rng, count, wrong):
        tag, found = tagger(), 0
        for _ in range(100):
            position_m, time_ns = self.event(rng, count)
            rows = rng.choice(count, wrong, replace=False)
            time_ns[rows] += rng.uniform(500, 5000, wrong) * rng.choice([-1, 1], wrong)
            ours = tag(packet_of(1, position_m, time_ns))
            rest = reconstruct(np.delete(position_m, rows, 0), np.delete(time_ns, rows))
            if sorted(ours["dropped"]) == sorted(rows):
                found += 1
                assert (ours["n_antennas"], ours["chi2"]) == (
                    count - wrong,
                    pytest.approx(rest.chi2),
                )
        assert found >= 96

    def test_a_far_hit_that_pulls_the_plane_onto_itself_is_found(self, tagger, rng):
        position_m = np.vstack([array(rng, 8, size_m=1000), [7000, 0, 0]])
        time_ns = plane_times(position_m, 50, 100) + np.r_[np.zeros(8), -1000]  # late is a curve
        assert tagger()(packet_of(1, position_m, time_ns, antenna=list(range(50, 59))))[
            "dropped"
        ] == [58]

    def test_a_clock_that_reads_zero_among_epoch_times(self, tagger):
        packet = shower()
        packet["time_ns"] = [0, *(round(t) + 1_800_000_000 * 10**9 for t in packet["time_ns"][1:])]
        tag = tagger()(packet)
        assert (tag["dropped"], tag["accept"]) == ([0], True)
        assert apart_deg(tag, 70, 40) < 0.02

    def test_good_fits_are_never_altered(self, tagger, rng):
        tag = tagger()
        events = (self.event(rng, rng.integers(5, 60), rng.uniform(1, 25)) for _ in range(2000))
        assert not any(tag(packet_of(1, *event))["dropped"] for event in events)

    def test_nearby_sources_are_not_rescued(self, tagger, rng):
        tag, rescued = tagger(), 0
        for _ in range(2000):
            position_m = array(rng, rng.integers(6, 25))
            rescued += bool(
                tag(packet_of(1, position_m, sphere_times(position_m, array(rng, 1))))["dropped"]
            )
        assert rescued <= 10

    def test_the_search_can_be_turned_off(self, tagger, rng):
        position_m, time_ns = self.event(rng, 12)
        time_ns[0] += 2000
        tag = tagger(outliers={"max_dropped": 0})(packet_of(1, position_m, time_ns))
        assert (tag["dropped"], tag["accept"]) == ([], False)


class TestCurvedFronts:
    GRID_M = np.array(
        [(1000 * (i + j % 2 / 2), 866 * j, 0) for i in range(-4, 5) for j in range(-4, 5)]
    )

    def event(self, rng, noise_ns=10):
        order = np.linalg.norm(self.GRID_M - [*rng.uniform(-500, 500, 2), 0], axis=1).argsort()
        position_m = self.GRID_M[order[: rng.integers(7, 16)]]
        source_m = -rng.uniform(8e3, 40e3) * propagation(rng.uniform(30, 70), rng.uniform(0, 360))
        return position_m, rng.normal(sphere_times(position_m, source_m), noise_ns)

    @pytest.mark.parametrize("noise_ns", [0, 10, 20])
    def test_any_source_that_could_be_a_showers_maximum_passes(self, tagger, rng, noise_ns):
        tag = tagger()
        tags = [tag(packet_of(1, *self.event(rng, noise_ns))) for _ in range(1000)]
        assert sum(t["accept"] and not t["dropped"] for t in tags) >= 995
        assert sum(t["residual_ns"] > 60 for t in tags) > 400  # which the plane alone would reject

    def test_a_wrong_hit_is_found_on_them(self, tagger, rng):
        tag, found = tagger(), 0
        for _ in range(1000):
            position_m, time_ns = self.event(rng)
            time_ns[row := rng.integers(len(time_ns))] += rng.uniform(500, 2000) * rng.choice(
                [-1, 1]
            )
            ours = tag(packet_of(1, position_m, time_ns))
            found += ours["accept"] and ours["dropped"] == [row]
        assert found >= 990

    def test_dropping_a_hit_makes_no_shower_of_six_hits_from_the_ground(self, tagger, rng):
        tag, made = tagger(), 0
        for _ in range(10_000):
            position_m = array(rng, 6, size_m=2000)
            time_ns = rng.normal(sphere_times(position_m, array(rng, 1, size_m=6000)), 10)
            ours = tag(packet_of(1, position_m, time_ns))
            made += ours["accept"] and bool(ours["dropped"])
        assert made <= 8  # 1 in 1,000 of them fit their own source too badly to tell

    def test_two_clocks_on_another_second_cost_only_their_hits(self, tagger):
        packet = shower(count=8)
        packet["time_ns"][2] += 1e9
        packet["time_ns"][5] -= 1e9
        ours = tagger()(packet)
        assert (ours["accept"], ours["dropped"]) == (True, [2, 5])
