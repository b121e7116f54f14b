"""The antennas' states, and blindness, on files and live."""

import itertools
import json
import re
import signal

import numpy as np
import pandas as pd
import pytest

import night
import wavetag
from reference import EPOCH_NS
from rig import next_message, run, until
from wavetag.detector.account import Account
from wavetag.simulation.dirt import Dirt
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import HitPipeline
from wavetag.wire.format import pack

pytestmark = pytest.mark.filterwarnings("ignore::wavetag.InputWarning")


def spells_of(table, hits=True, layout=night.LAYOUT):
    """As a state, an antenna and two times in seconds."""
    tags, account = wavetag.select(table, layout=layout, hits=hits), Account()
    for rows in np.array_split(np.arange(len(tags)), 3):
        account.add(tags[rows])
    account.finish()
    return [(*s[:2], *(np.subtract(s[2:4], EPOCH_NS) / 1e9).round()) for s in account.spells()]


def near(*spells, within_s):
    return [pytest.approx(spell, abs=within_s) for spell in spells]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("hits", "random_hz"), [(True, 0), (True, 500), (False, 0)])
def test_300_showers_name_exactly_the_six_boards_that_were_swapped(seed, hits, random_hz):
    rng = np.random.default_rng(seed)
    table = night.events(rng, np.arange(300) * 10.0 ** (seed % 4 - 2), random_hz=random_hz)
    assert spells_of(table, hits) == []
    table, ids = night.swapped(rng, table, 6)
    assert sorted(s[:2] for s in spells_of(table, hits)) == [("suspect", i) for i in ids]


@pytest.fixture(scope="module")
def steady():
    rng = np.random.default_rng(5)
    return night.events(rng, night.poisson_s(rng, 20, 400), 0.05, 200)


def test_each_fault_has_its_own_times(steady, rng):
    table = night.without(steady, [107], 0, 100)
    table = night.without(table, [127], 150, 999)
    table = night.slipped(night.slipped(table, 135, 50, 120, 2000), 150, 200, 300, -60)
    events = table[night.during(table, 250, 330)].groupby("event").time_ns.median().sample(frac=0.7)
    time_ns = events.to_numpy(int) + rng.integers(-15_000, 15_000, len(events))
    table = pd.concat(
        [table, pd.DataFrame({"event": events.index, "antenna": 119, "time_ns": time_ns})]
    )
    assert spells_of(table) == near(
        ("down", 107, 0, 100),
        ("suspect", 135, 50, 120),
        ("down", 127, 150, 400),
        ("suspect", 150, 200, 300),
        ("noisy", 119, 250, 330),
        within_s=4,
    )


def test_hits_with_their_own_positions_need_no_layout(steady):
    table = night.without(steady, [127], 150, 999)
    places = pd.DataFrame(night.LAYOUT.position_m, night.LAYOUT.ids, ["north_m", "west_m", "up_m"])
    table = table.join(places, "antenna")
    assert spells_of(table, layout=None) == near(("down", 127, 150, 400), within_s=3)
    assert spells_of(table.assign(antenna=table.groupby("event").cumcount()), layout=None) == []


def test_a_third_of_the_array_loses_power(steady):
    dead = night.LAYOUT.ids[:24].tolist()
    spells = sorted(spells_of(night.without(steady, dead, 100, 300)))
    assert spells == near(*(("down", i, 100, 300) for i in dead), within_s=6)


def test_antennas_that_only_a_transmitter_lit_are_not_down_when_it_stops(steady, rng):
    rare = night.events(rng, night.poisson_s(rng, 0.1, 400))
    lit = night.without(steady, night.LAYOUT.ids[:24], 30, 999)
    spells = spells_of(night.merged(lit, rare))
    assert [s for s in spells if s[3] < 200] == []  # later ones have not had their trial yet


@pytest.mark.parametrize("rate_hz", [2, 20])
def test_jitter_is_named_within_a_minute(rng, rate_hz):
    table = night.events(rng, night.poisson_s(rng, rate_hz, 110), 0.5)
    assert spells_of(night.jittered(rng, table, 60, 999)) == near(
        ("blind", None, 60, 110), within_s=4
    )


def test_neither_added_noise_nor_a_transmitter_that_stops_is_blindness(steady, rng):
    def chance(rate_hz, start_s):
        times_s = start_s + night.poisson_s(rng, rate_hz, 200 - start_s)
        return night.jittered(rng, night.events(rng, times_s, size=(5, 7)), 0, 999, 5000)

    early = steady[night.during(steady, 0, 200)]
    assert spells_of(night.merged(early, chance(40, 100))) == []
    assert spells_of(night.merged(early[night.during(early, 0, 100)], chance(8, 0))) == []


