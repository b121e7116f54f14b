"""What a dirty event's tag says, and where all its hits go."""

import json

import msgpack
import numpy as np
import pandas as pd
import pytest

import dirty
import public_data
import wavetag
from reference import EPOCH_NS, apart_deg, plane_times, propagation, sphere_times
from rig import at, packet_of, run, shower, until
from wavetag.site.layout import hexagonal_array

PLACES_M = hexagonal_array().position_m


def with_hits(packet, antennas, times_ns):
    return packet | {
        "antenna": [*packet["antenna"], *map(int, antennas)],
        "time_ns": [*packet["time_ns"], *map(float, times_ns)],
    }


def transmitter(rng, start_ns=0.0):
    """It stands on a hill, and lights seven antennas far from those of `shower`."""
    lit = dirty.patch(PLACES_M, PLACES_M[150], 7)
    return dirty.pulse_from(rng, PLACES_M, PLACES_M[150] + [2500, 1500, 80], lit, start_ns)


@pytest.mark.parametrize(
    ("name", "clean", "dropped"),
    [
        ("twice-early", "five-hits", []),
        ("twice-two", "eight-hits", []),
        ("early-two", None, [8, 14]),
    ],
)
def test_the_small_cases(name, clean, dropped):
    folder = public_data.SHARED / "cases/221d7cb"
    if not folder.exists():
        pytest.skip("the cases are not beside this checkout")
    with pytest.warns(wavetag.InputWarning) if clean else np.errstate():
        tag = wavetag.select(folder / f"{name}.csv", layout=folder / "layout-25.csv")[0]
    assert tag.accept
    assert sorted(tag.dropped) == dropped
    assert apart_deg(tag, 76, 70) < 0.7
    if clean:
        twin = wavetag.select(folder / f"{clean}.csv", layout=folder / "layout-25.csv")[0]
        assert apart_deg(tag, twin.zenith_deg, twin.azimuth_deg) < 1e-6
    assert "distance" in wavetag.select(folder / "spark.csv")[0].reasons


@pytest.mark.parametrize("lag_ns", [-1100, 0, 20, 1100])
def test_of_an_antennas_hits_the_fit_chooses_one(tagger, lag_ns):
    packet = shower(count=7)
    tag = tagger()(with_hits(packet, [2, 5], np.take(packet["time_ns"], [2, 5]) + lag_ns))
    assert (tag["n_antennas"], tag["dropped"], tag["flags"]) == (7, [], ["duplicate_antenna"])
    assert tag["chi2"] < 1e-3


def test_without_the_search_the_earliest_stays(tagger):
    packet = shower(count=7)
    tag = tagger(outliers={"max_dropped": 0})(with_hits(packet, [2], [packet["time_ns"][2] - 1100]))
    assert "residual" in tag["reasons"]


@pytest.mark.parametrize(("limit", "dropped"), [(2, []), (3, [1, 9, 20])])
def test_a_stated_limit_holds(tagger, limit, dropped):
    packet = shower(count=25)
    for hit, late_ns in ((1, 900), (9, -1500), (20, 2500)):
        packet["time_ns"][hit] += late_ns
    assert tagger(outliers={"max_dropped": limit})(packet)["dropped"] == dropped


@pytest.mark.parametrize("count", [6, 12])
def test_of_two_pulses_the_tag_is_the_showers_and_the_veto_learns_the_other(tagger, rng, count):
    tag = tagger()
    for event in range(6):
        packet = shower(event, 60 + 3 * event, 55 * event, count, t0_ns=at(event))
        lit, time_ns = transmitter(rng, rng.uniform(-9000, 9000))
        ours = tag(with_hits(packet, lit, time_ns))
        assert ours["accept"]
        assert "other_front" in ours["flags"]
        assert sorted(ours["dropped"]) == sorted(lit)
        assert apart_deg(ours, 60 + 3 * event, 55 * event) < 0.01
    alone = with_hits({"event": 9, "t0_ns": at(7), "antenna": [], "time_ns": []}, *transmitter(rng))
    assert "repeat" in tag(alone)["reasons"]


