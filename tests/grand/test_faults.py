"""What went wrong between the DAQ's real programs, with stand-ins that behave as those do."""

import math
import signal
import sys
import time
from collections import Counter
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq

import wavetag
from daq import Bridge, Run
from daq_chaos import DaqChaos
from rig import at, endpoint, until
from wavetag.grand.bridge.audit import Audit
from wavetag.grand.daq import messages
from wavetag.grand.daq.messages import Encoding
from wavetag.grand.daq.rules import STORE_HITS
from wavetag.grand.simulation.standins import Centre, Unit
from wavetag.site.layout import hexagonal_array

OLD, NEW = Encoding.text, Encoding.matched


def started(bench, encoding=OLD, units=8, wait_s=1.2, **how):
    """The service has the built-in survey, of which only these few antennas run."""
    bridge = Bridge(bench, range(units))
    service, daq = bridge.serve(wait_s=wait_s), Run(bench, bridge, encoding, **how)
    daq.start_centre()
    daq.until_triggering()
    return bridge, service, daq


def second_of(shower):
    return min(shower)[1] // 10**9


def kill(process):
    process.kill()
    process.wait()


@pytest.mark.parametrize("encoding", [OLD, NEW])
def test_every_shower_is_stored_or_counted_whatever_befalls_the_programs(bench, encoding):
    chaos = DaqChaos(bench, encoding, seed=encoding.value)
    chaos.run(rounds=1)
    chaos.daq.until(lambda: not chaos.uncounted(), "the count")
    assert chaos.stored_twice() == 0
    assert 0 < len(chaos.lost()) < 0.5 * len(chaos.showers)
    assert chaos.longest_well_while_losing_s() < 6


def test_the_guides_steps_put_the_bridge_in_and_take_it_out(bench):
    bridge = Bridge(bench, range(8), "listen", start=False)
    daq = Run(bench, bridge)
    daq.start_centre(bridge.own)
    bridge.start()
    daq.until(bridge.readings, "the bridge")
    for endpoints in (bridge.listen, bridge.own):  # the centre's YAML file
        daq.settle()
        daq.centre.command(messages.STOP)
        daq.until(lambda: not any(unit.running for unit in daq.units.values()), "the run's end")
        daq.kill_centre()
        daq.wait(0.3 if endpoints is bridge.listen else 3)  # as the guide says
        daq.start_centre(endpoints)
    passed = bridge.metric("waveforms_passed_total")
    daq.settle()
    assert bridge.metric("waveforms_passed_total") == passed > 0
    assert bridge.metric("seconds_lost_total") == 0
    assert bridge.health() == (200, "ok; the centre triggers: listening\n")


def test_a_restart_of_the_service_loses_nothing_and_one_of_the_bridge_counts_truly(bench):
    bridge, service, daq = started(bench, noise_hz=100)
    for unit in daq.units.values():
        unit.blank_every = math.inf
    first = daq.settle(2)
    service.terminate()
    daq.until_triggering(False)
    bridge.serve(wait_s=2.5)
    daq.until(lambda: "has not yet shown" in bridge.log or "is behind" in bridge.log, "its trial")
    daq.until_triggering()
    showers = daq.showers[first : daq.settle(1)]
    assert sum(map(len, map(daq.lacking, showers))) < 0.15 * 8 * len(showers)  # the centre's is 0.1
    assert bridge.metric("fail_opens_total") >= 1  # on a busy machine it rightly hands back again
    assert bridge.metric("seconds_lost_total") == 0
    assert max(Counter(daq.centre.seconds_judged).values()) == 1

    first = daq.settle(1)
    kill(bridge.process)
    daq.wait(3)
    bridge.start()
    daq.until(lambda: bridge.metric("seconds_lost_total"), "the gap")
    gone = [second_of(s) for s in daq.showers[first : daq.settle()] if not daq.numbers(s)]
    # The gap reaches back to any shower whose missing waveforms had yet to be counted.
    harmed = [second_of(s) for s in daq.showers[first - 4 * 7 :] if daq.lacking(s)]
    assert 3 <= bridge.metric("seconds_lost_total") <= max(gone) - min(harmed) + 3
    # The units' stores may all turn over at once, and take two seconds that the centre has yet to
    # judge. It requests those showers in vain, and so they are counted one by one.
    unnamed = [second for second in gone if second not in bridge.lost_seconds()]
    assert len(set(unnamed)) <= 2
    daq.until(lambda: bridge.metric("events_incomplete_total") >= len(unnamed), "their count")


