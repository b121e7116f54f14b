"""What months alone will bring, with real processes."""

import itertools
import os
import select
import signal
import socket
import subprocess
import sys

import msgpack
import pytest
import zmq

from rig import (
    PATIENCE_S,
    ROOT,
    address,
    endpoint,
    next_message,
    run,
    shower,
    until,
    wait_for_subscription,
)
from wavetag.metrics.reading import read_metrics
from wavetag.net.gaps import GapCounter
from wavetag.net.http import fetch
from wavetag.wire.endpoints import split_address

FLOOD = """
import sys, time, zmq
daq = zmq.Context().socket(zmq.XPUB)
daq.bind(sys.argv[1])
daq.recv()
for _ in range(int(sys.argv[2])):
    daq.send(bytes(2000))
print("sent", flush=True)
time.sleep(200)
"""


def stop(process):
    process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)


def test_a_daq_that_starts_late_goes_quiet_and_restarts(bench):
    service = bench.service(
        config="[metrics]\nstuck_after_s = 1\n[input]\npeer_timeout_s = 1", daq=False
    )
    assert service.metric("input_connected") == 0
    for life in range(2):
        service.daq = bench.publisher(service.input)
        service.wait_for("input_connected", 1)
        until(lambda: service.metric("last_packet_age_seconds") > 2.5, "silence")
        assert service.get("healthz") == "ok\n"
        assert service.metric("input_disconnects_total") == life
        assert [t["status"] for t in service.tag_all([shower(seq=0), shower(seq=1)])] == [
            "ok",
            "ok",
        ]
        assert service.metric("last_packet_age_seconds") < 2.5
        service.daq.close()
        service.wait_for("input_connected", 0)
    names = ("sender_restarts_total", "packets_lost_total", "packets_total")
    assert [service.metric(name) for name in names] == [1, 0, 4]


def test_a_daq_that_vanishes_without_closing_is_noticed(bench):
    service = bench.service(config="[input]\npeer_timeout_s = 1", daq=False)
    daq = bench.start("simulate", "--output", service.input, "--rate", 50, "--duration", 200)
    service.tags(1)
    stop(daq)
    service.wait_for("input_connected", 0)
    before = service.metric("packets_total")
    daq.send_signal(signal.SIGCONT)
    service.wait_for("input_connected", 1)
    until(lambda: service.metric("packets_total") > before, "packets")


def test_oversized_messages_are_refused_in_bounded_memory_and_the_stream_goes_on(bench):
    service = bench.service()
    before_mb = service.peak_mb()
    tags = service.tag_all([shower(1, seq=0), bytes(3 << 20), shower(2, seq=2)])
    assert [tag["status"] for tag in tags] == ["ok", "bad_packet", "ok"]
    for seq in (4, 6):
        service.daq.send(bytes(300 << 20), copy=False)
        assert "too large" in service.tags(1)[0]["error"]
        wait_for_subscription(service.daq)
        assert service.tag_all([shower(seq, seq=seq)])[0]["event"] == seq
    assert service.peak_mb() < before_mb + 30
    assert service.metric("packets_lost_total") == 0


def test_a_flood_of_bad_packets_gives_a_tag_each_and_few_log_lines(bench):
    service, good = bench.service(), msgpack.packb(shower())
    bad = [
        good[:20],
        b"\x81\xa1x" + b"\x91" * 9999,
        b"\xdf\xff\xff\xff\xff",
        msgpack.packb({"event": "\n<b>"}),
    ]
    tags = service.tag_all([*bad * 500, good])
    assert [tag["status"] for tag in tags] == ["bad_packet"] * 2000 + ["ok"]
    assert 1 <= until(lambda: service.log.count("bad packet")) <= 15


def test_a_stalled_consumer_delays_nobody_and_learns_what_it_missed(bench):
    service = bench.service(config="[output]\nqueue = 2000")
    stalled = bench.subscriber(service.output, b"tag.accept", rcvhwm=10, rcvbuf=4096)
    gaps, received, before_mb = GapCounter(), 0, service.peak_mb()
    gaps.see(b"heartbeat", next_message(stalled, b"heartbeat"), ["accept"])
    packets = [msgpack.packb(shower(count=count)) for count in (12, 4)] * 250
    for _ in range(120):
        last = service.tag_all(packets)[-1]
    assert (last["seq"], service.peak_mb() < before_mb + 20) == (60_000, True)
    while received + gaps.missed < 30_000:
        message = next_message(stalled, b"")
        gaps.see(message["topic"], message, ["accept"])
        received += message["topic"] == b"tag.accept"
    assert (gaps.missed > 0, received + gaps.missed) == (True, 30_000)