def test_a_shower_is_not_vetoed_by_its_own_echo(tagger):
    packet = shower(count=20, t0_ns=at(0))
    tag = tagger()(with_hits(packet, range(6), np.array(packet["time_ns"][:6]) - 1200))
    assert (tag["reasons"], tag["n_antennas"]) == ([], 20)


def test_a_transmitter_among_random_hits_teaches_and_meets_the_veto(tagger, rng):
    tag, source_m, tags = tagger(), np.array([35e3, 20e3, 4500.0]), []
    for event in range(300):
        lit = dirty.patch(PLACES_M, PLACES_M[rng.integers(len(PLACES_M))], rng.integers(6, 15))
        hits = dirty.with_random_hits(
            rng, PLACES_M, dirty.pulse_from(rng, PLACES_M, source_m, lit), 1000
        )
        tags.append(
            tag(
                with_hits(
                    {"event": event, "t0_ns": at(event / 10), "antenna": [], "time_ns": []}, *hits
                )
            )
        )
    assert tags[0]["accept"]
    assert np.mean(["repeat" in each["reasons"] for each in tags[5:]]) >= 0.99
    assert tags[-1]["source_north_m"] == pytest.approx(35e3, rel=0.1)


def test_a_far_hit_that_only_a_bent_front_would_fit_is_left_out(tagger):
    near_m, far_m = PLACES_M[:8], np.array([[-9000.0, 9000.0, 1200.0]])
    k = propagation(70, 40)
    time_ns = sphere_times(np.vstack([near_m, far_m]), PLACES_M[0] - 25e3 * k)
    tag = tagger()(packet_of(1, np.vstack([near_m, far_m]), time_ns + np.r_[np.zeros(8), 400]))
    assert tag["dropped"] == [8]
    assert apart_deg(tag, *dirty.bare_fits(near_m, [(np.arange(8), time_ns[:8])])[0]) < 1e-6


def test_two_choices_that_fit_alike_and_point_apart_widen_the_error(tagger):
    """Four antennas in a row fix no direction, and the fifth has two hits."""
    position_m = np.array([[0, 0, 0], [900, 0, 0], [1800, 0, 0], [2700, 0, 0], [1300, 900, 0.0]])
    one_ns, other_ns = (plane_times(position_m, 70, azimuth) for azimuth in (20, 340))
    time_ns = np.r_[one_ns - one_ns[0], other_ns[4] - other_ns[0]]
    packet = packet_of(1, position_m[[0, 1, 2, 3, 4, 4]], time_ns, antenna=[0, 1, 2, 3, 4, 4])
    tag = tagger()(packet)
    worst_deg = max(apart_deg(tag, 70, 20), apart_deg(tag, 70, 340))
    assert worst_deg > 30
    assert 0.5 * worst_deg < tag["choice_error_deg"] <= tag["error_deg"] < 2 * worst_deg


@pytest.mark.parametrize("allow_upgoing", [False, True])
@pytest.mark.parametrize("relief", [0.0, 0.002, 0.02])
def test_an_up_going_shower_on_a_flat_array_leaves_a_trace(tagger, rng, allow_upgoing, relief):
    position_m, tag = PLACES_M[:30] * [1, 1, relief], tagger(fit={"allow_upgoing": allow_upgoing})
    for azimuth_deg in range(0, 360, 15):
        ours = tag(
            packet_of(1, position_m, rng.normal(plane_times(position_m, 93, azimuth_deg), 2))
        )
        both_deg = [apart_deg(ours, 93, azimuth_deg)]
        if "mirror_zenith_deg" in ours:
            other = {key: ours[f"mirror_{key}"] for key in ("zenith_deg", "azimuth_deg")}
            both_deg.append(apart_deg(other, 93, azimuth_deg))
        assert min(both_deg) < 0.5