def test_a_loss_that_a_killed_bridge_had_yet_to_count_is_named_after_its_restart(bench):
    bridge, _, daq = started(bench)
    daq.settle()
    daq.units[3].blank_every = 1
    daq.until(lambda: bridge.metric("waveforms_unsound_total", "3") > 2, "blank waveforms")
    daq.units[3].blank_every = math.inf
    daq.wait(2.5)
    counted = bridge.metric("events_incomplete_total")
    kill(bridge.process)
    bridge.start()
    daq.until(bridge.lost_seconds, "the gap")
    # The centre asks later than we do, so the blanks may be of seconds before the handover.
    blank = [second_of(s) for s in daq.showers[4:] if daq.lacking(s) == {3}]
    assert blank
    assert sum(second not in bridge.lost_seconds() for second in blank) <= counted


@pytest.mark.parametrize(("is_stalled", "split"), [(True, [7]), (False, [])])
def test_a_second_is_lost_in_part_if_our_stall_divides_it(is_stalled, split):
    audit, unit = Audit(), SimpleNamespace(id=1, encoding=OLD)
    audit.give(unit, np.array([7_100_000_000]), 100.0)
    for now_s in [103.0] if is_stalled else np.arange(100.05, 103, 0.05):
        audit.settle(now_s)
    for second in (7, 8, 8):
        audit.give(unit, np.array([second * 10**9 + 200]), 103.01)
    assert audit.split == split


def test_a_dead_unit_costs_only_its_own_data_and_each_fault_names_its_party(bench):
    bridge, _, daq = started(bench, noise_hz=200, wait_s=2.5)
    daq.settle(4)
    daq.until_triggering()
    first = daq.settle(1)
    daq.units.pop(7).close()
    daq.units[7] = daq.unit(7)  # which is idle
    assert (
        daq.until_health(503) == "the units 7 have stopped reporting, or are idle after a restart\n"
    )
    showers = daq.showers[first : daq.settle(1)]
    assert sum(len(daq.lacking(s) - {7}) for s in showers) < 0.07 * 7 * len(showers)
    daq.units[2].blank_every = 1
    daq.until_health(503, "the units 2 give no sound answer")
    assert (
        bridge.metric("waveforms_unsound_total", "2")
        >= bridge.metric("waveforms_lost_total", "2")
        > 2
    )
    daq.kill_centre()
    said = daq.until_health(503, "the centre has gone")
    assert ("unit" in said, "service" in said) == (False, False)
    daq.units[2].blank_every = math.inf
    daq.start_centre()
    daq.until_health(200)
    daq.settle()


@pytest.mark.parametrize("encoding", [OLD, NEW])
def test_a_centre_that_triggers_and_stores_nothing_shows(bench, encoding):
    daq = Run(bench, bridge := Bridge(bench, range(8)), encoding)
    daq.start_centre()
    daq.settle()
    assert bridge.health()[0] == 200
    daq.centre.cost_s = 1.0
    assert "requested nothing" in daq.until_health(503, "the centre triggers by itself")
    daq.kill_centre()
    daq.start_centre()
    daq.until_health(200)
    daq.until(lambda: bridge.metric("seconds_lost_total") >= 7, "the count")


def test_a_frozen_centre_shows_and_keeps_its_connection(bench):
    bridge = Bridge(bench, [1], "listen")
    script = (
        "import sys, zmq; (s := zmq.Context().socket(zmq.DEALER)).connect(sys.argv[1]); s.recv()"
    )
    centre = bench.spawn([sys.executable, "-c", script, bridge.listen[1]])
    daq = Run(bench, bridge)
    daq.until(lambda: daq.units[1].peer, "the greeting")
    centre.send_signal(signal.SIGSTOP)
    daq.until_health(503, "frozen")
    centre.send_signal(signal.SIGCONT)
    daq.until_health(200)
    assert "free for anyone" not in bridge.log


def test_1_3_1_is_called_unsafe(bench):
    bridge, _, daq = started(bench, Encoding.binary)
    assert min(daq.numbers(daq.showers[daq.settle(4)])) >= 2**31
    assert "1.3.1 of the DAQ is unsafe" in bridge.health()[1]