def test_input_that_outruns_the_service_is_counted_and_a_stuck_loop_is_unhealthy(bench):
    service = bench.service(
        config="[input]\nqueue = 100\n[metrics]\nstuck_after_s = 0.5", daq=False
    )
    service.daq = bench.publisher(service.input, sndhwm=100, sndbuf=4096)
    stop(service.process)
    for seq in range(30_000):
        service.send(shower(seq, seq=seq, count=3, pad=bytes(1000)))
    until(lambda: service.get("healthz") is None, "the health check to fail")
    service.process.send_signal(signal.SIGCONT)
    seqs = itertools.count(30_000)

    def all_accounted_for():
        """Only a packet that gets through reveals the gap before it."""
        sent = next(seqs)
        counts = read_metrics(service.address)
        service.send(shower(sent, seq=sent))
        return counts["packets_total"][""] + counts["packets_lost_total"][""] == sent

    until(all_accounted_for, "recovery")
    until(lambda: service.get("healthz"), "health")
    assert service.metric("packets_lost_total") > 10_000


def test_a_daq_that_dies_while_the_queue_is_full_does_not_abort_the_service(bench):
    """The case in which ZMTP heartbeats on the data socket make libzmq 4.3.5 abort."""
    os.mkfifo(pipe := bench.folder / "slow")
    service = bench.service(config="[input]\nqueue = 10\npeer_timeout_s = 0.4", daq=False)
    service.config.write_text(f"[array]\nlayout = '{pipe}'")
    service.process.send_signal(signal.SIGHUP)  # reading the pipe blocks the loop, and only it
    until(lambda: service.metric("loop_age_seconds") > 0.2)
    daq = bench.spawn([sys.executable, "-c", FLOOD, service.input, 5000], stdout=subprocess.PIPE)
    daq.stdout.readline()
    daq.kill()
    dead_at_s = service.metric("loop_age_seconds")
    until(lambda: service.metric("loop_age_seconds") > dead_at_s + 1)
    pipe.write_text("")
    service.daq = bench.publisher(service.input)
    service.send(shower(77))
    assert next_message(service.consumer, b"tag.accept")["event"] == 77


def with_tags_queued(bench, linger_s):
    """A service whose consumer has yet to read 20,000 tags."""
    service = bench.service(consumer=False, config=f"[output]\nlinger_s = {linger_s}")
    service.consumer = bench.subscriber(service.output, rcvhwm=10, rcvbuf=4096)
    next_message(service.consumer, b"heartbeat")
    for event in range(20_000):
        service.send(shower(event, count=5))
    service.wait_for("packets_total", 20_000)
    return service


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_flushes_the_tags(bench, number):
    """On a busy host, this reader needs longer than the default linger."""
    service = with_tags_queued(bench, PATIENCE_S)
    service.process.send_signal(number)
    assert service.tags(20_000)[-1]["event"] == 19_999
    assert next_message(service.consumer, b"heartbeat")["seq"] == 20_000
    assert (service.process.wait(30), "Traceback" in service.log) == (0, False)
    assert "loses the rest" not in service.log


def test_no_further_signal_cuts_the_flush_short(bench):
    service = with_tags_queued(bench, PATIENCE_S)
    service.process.terminate()
    until(lambda: "stopping after" in service.log)
    for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        last = service.tags(5000)[-1]
        service.process.send_signal(number)
    assert (last["event"], service.process.wait(30)) == (19_999, 0)


def test_a_stop_says_so_when_a_reader_is_too_slow_for_it(bench):
    service = with_tags_queued(bench, 0.3)
    service.process.terminate()
    assert service.process.wait(30) == 0
    assert "had not taken all its tags after 0.3 s, and loses the rest" in service.log


