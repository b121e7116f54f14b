import json
import struct

import msgpack
import numpy as np
import pytest
import zmq

from daq import Bridge
from public_data import data_file
from rig import run, until
from wavetag.grand.daq import blocks, messages
from wavetag.grand.daq.messages import Encoding
from wavetag.net.http import fetch


@pytest.fixture(scope="module")
def capture():
    lines = map(json.loads, data_file("gp80-daq/capture.jsonl").read_text().splitlines())
    return [
        (m["way"].replace("proxy", "centre"), m["du"], [bytes.fromhex(f) for f in m["frames"]])
        for m in lines
    ]


def requests_in(capture):
    return [f[-1] for way, du, f in capture if du == 1029 and messages.read_request(f[-1])]


def test_the_capture_passes_byte_for_byte_and_its_times_reach_the_service(bench, capture):
    bridge = Bridge(bench, {du for _, du, _ in capture}, "listen")
    (units, centre), fed = bridge.sockets(), bench.socket(zmq.SUB, subscribe=b"")
    fed.connect(bridge.hits)
    odd = [
        ("du>centre", 1029, [b"\0", b"\x10\0\0\0\x03\0\0\0garbage!"]),
        ("centre>du", 1029, [b"?"]),
    ]
    for way, du, frames in (*capture, *odd):
        if way == "centre>du":
            centre[du].send_multipart(frames)
            assert units[du].recv_multipart() == [b"CSDAQ", *frames]
        else:
            units[du].send_multipart([b"CSDAQ", *frames])
            assert centre[du].recv_multipart() == frames
    until(
        lambda: (
            bridge.metric("malformed_total", "centre")
            == bridge.metric("malformed_total", "unit")
            == 1
        )
    )
    assert not any(unit.poll(0) for unit in units.values())  # it never speaks by itself
    assert all(fetch(f"http://{bridge.address}/{route}", 10) for route in ("healthz", "readyz"))
    seen = set()
    last = messages.read_request(max(requests_in(capture))).stamps_ns.tolist()
    while not seen >= set(last):
        packet = msgpack.unpackb(fed.recv())
        seen |= {packet["t0_ns"] + time_ns for time_ns in packet["time_ns"]}


def test_the_captures_nine_waves_are_requested_with_its_own_stamps(bench, capture):
    bridge = Bridge(bench, {du for _, du, _ in capture}, "trigger")
    units, centre = bridge.sockets()
    bridge.serve("--layout", data_file("gp80-candidates/layout_true_north.csv"))
    for du in units:
        centre[du].send_multipart(next(f for way, d, f in capture if (way, d) == ("centre>du", du)))
        mode = units[du].recv_multipart()[2]
    until(lambda: bridge.metric("triggering"), "the bridge to take over")
    for way, du, frames in capture:
        if way == "du>centre" and messages.type_of(frames[-1]) == messages.Type.times:
            units[du].send_multipart([b"CSDAQ", *frames])
    wanted = sorted(requests_in(capture))
    assert len(wanted) == 9
    for unit in units.values():
        for theirs in wanted:
            *head, ours = unit.recv_multipart()
            assert head == [b"CSDAQ", b"\0", mode]
            assert (ours[:-8], ours[-4:]) == (theirs[:-8], theirs[-4:])  # all but the number
            assert messages.read_request(ours).number >= 2**31
    assert not any(socket.poll(0) for socket in centre.values())


def test_the_stand_ins_messages_are_those_of_the_capture(capture):
    previous = {}
    for _, du, frames in capture:
        if messages.type_of(payload := frames[-1]) == messages.Type.times:
            stamps_ns, encoding = messages.read_times(payload)
            assert stamps_ns.tolist() == [int(text) for text in payload[12:-1].split(b"\0")]
            assert messages.times(stamps_ns, encoding, previous.get(du, b"")) == payload
            previous[du] = payload
    for payload in requests_in(capture):
        assert messages.request(messages.read_request(payload), Encoding.text) == payload
    start = [f for way, du, f in capture if (way, du) == ("centre>du", 1029)]
    sent = {messages.message(messages.Type.command, command) for command in messages.START}
    assert {f[-1] for f in start if f[-1][8:] in messages.START} == sent - {
        messages.message(messages.Type.command, b"CONF\0")
    }
    assert start[0] == [
        b"\0",
        messages.mode_frame(int(start[0][1].rstrip(b"\0"))),
        messages.message(messages.Type.greeting),
    ]
    waveform = next(
        f[-1] for _, _, f in capture if messages.type_of(f[-1]) == messages.Type.waveform
    )
    head = blocks.head_of(waveform[16:])
    traces = (np.frombuffer(waveform, "<i2", offset=16 + head.nbytes) << 2 >> 2).reshape(4, -1)
    block = blocks.new_block(head["counter"], blocks.stamp_ns(head), traces)
    ours = messages.waveform(requests_in(capture)[0], block)
    # The rest of a block's header is housekeeping: temperatures, GPS, settings.
    assert (ours[:24], ours[532:]) == (waveform[:24], waveform[532:])


@pytest.mark.parametrize("encoding", Encoding)
def test_stamps_survive_each_encoding(rng, encoding):
    for size in (1, 2, 3, 5, 10, 15, 1000):  # some of which are as long in another encoding
        stamps_ns = np.sort(1_800_000_000 * 10**9 + rng.integers(0, 10**9, size))
        found, kind = messages.read_times(messages.times(stamps_ns, encoding))
        assert (found.tolist(), kind) == (stamps_ns.tolist(), encoding)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            "1,tcp://127.0.0.1:1,tcp://127.0.0.1:2\n1,tcp://127.0.0.1:3,tcp://127.0.0.1:4\n",
            "line 3: 1 is given twice",
        ),
        ("1,nowhere,tcp://127.0.0.1:2\n", "line 2"),
    ],
)
def test_a_wrong_list_of_units_is_refused(tmp_path, rows, message):
    (tmp_path / "units.csv").write_text("id,unit,listen\n" + rows)
    assert message in run("bridge", "--units", tmp_path / "units.csv", status=2).stderr


def test_the_messages_of_2026_are_as_its_source_describes_them():
    hits = [(1_800_000_000_000_000_007, 2, 58982), (1_800_000_000_900_000_000, 3, 65534)]
    body = b"".join(struct.pack("<QHH", *hit) for hit in hits)
    stamps_ns, encoding = messages.read_times(struct.pack("<II", 36, 3) + b"junk" + body)
    assert (stamps_ns.tolist(), encoding) == ([hits[0][0], hits[1][0]], Encoding.matched)
    assert messages.times(stamps_ns[:1], encoding) == struct.pack("<III", 24, 3, 0) + body[:12]
    assert messages.times_of(b"") == struct.pack("<III", 12, 3, 0)
    request = struct.pack("<II10sQQII", 42, 1, b"DOTRIGGER", *stamps_ns.tolist(), 7, 2)
    assert messages.request(messages.Request(stamps_ns, 7, 2), encoding) == request


@pytest.mark.slow
@pytest.mark.parametrize(("daq", "least_saved"), [("gp80", 50), ("gp80-2026", 10)])
def test_the_demo_captures_the_showers_and_saves_traffic(daq, least_saved):
    shown = run("demo", "--daq", daq, "--duration", 4).stdout
    captured, showers = map(int, shown.partition("showers captured")[2].split()[0:3:2])
    assert captured >= showers - 1 > 0
    assert int(shown.partition("Traffic saved:")[2].partition("%")[0]) > least_saved