def test_a_block_of_zeros_costs_one_hit_of_a_file_that_splits_records(bench):
    daq = Run(bench, SimpleNamespace(own={i: endpoint() for i in range(8)}))
    daq.start_centre(daq.bridge.own)
    daq.has_showers = False
    daq.until(lambda: all(unit.running for unit in daq.units.values()), "all eight units")
    daq.has_showers, daq.centre.records, daq.units[3].blank_every = True, [], 7
    daq.until(lambda: len(daq.centre.records) >= 160, "twenty events")
    daq.centre.records = [r for r in daq.centre.records if int.from_bytes(r[12:16], "little") <= 16]
    daq.centre.save(bench.folder)
    with pytest.warns(wavetag.InputWarning) as warned:
        events = wavetag.read_events(
            sorted(bench.folder.glob("*.dat")), hexagonal_array(), times="trigger"
        )
    assert [str(w.message).partition(": ")[2] for w in warned] == [
        "leaving out 2 records with a block of zeros, from unit 3"
    ]
    assert (len(events), len(events.antenna)) == (16, 126)


def test_a_bridge_that_starts_during_a_direct_run_takes_the_next_one(bench):
    bridge = Bridge(bench, range(8), "listen", start=False)
    daq = Run(bench, bridge)
    daq.start_centre(bridge.own)
    bridge.start()
    daq.until(bridge.readings, "the bridge")
    daq.settle()
    direct = daq.centre  # it is slow to leave, so the units ignore the bridge's first call
    daq.start_centre()
    daq.until(lambda: bridge.metric("forwarded_total", "unit") >= 48, "the start of the run")
    daq.until(lambda: bridge.health()[0] == 503, "the alarm")
    assert "no unit sends any data" in bridge.health()[1]
    direct.close()
    daq.settle()
    assert (bridge.health()[0], bridge.metric("units_reporting")) == (200, 8)


def test_a_restarted_bridge_greets_the_units_in_the_mode_of_the_run(bench):
    bridge, _, daq = started(bench, mode=3)
    daq.settle()
    kill(bridge.process)
    for unit in daq.units.values():
        unit.peer = b""
    bridge.start()
    daq.until_triggering()
    assert min(daq.numbers(daq.showers[daq.settle(1)])) >= 2**31
    assert {unit.mode for unit in daq.units.values()} == {3}


def test_antennas_that_are_not_running_delay_nothing_and_a_split_second_loses_no_hit(bench):
    bridge = Bridge(bench, range(12))
    service = bench.service(
        "--hits",
        config="[hits]\nwait_s = 2.5\n[veto]\nenabled = false",
        daq=False,
        consumer=False,
        source=bridge.hits,
        output=bridge.tags[0],
    )
    daq = Run(bench, bridge, noise_hz=400)
    daq.start_centre()
    daq.until_triggering()
    first = daq.settle(4)
    daq.until(lambda: 3 < time.time() * 10 % 10 < 6, "the middle of a second")
    daq.centre.command(*messages.START)  # the run restarts, and each unit sends half a second
    last = daq.settle(3)
    assert bridge.metric("decision_delay_seconds") < 0.5
    assert service.metric("hits_late_total") == 0
    assert sum(len(daq.lacking(s)) for s in daq.showers[first:last]) <= 1.2 * (last - first)


def test_a_t2_that_ends_with_the_next_seconds_first_hit_does_not_vouch_for_that_second(bench):
    bridge, fed = Bridge(bench, [1], "listen"), bench.socket(zmq.SUB, subscribe=b"")
    fed.connect(bridge.hits)
    until(lambda: (fed.poll(0), bridge.readings())[1])
    with Unit(bridge.own[1], running=True) as unit, Centre(bridge.listen):
        until(lambda: (unit.step(), unit.peer)[1])
        for index in range(STORE_HITS):  # the last one fills the store
            unit.hit(at(0.1 + index * 1e-4 if index < STORE_HITS - 1 else 1.2))
        hits, end = (msgpack.unpackb(fed.recv()) for _ in range(2))
    assert (hits["t0_ns"] + hits["time_ns"][-1], end["t0_ns"]) == (
        at(1.2),
        at(1.2) // 10**9 * 10**9,
    )


