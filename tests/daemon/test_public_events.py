"""Published events and simulated streams through the running service, at its defaults."""

import itertools
import json

import numpy as np
import pytest

import public_data
import wavetag
from reference import EPOCH_NS, apart_deg
from rig import packet_of, run, timeless
from wavetag.simulation.events import SHOWER, Simulator
from wavetag.site.layout import hexagonal_array

TREND = ("--time-unit", "5ns", "--frame", "enu")


def replay(service, folder, count, *options):
    run("replay", *public_data.files(folder), "--output", service.input, "--rate", 0, *options)
    return service.tags(count)


def share(tags, key="accept"):
    return np.mean([bool(tag[key]) for tag in tags])


def test_the_candidates_match_their_published_directions(bench):
    service = bench.service(config="[fit]\nrefractive_index = 1.000136", daq=False)
    tags = replay(service, "gp80-candidates", 54)
    assert service.metric("packets_total") == 54
    service.daq = bench.publisher(service.input)
    events = enumerate(public_data.grand_events("gp80-candidates"))
    epoch = service.tag_all(
        [packet_of(i, p, np.rint(t).astype(int) + EPOCH_NS + i * 10**10) for i, (p, t, _) in events]
    )
    for tag, other, published in zip(tags, epoch, public_data.published_candidates(), strict=True):
        assert apart_deg(tag, *published) < 0.001
        assert apart_deg(other, tag["zenith_deg"], tag["azimuth_deg"]) < 1e-9


@pytest.mark.parametrize(
    ("folder", "count", "least", "most"),
    [
        ("gp80-candidates", 54, 1, 1),
        ("dc2-showers", 165, 1, 1),
        ("gp80-beacon", 373, 0, 0),
        ("trend-run", 2942, 0, 6 / 2942),
    ],
)
def test_acceptance_and_that_reconstruct_and_select_give_the_same_tags(
    bench, folder, count, least, most
):
    options, layout = (
        ((), ()) if folder != "trend-run" else (TREND, (*public_data.files(folder)[1:], *TREND[2:]))
    )
    tags = replay(bench.service(*layout, daq=False), folder, count, *options)
    print(f"accepted {share(tags):.2%}; {share(tags, 'dropped'):.2%} lost a hit")
    assert least <= share(tags) <= most
    assert share(tags, "dropped") <= 0.01
    lines = run("reconstruct", *public_data.files(folder), *options, "--format", "jsonl").stdout
    for tag, line in zip(tags, lines.splitlines(), strict=True):
        live = {k: None if v == np.inf else v for k, v in tag.items() if k != "topic"}
        assert json.loads(line) | {"latency_ns": 0} == live | {"latency_ns": 0}
    table, _, places = public_data.files(folder)
    chosen = wavetag.select(wavetag.read_events(table, places, frame="enu" if options else None))
    assert [timeless(tag) for tag in chosen] == [timeless(tag) for tag in tags]


def test_the_beacon_on_five_antennas(bench, rng):
    service, events = bench.service(), public_data.grand_events("gp80-beacon")
    fives = [
        (p[rows], t[rows], lap)
        for lap in range(20)
        for p, t, _ in events
        for rows in [rng.choice(len(t), 5, replace=False)]
    ]
    tags = service.tag_all([packet_of(0, p, t, t0_ns=lap * 10**11) for p, t, lap in fives])
    print(f"accepted {share(tags):.3%} of {len(tags)}")
    assert share(tags) <= 0.0004


def test_showers_with_one_moved_hit(bench, rng):
    service = bench.service()
    events = [(p, t) for p, t, _ in public_data.grand_events("dc2-showers") if len(t) >= 8] * 10
    moved = [int(rng.integers(len(t))) for _, t in events]
    shifts = rng.uniform(500, 5000, len(events)) * rng.choice([-1, 1], len(events))
    clean = service.tag_all([packet_of(0, *event) for event in events])
    spoilt = [
        packet_of(0, p, t + s * (np.arange(len(t)) == i))
        for (p, t), i, s in zip(events, moved, shifts, strict=True)
    ]
    saved = [
        tag["dropped"] == [row] and apart_deg(tag, true["zenith_deg"], true["azimuth_deg"]) < 0.2
        for tag, true, row in zip(service.tag_all(spoilt), clean, moved, strict=True)
    ]
    print(f"saved {np.mean(saved):.1%} of {len(saved)}")
    assert np.mean(saved) >= 0.992


def test_simulated_showers_in_a_kilohertz_of_background(bench):
    events = list(itertools.islice(Simulator(hexagonal_array(), 1, 0.005).events(1000.0), 60_000))
    accepted = np.array(
        [tag["accept"] for tag in bench.service().tag_all([e.packet() for e in events])]
    )
    showers = np.array([event.kind == SHOWER for event in events])
    print(f"showers {accepted[showers].mean():.1%} of {showers.sum()}")
    print(f"background {accepted[~showers].mean():.3%} of {np.sum(~showers)}")
    assert accepted[showers].mean() >= 0.98
    assert accepted[~showers].mean() <= 0.0005


def test_the_candidates_come_back_from_their_hits_among_noise(bench):
    """At the survey's positions, with 200 Hz on each of its antennas."""
    survey = public_data.data_file("gp80-candidates/layout_rtk.txt")
    events, table = public_data.grand_events("gp80-candidates"), bench.folder / "hits.csv"
    rows = (
        f"{i},{a:.0f},{t}\n"
        for i, (_, times, ids) in enumerate(events)
        for t, a in zip(times, ids, strict=True)
    )
    table.write_text("event,antenna,time_ns\n" + "".join(rows))
    site = ("--layout", survey, "--frame", "enu")
    whole = [
        json.loads(line)
        for line in run("reconstruct", table, *site, "--format", "jsonl").stdout.splitlines()
    ]
    service = bench.service("--hits", *site, config="[veto]\nenabled = false", daq=False)
    sent = run(
        "replay", table, *site, "--output", service.input, "--hits", "--noise-hz", 200, "--rate", 9
    ).stderr
    service.wait_for("packets_total", int(sent.split()[-2]))
    service.wait_for("hits_pending", 0)
    found = 0
    for tag in service.tags(
        int(sum(service.metric("tags_total", d) for d in ("accept", "reject")))
    ):
        index, offset = divmod((tag["first_hit_ns"] - 1_800_000_000 * 10**9) * 9e-9 + 0.001, 1)
        if offset < 0.002:
            found += (
                apart_deg(
                    tag, whole[int(index) - 1]["zenith_deg"], whole[int(index) - 1]["azimuth_deg"]
                )
                < 0.2
            )
        else:
            assert not tag["accept"]
    print(f"found {found} of 54")
    assert found == 54