def test_the_mirror_comes_with_its_flags_and_is_the_image_in_the_antennas_plane(tagger, rng):
    position_m, tag, flagged = PLACES_M[:20] * [1, 1, 0.005], tagger(), 0
    position_m[:, 2] += 0.1 * position_m[:, 0]
    normal = np.linalg.svd(position_m - position_m.mean(axis=0))[2][2]
    for _ in range(300):
        time_ns = plane_times(position_m, rng.uniform(40, 84), rng.uniform(0, 360))
        ours = tag(packet_of(1, position_m, rng.normal(time_ns, 10)))
        is_flagged = bool({"reflected", "mirror_ambiguous"} & {*ours["flags"]})
        assert ("mirror_zenith_deg" in ours) == is_flagged
        if is_flagged:
            k, flagged = propagation(ours["zenith_deg"], ours["azimuth_deg"]), flagged + 1
            other = propagation(ours["mirror_zenith_deg"], ours["mirror_azimuth_deg"])
            assert other == pytest.approx(k - 2 * (k @ normal) * normal, abs=1e-6)
    assert flagged > 50


def long_table(rng):
    """Three events, of which the second has 40 wrong hits."""
    events, wrong = [], rng.choice(190, 40, replace=False)
    for event in range(3):
        time_ns = plane_times(PLACES_M[:190], 80, 100 * event)
        time_ns[wrong] += (event == 1) * rng.uniform(2000, 9000, 40)
        hits = {"antenna": np.arange(190), "time_ns": at(event) + time_ns.round().astype(int)}
        events.append(
            pd.DataFrame(
                {"event": event, **hits, **dict(zip("xyz", PLACES_M[:190].T, strict=True))}
            )
        )
    return pd.concat(events), sorted(wrong)


def test_a_long_list_of_dropped_hits_is_whole_everywhere(bench, rng, client):
    (table, wrong), path = long_table(rng), bench.folder / "run.csv"
    table.to_csv(path, index=False)
    service = bench.service(daq=False, consumer=False)
    archive = bench.folder / "tags.rec"
    recorder = bench.start("record", archive, "--tags", "--input", service.output, "--count", 3)
    until(lambda: archive.exists() and archive.stat().st_size > 500, "a heartbeat on record")
    run("replay", path, "--output", service.input, "--rate", 0)
    assert recorder.wait(60) == 0
    run("process", path, "--out", bench.folder / "season", "--scheduler", client.scheduler.address)
    expected = wavetag.select(table)[1]
    assert expected.dropped == wrong
    assert min(expected.dropped_residual_ns) > 1900
    stored = (wavetag.read_tags(archive), wavetag.read_tags(bench.folder / "season"))
    for tags in (*stored, wavetag.rank(wavetag.select(table))):
        (tag,) = (tag for tag in tags if tag.event == 1)
        assert tag.dropped == wrong
        assert tag.dropped_residual_ns == pytest.approx(expected.dropped_residual_ns)
        assert sorted(map(len, tags.dropped)) == [0, 0, 40]
    for command in ("reconstruct", "candidates"):
        assert " ".join(map(str, wrong)) in run(command, path, "--format", "csv").stdout
    assert service.metric("hits_dropped_total") == 40
    assert service.metric("event_hits_total") == 570


def test_the_largest_event_keeps_its_front_and_lists_every_wrong_hit(tagger, rng):
    position_m = rng.uniform(-1e4, 1e4, (20_000, 3)) * [1, 1, 0.01]
    time_ns, wrong = plane_times(position_m, 70, 10), np.flatnonzero(rng.random(20_000) < 0.05)
    time_ns[wrong] += rng.uniform(500, 2000, len(wrong))
    tag = tagger()(msgpack.packb(packet_of(1, position_m, time_ns)))
    assert tag["dropped"] == wrong.tolist()