def test_a_service_that_is_too_slow_for_the_stores_is_not_given_the_trigger(bench):
    daq = Run(bench, bridge := Bridge(bench, range(8)), noise_hz=300)
    daq.start_centre()
    daq.centre.cost_s = 0
    daq.until(lambda: bridge.metric("units_reporting") == 8, "the run")
    hits, tags = bench.socket(zmq.SUB, subscribe=b""), bench.publisher(bridge.tags[0], wait=False)
    hits.connect(bridge.hits)

    def beat(delay_s):
        until_ns = time.time_ns() - int(delay_s * 1e9)
        said = {"instance": "a", "seq": 0, "started_ns": 1, "input_connected": True}
        tags.send_multipart([b"heartbeat", msgpack.packb(said | {"tagged_until_ns": until_ns})])
        return bridge.metric("triggering")

    end_s = time.monotonic() + 6
    daq.until(lambda: beat(1.6) or time.monotonic() > end_s, "six seconds")
    assert not bridge.metric("triggering")
    daq.until(lambda: beat(0.2), "its proof")


@pytest.mark.parametrize("encoding", [OLD, NEW])
def test_periodic_triggers_are_stored_and_are_never_showers(bench, encoding):
    bridge, _, daq = started(bench, encoding, periodic=True)
    daq.has_showers, first = False, len(daq.ticks) + 1
    daq.until(lambda: len(daq.ticks) > first + 2 and not daq.lacking(daq.ticks[first + 2]), "three")
    assert [daq.lacking(tick) for tick in daq.ticks[first : first + 3]] == [set()] * 3
    assert bridge.metric("accepted_total") <= len(daq.showers)
    assert bridge.metric("waveforms_lost_total") == 0


def test_a_centre_of_2026_gets_only_accepted_hits_and_its_refusals_show(bench):
    bridge, _, daq = started(bench, NEW, noise_hz=300)
    seen, note = [], daq.centre._note
    daq.settle()
    daq.centre._note = lambda *t2: (seen.append(t2), note(*t2))
    daq.settle(1)
    given = {(unit, stamp) for _, unit, stamps, _ in seen for stamp in stamps.tolist()}
    assert len(given) >= 32
    assert given <= set().union(*daq.showers)
    assert max(Counter((second, unit) for second, unit, *_ in seen).values()) == 1
    assert (daq.centre.unmatched, daq.centre.late, bridge.health()) == (0, 0, (200, "ok\n"))
    for unit in daq.units.values():
        unit.correlation = 0.5  # which the centre's filter refuses
    daq.until(lambda: bridge.metric("trouble", "shortfall"), "the shortfall")
    assert "the centre refused" in bridge.health()[1]
    assert bridge.metric("events_refused_total") >= 3


def test_the_template_correlation_reaches_the_service(bench):
    bridge, fed = Bridge(bench, [0], "listen"), bench.socket(zmq.SUB, subscribe=b"")
    fed.connect(bridge.hits)
    daq = Run(bench, bridge, NEW)
    daq.units[0].correlation = 0.75
    daq.start_centre()
    daq.until(lambda: fed.poll(0), "a packet")
    packet = msgpack.unpackb(fed.recv())
    correlations = np.frombuffer(packet["template_correlation"])
    assert correlations == pytest.approx([0.75] * len(packet["time_ns"]), abs=1e-4)


def test_an_unknown_format_shows_and_leaves_the_trigger_to_the_centre(bench):
    bridge = Bridge(bench, [1])
    units, centre = bridge.sockets()
    centre[1].send_multipart([b"\0", messages.mode_frame(2), messages.message(0x10FF)])
    peer = units[1].recv_multipart()[0]
    for payload in [messages.times_of(b"")] + [messages.times_of(b"\7" * 16 + b"\0")] * 3:
        units[1].send_multipart([peer, b"\0", payload])
        assert centre[1].recv_multipart() == [b"\0", payload]
    until(lambda: bridge.health()[0] == 503)
    assert bridge.health()[1].count("unknown format") == 2
    assert bridge.metric("malformed_total", "unit") == 3  # an empty T2 is none


def test_with_a_standby_the_loss_of_either_service_changes_nothing(bench):
    bridge = Bridge(bench, range(8), services=2)
    services, daq = [bridge.serve(which=i) for i in (0, 1)], Run(bench, bridge, NEW)
    daq.start_centre()
    daq.until(lambda: bridge.log.count("hearing") == 2, "both")
    daq.until_triggering()
    first = daq.settle(1)
    kill(services[0])
    bridge.serve()
    daq.until(lambda: "has restarted" in bridge.log, "the new service")
    daq.settle(2)
    kill(services[1])
    showers = daq.showers[first : daq.settle(1)]
    assert [len(daq.numbers(shower)) for shower in showers] == [8] * len(showers)
    assert bridge.metric("fail_opens_total") == bridge.metric("waveforms_lost_total") == 0