@pytest.mark.slow
def test_an_hour_of_the_hard_sky_raises_no_alarm():
    sky = Simulator(hexagonal_array(), 11, 0.1, hard=True, dirt=Dirt(300.0)).events(0.5)
    events = list(itertools.takewhile(lambda e: e.t0_ns < 1_800_003_600 * 10**9, sky))
    table = {
        "event": np.repeat([e.event for e in events], [len(e.antenna) for e in events]),
        "antenna": np.concatenate([e.antenna for e in events]),
        "time_ns": np.concatenate([e.t0_ns + e.time_ns for e in events]),
    }
    assert spells_of(table, layout=hexagonal_array()) == []
    assert spells_of(table, False, hexagonal_array()) == []


@pytest.mark.slow
def test_a_season_names_the_boards_and_the_run_and_keeps_them_without_its_files(
    rng, tmp_path, client
):
    first, second = (night.events(rng, day + 30.0 * np.arange(150)) for day in (0, 86_400))
    second, ids = night.swapped(rng, second, 2)
    files = tmp_path / "1.csv", tmp_path / "2.csv"
    for number, (table, path) in enumerate(zip((first, second), files, strict=True), 1):
        table.assign(run=number).to_csv(path, index=False)
    layout, season = ("--layout", night.layout_file(tmp_path)), tmp_path / "season"
    workers = "--scheduler", client.scheduler.address
    said = [run("process", *files, *layout, "--out", season, *workers).stderr]
    said.append(run("candidates", *files, *layout).stderr)
    for path in files:
        path.unlink()
    said.append(run("candidates", season).stderr)
    index = json.loads((season / "_season.json").read_text())
    old = {key: index[key] for key in index.keys() - {"spells", "checksum", "checksums"}}
    (season / "_season.json").write_text(json.dumps(old))
    said.append(run("candidates", season).stderr)
    for text in said:
        found = re.findall(
            r"warning: (\w+) antennas in run (\d) from 2027.*UTC: (\d+), (\d+),", text
        )
        assert found == [("suspect", "2", *map(str, ids))], text


def test_the_service_names_suspects_and_forgets_one_that_is_masked(bench, rng):
    service = bench.service("--layout", path := night.layout_file(bench.folder))
    table, ids = night.swapped(rng, night.events(rng, 0.001 * np.arange(300)), 6)
    service.tag_all(night.packets(table))

    def suspects():
        return next_message(service.consumer, b"heartbeat")["suspect_antennas"]

    assert until(suspects) == ids
    assert service.metric("suspect_antennas") == 6
    assert f'wavetag_antenna_fault{{antenna="{ids[0]}",state="suspect"}} 1' in service.get(
        "metrics"
    )
    until(lambda: f"antennas suspect: {', '.join(map(str, ids))}" in service.log, "the log")
    layout = night.LAYOUT.to_pandas()
    layout.assign(masked=layout.id == ids[0]).to_csv(path, index=False)
    service.process.send_signal(signal.SIGHUP)
    until(lambda: suspects() == ids[1:], "the mask")


def test_the_service_says_that_jitter_has_blinded_it_and_that_it_sees_again(bench, rng):
    service = bench.service("--layout", night.layout_file(bench.folder))
    table = night.jittered(rng, night.events(rng, 0.5 * np.arange(400)), 60, 120)
    service.tag_all(night.packets(table)[:200])
    service.wait_for("blind", 1, "no_fronts")
    until(lambda: "fit no front" in "".join(next_message(service.consumer, b"heartbeat")["blind"]))
    until(lambda: "ERROR blind: most events fit no front" in service.log, "the log")
    service.tag_all(night.packets(table)[200:])
    service.wait_for("blind", 0, "no_fronts")


def test_an_unknown_id_is_named_at_a_tenth_of_the_hits(bench, rng):
    service = bench.service("--layout", night.layout_file(bench.folder))
    packets = night.packets(night.events(rng, range(50)))
    for packet in packets:
        packet["antenna"][0] = 900 + packet["event"] % 2
    service.tag_all(packets)
    beat = until(lambda: (b := next_message(service.consumer, b"heartbeat"))["blind"] and b)
    assert beat["unknown_antennas"] == [900, 901]
    assert re.fullmatch("many hits have ids .* layout: 90[01], 90[01]", *beat["blind"])


def test_single_hits_show_a_dead_and_a_noisy_antenna_without_any_event(rng):
    trigger = HitPipeline(Config(hits={"enabled": True}), night.LAYOUT)
    for second in range(40):
        t0_ns = EPOCH_NS + second * 10**9
        for antenna in set(night.LAYOUT.ids.tolist()) - ({120} if second > 5 else set()):
            time_ns = np.sort(rng.integers(0, 10**9, 300 if antenna == 140 else 20)).tolist()
            trigger.process(
                pack({"antenna": antenna, "t0_ns": t0_ns, "time_ns": time_ns}), b"", t0_ns
            )
        assert list(trigger.poll(t0_ns)) == []
        trigger.watcher.tick(t0_ns, trigger.tagged_until_ns)
    assert sorted(spell[:2] for spell in trigger.watcher.news()) == [("down", 120), ("noisy", 140)]