def test_explain_says_why_each_hit_was_left_out(tmp_path, rng):
    lit, other_ns = transmitter(rng, 4000)
    time_ns = plane_times(PLACES_M, 70, 40) - plane_times(PLACES_M, 70, 40)[0]
    time_ns[3] += 900
    far = int(
        np.linalg.norm(np.cross(PLACES_M - PLACES_M[0], propagation(70, 40)), axis=1).argmax()
    )
    antenna = np.r_[:12, 5, far, lit]
    times = np.r_[time_ns[:12], time_ns[5] - 1100, time_ns[far], other_ns]
    hits = {"event": 1, "antenna": antenna, "time_ns": times}
    pd.DataFrame(hits | dict(zip("xyz", PLACES_M[antenna].T, strict=True))).to_csv(
        tmp_path / "e.csv", index=False
    )
    command = "explain", tmp_path / "e.csv", "--event", 1
    why = {
        h["antenna"]: h["why"] for h in json.loads(run(*command, "--format=json").stdout)["dropped"]
    }
    assert why == {
        3: "it came 900 ns after the front of the other hits",
        5: "its antenna has another hit, 1,100 ns later, which is in the fit",
        far: "it is too far from the other hits for them to confirm it",
        **dict.fromkeys(lit.tolist(), "it lies on another front"),
    }
    run(*command, "--plot", tmp_path / "e.svg")
    for cause in ("off the front", "too far to confirm", "on another front", "other pulse"):
        assert cause in (tmp_path / "e.svg").read_text()


@pytest.mark.parametrize("stretch", [1, 2, 5])
def test_random_hits_cast_no_doubt_on_the_unit_of_time_but_a_wrong_unit_does(rng, recwarn, stretch):
    lit = np.arange(12)
    showers = [(lit, stretch * plane_times(PLACES_M[lit], 80, 9 * i)) for i in range(40)]
    dirty.tags_of(
        PLACES_M[:25], [dirty.with_random_hits(rng, PLACES_M[:25], h, 3000) for h in showers]
    )
    assert any("implausible" in str(each.message) for each in recwarn) == (stretch > 1)


def test_simulate_adds_the_dirt_that_it_is_asked_for(tmp_path):
    def simulated(*flags):
        run("simulate", "--table", tmp_path / "t.csv", "--count", 1500, *flags)
        return pd.read_csv(tmp_path / "t.csv")

    clean, random, second = (
        simulated(*f) for f in ([], ["--random-hz=500"], ["--second-pulses=0.1"])
    )
    windows_ns = clean.groupby("event").time_ns.agg(np.ptp) + 20_000
    assert len(random) - len(clean) == pytest.approx(
        len(PLACES_M) * 500e-9 * windows_ns.sum(), rel=0.05
    )
    assert len(clean.merge(random)) >= len(clean)
    moved = second.merge(clean, on=["event", "antenna"]).eval("time_ns_x - time_ns_y")
    moved = moved[moved != 0]
    assert len(moved) == pytest.approx(0.1 * len(clean), rel=0.1)
    assert moved.abs().between(799, 2001).all()
    assert np.mean(moved < 0) == pytest.approx(0.8, abs=0.04)
    assert "--noise-hz" in run("simulate", "--hits", "--random-hz=5", status=2).stderr


def test_the_real_candidates_come_through_the_service_among_random_hits(bench, rng):
    antennas_m, showers = dirty.public("gp80-candidates")
    events = [dirty.with_random_hits(rng, antennas_m, hits, 1000) for hits in showers]
    table = dirty.table(antennas_m, events, rng)
    table |= dict(zip("xyz", table.pop("position_m").T, strict=True))
    table["t0_ns"] = EPOCH_NS + 10**12 * table["event"]
    pd.DataFrame(table).to_csv(bench.folder / "dirty.csv", index=False)
    service = bench.service(config="[fit]\nrefractive_index = 1.000136", daq=False)
    run("replay", bench.folder / "dirty.csv", "--output", service.input, "--rate", 0)
    tags = service.tags(54)
    off_deg = np.array(
        [apart_deg(t, *d) for t, d in zip(tags, public_data.published_candidates(), strict=True)]
    )
    accept = np.array([tag["accept"] for tag in tags])
    print(
        f"{accept.sum()} accepted; {np.sum(off_deg < 0.01)} exact; {np.sum(off_deg < 1)} within 1°"
    )
    assert service.metric("hits_dropped_total") > 60
    assert np.sum(accept & (off_deg < 1)) >= 51
    assert np.sum(off_deg < 0.01) >= 48
