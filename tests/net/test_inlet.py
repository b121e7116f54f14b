"""What libzmq does not promise."""

import contextlib
import os
import select
import signal
import socket

import zmq

from rig import address, shower, until
from wavetag.wire.endpoints import split_address
from wavetag.wire.format import pack

# ZMTP 3.0, as libzmq 4.1 speaks it: a greeting, then READY for a publisher.
OLD_PUBLISHER = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
OLD_PUBLISHER += b"\x04\x19\x05READY\x0bSocket-Type\0\0\0\x03PUB"


def test_a_quiet_daq_that_answers_no_ping_stays_connected(bench):
    where, callers = address(), []
    listener = bench.enter_context(socket.create_server(split_address(where)))
    service = bench.service(
        config="[input]\npeer_timeout_s = 1", daq=False, source=f"tcp://{where}"
    )

    def answer():
        while select.select([listener], [], [], 0)[0]:
            callers.append(bench.enter_context(listener.accept()[0]))
            callers[-1].sendall(OLD_PUBLISHER)
        return "answers no ping" in service.log

    until(answer, "the verdict")
    age_s = service.metric("last_packet_age_seconds")
    until(lambda: answer() and service.metric("last_packet_age_seconds") > age_s + 3)
    payload = pack(shower(7))
    for caller in callers:  # the others are the sentinel's, and closed
        with contextlib.suppress(OSError):
            caller.sendall(bytes([0, len(payload)]) + payload)
    assert (service.tags(1)[0]["event"], service.metric("input_disconnects_total")) == (7, 0)


def test_packets_that_came_during_a_blocked_reload_outlive_their_sender(bench):
    os.mkfifo(pipe := bench.folder / "slow")
    service = bench.service(config="[input]\npeer_timeout_s = 1")
    until(lambda: service.metric("last_packet_age_seconds") > 2)
    service.config.write_text(f"[array]\nlayout = '{pipe}'")
    service.process.send_signal(signal.SIGHUP)
    until(lambda: service.metric("loop_age_seconds") > 0.3)
    for seq in range(20):
        service.send(shower(seq, seq=seq))
    service.daq.close(linger=5000)
    until(lambda: service.metric("loop_age_seconds") > 2)
    pipe.write_text("")
    assert [tag["event"] for tag in service.tags(20)] == list(range(20))


def test_strangers_on_a_bound_input_do_not_hide_the_daq(bench):
    service = bench.service(config="[input]\nbind = true", daq=False)
    service.daq = bench.socket(zmq.XPUB)
    service.daq.connect(service.input)
    service.daq.recv()
    for kind in (zmq.SUB, zmq.PUSH) * 2:
        seen = service.log.count("no handshake")
        with bench.socket(kind) as stranger:
            stranger.connect(service.input)
            until(lambda seen=seen: service.log.count("no handshake") > min(seen, 4), "the log")
    service.tag_all([shower()])
    assert (service.metric("input_connected"), service.metric("input_disconnects_total")) == (1, 0)
    service.daq.close()
    service.wait_for("input_connected", 0)
