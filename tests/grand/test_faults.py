"""What went wrong between the DAQ's real programs, with stand-ins that behave as those do."""

import signal
import time
from collections import Counter

import msgpack
import pytest
import zmq

from daq import Bridge, Run
from rig import at, until
from wavetag.grand.daq import messages
from wavetag.grand.daq.messages import Encoding
from wavetag.grand.daq.rules import STORE_HITS
from wavetag.grand.simulation.standins import Centre, Unit

OLD, NEW = Encoding.text, Encoding.matched


def started(bench, encoding=OLD, units=8, wait_s=1.2, **how):
    """The service has the built-in survey, of which only these few antennas run."""
    bridge = Bridge(bench, range(units))
    service, daq = bridge.serve(wait_s=wait_s), Run(bench, bridge, encoding, **how)
    daq.start_centre()
    daq.until_triggering()
    return bridge, service, daq


def kill(process):
    process.kill()
    process.wait()


@pytest.mark.parametrize("encoding", Encoding)
def test_every_shower_is_stored_or_counted_through_a_restart_of_each_program(bench, encoding):
    bridge, service, daq = started(bench, encoding, mode=3)
    daq.settle()
    service.send_signal(signal.SIGSTOP if encoding is NEW else signal.SIGKILL)
    daq.until_triggering(False)
    kill(service)
    bridge.serve()
    daq.until_triggering()
    count = daq.settle(1)
    # Neither handover lost a second, or triggered one twice.
    gone = {min(shower)[1] // 10**9 for shower in daq.showers[:count] if daq.lacking(shower)}
    assert gone <= bridge.lost_seconds()
    assert max(Counter(daq.centre.seconds_judged).values()) == 1
    assert (bridge.metric("fail_opens_total"), bridge.metric("seconds_lost_total") <= 1) == (
        1,
        True,
    )
    assert ("1.3.1 of the DAQ is unsafe" in bridge.health()[1]) == (encoding is Encoding.binary)

    kill(bridge.process)
    bridge.start()
    daq.until_triggering()
    daq.until(lambda: bridge.metric("seconds_lost_total"), "the gap to be counted")
    daq.units.pop(3).close()
    daq.settle()
    assert {unit.mode for unit in daq.units.values()} == {3}
    daq.units[3] = daq.unit(3)
    daq.kill_centre()
    daq.until(lambda: bridge.metric("dropped_total", "centre"), "messages with nowhere to go")
    daq.start_centre()
    daq.until(lambda: len(daq.showers[-1]) == 8, "the new centre to start the new unit")
    showers = daq.showers[: daq.settle()]

    lost = [
        s
        for s in showers
        if daq.lacking(s) - {3} and min(s)[1] // 10**9 not in bridge.lost_seconds()
    ]
    daq.until(lambda: bridge.metric("events_incomplete_total") >= len(lost), "the count")
    assert bridge.metric("events_incomplete_total") <= sum(bool(daq.lacking(s)) for s in showers)
    assert (len(lost) < 20, len(bridge.lost_seconds()) < 10) == (True, True)
    assert all(len(set(numbers := daq.numbers(s))) <= 1 and len(numbers) <= 8 for s in showers)
    assert not any(unit.has_crashed for unit in daq.units.values())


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
    assert min(daq.numbers(daq.showers[daq.settle(3)])) >= 2**31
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


def test_a_delay_that_the_stores_cannot_bear_shows_and_hands_back(bench):
    bridge, _, daq = started(bench, noise_hz=500, wait_s=3.4)
    daq.settle()
    daq.units.pop(7).close()  # each second now waits for it
    daq.until(lambda: bridge.metric("trouble", "delay"), "the delay to show")
    daq.until_triggering(False)
    status, text = bridge.health()
    assert (status, bridge.metric("trouble", "shortfall")) == (503, 1)
    assert "where the DAQ would lose" in text
    assert "did not reach the centre" in bridge.log
    assert bridge.metric("waveforms_lost_total", "2") > 0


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