def test_a_stop_releases_the_hits_that_wait(bench):
    service, packet = (
        bench.service("--hits", config="[hits]\nwait_s = 100\nbuffer_hits = 9999"),
        shower(),
    )
    for antenna, time_ns in zip(packet["antenna"], packet["time_ns"], strict=True):
        service.send({"antenna": antenna, "time_ns": [time_ns]})
    service.wait_for("hits_pending", 12)
    service.process.terminate()
    assert (service.tags(1)[0]["n_antennas"], service.process.wait(30)) == (12, 0)


def test_a_kill_leaves_no_child_and_no_port_and_a_dead_exporter_comes_back(bench):
    service = bench.service()
    (first,) = service.children()
    os.kill(first, signal.SIGKILL)
    (second,) = until(lambda: set(service.children()) - {first}, "another exporter")
    assert service.metric("ready") == 1
    ended = os.pidfd_open(second)
    service.process.kill()
    service.process.wait()
    assert select.select([ended], [], [], 60)[0]
    os.close(ended)
    for place in (service.address, service.output.removeprefix("tcp://")):
        socket.create_server(split_address(place)).close()


@pytest.mark.parametrize("flag", ["--output", "--metrics"])
def test_a_port_in_use_is_one_line(flag):
    places = {"--input": endpoint(), "--output": endpoint(), "--metrics": address()}
    with socket.create_server(split_address(places[flag].removeprefix("tcp://"))):
        done = run("serve", *(f"{k}={v}" for k, v in places.items()), status=1)
    assert (
        done.stderr == f"wavetag: error: cannot listen on {places[flag]}: Address already in use\n"
    )


def test_it_is_healthy_but_not_ready_while_it_compiles_and_stops_cleanly(bench):
    metrics, cold = address(), os.environ | {"WAVETAG_CACHE_DIR": str(bench.folder)}
    places = ("--input", endpoint(), "--output", endpoint(), "--metrics", metrics)
    process = bench.start("serve", *places, env=cold)
    until(lambda: fetch(f"http://{metrics}/healthz"))
    assert fetch(f"http://{metrics}/readyz") is None
    process.terminate()
    assert process.wait(10) == 0


def test_a_reload_masks_an_antenna_between_two_packets_and_a_broken_file_changes_nothing(bench):
    layout = bench.folder / "layout.csv"
    layout.write_text((ROOT / "config/layout.csv").read_text())
    service, tags = bench.service("--layout", layout), []
    packet = {"antenna": [101, 102, 103, 104, 105, 207], "time_ns": [0, 1, 2, 3, 4, 5]}
    for step in range(3000):
        service.send(packet | {"event": step, "seq": step})
        if step == 1000:
            tags += service.tags(500)
            layout.write_text(layout.read_text().replace("1262.5,,,", "1262.5,,,yes"))
            service.config.write_text("[cuts]\nmin_antennas = 6")
            service.process.send_signal(signal.SIGHUP)
        if step == 2500:
            service.wait_for("reloads_total", 1)
    tags += service.tags(2500)
    assert [tag["event"] for tag in tags] == list(range(3000))
    seen = [(tag["config"], tag["n_antennas"], "antennas" in tag["reasons"]) for tag in tags]
    assert seen == [seen[0]] * seen.count(seen[0]) + [seen[-1]] * seen.count(seen[-1])
    assert (seen[0][1:], seen[-1][1:], seen[0][0] != seen[-1][0]) == ((6, False), (5, True), True)

    until(lambda: "cuts.min_antennas 5 -> 6; 1 antenna masked (102)" in service.log, "the log")

    layout.write_text("101 0 0 1\n101 5 5 5\n")
    service.process.send_signal(signal.SIGHUP)
    service.wait_for("reload_failures_total", 1)
    assert service.tag_all([packet | {"event": 0}])[0]["config"] == seen[-1][0]
    until(lambda: "line 2: id 101" in service.log, "the log")
    assert (service.metric("reload_failing"), service.metric("antenna_masked", "102")) == (1, 1)


def test_a_peer_that_is_no_publisher_does_not_leave_it_deaf(bench):
    service, wrong = bench.service(daq=False), bench.socket(zmq.REP)
    wrong.bind(service.input)
    until(lambda: "no handshake" in service.log, "the log")
    wrong.close()
    service.daq = bench.publisher(service.input)
    assert service.tag_all([shower()])[0]["seq"] == 1
