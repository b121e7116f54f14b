import json
import signal
import time
from collections import Counter

import msgpack
import numpy as np
import pytest
import zmq

from public_data import data_file
from reference import plane_times
from rig import address, endpoint, run, until
from wavetag.grand import blocks, messages, standins
from wavetag.grand.messages import Encoding
from wavetag.metrics.reading import read_metrics
from wavetag.net.http import fetch
from wavetag.site.layout import hexagonal_array

QUICK = "[hits]\nenabled = true\nwait_s = 0.5\n[veto]\nenabled = false\n"


class Bridge:
    def __init__(self, bench, ids, mode):
        self.bench, self.hits, self.tags, self.address = bench, endpoint(), endpoint(), address()
        self.own, self.listen = ({i: endpoint() for i in ids} for _ in range(2))
        rows = "".join(f"{i},{self.own[i]},{self.listen[i]}\n" for i in ids)
        (units := bench.folder / "units.csv").write_text("id,unit,listen\n" + rows)
        links = ("--output", self.hits, "--input", self.tags, "--metrics", self.address)
        self.process = bench.start("bridge", "--units", units, "--mode", mode, *links)
        until(lambda: read_metrics(self.address, "bridge_units"), "the bridge")

    def metric(self, name, label=""):
        return read_metrics(self.address, "bridge_units")[f"bridge_{name}"][label]

    def serve(self, *arguments):
        (config := self.bench.folder / "site.toml").write_text(QUICK)
        links = ("--input", self.hits, "--output", self.tags, "--metrics", address())
        return self.bench.start("serve", "--config", config, *links, *arguments)

    def sockets(self):
        """In the places of the units, and of the centre."""
        units, centre = {}, {}
        for i in self.own:
            units[i] = self.bench.socket(zmq.ROUTER)
            units[i].bind(self.own[i])
            centre[i] = self.bench.socket(zmq.DEALER, identity=b"CSDAQ")
            centre[i].connect(self.listen[i])
        return units, centre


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
    sent = {messages.message(messages.Type.command, command) for command in standins.START}
    assert {f[-1] for f in start if f[-1][8:] in standins.START} == sent - {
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


class Run:
    """Eight units in both encodings, with a shower four times a second."""

    def __init__(self, bench, bridge):
        self.bench, self.bridge, self.showers, self.stored, self.due_ns = bench, bridge, [], [], 0
        self.units = {i: self.unit(i, False) for i in bridge.own}
        self.centre = bench.enter_context(standins.Centre(bridge.listen))
        self.delays_ns = plane_times(hexagonal_array().position_m[:8], 30, 40).round().astype(int)

    def unit(self, i, running):
        return self.bench.enter_context(
            standins.Unit(self.bridge.own[i], list(Encoding)[i % 2], running)
        )

    def until(self, condition, what):
        def step():
            if (now_ns := time.time_ns()) > self.due_ns:
                self.due_ns, start_ns = now_ns + 250_000_000, now_ns // 10**6 * 10**6 + 500_000
                lit = {
                    i: start_ns + int(self.delays_ns[i])
                    for i, u in self.units.items()
                    if u.takes(start_ns)
                }
                self.showers += [set(lit.items())] * (len(lit) >= 5)
                for i, stamp_ns in lit.items():
                    self.units[i].hit(stamp_ns)
            for party in filter(None, (*self.units.values(), self.centre)):
                party.step()
            return condition()

        until(step, what)

    def settle(self, first=0):
        """Until the next second's showers, and those before, have their waveforms. Requests come
        once a second, so none is then on its way. Unit 3 is the one that dies with its hits."""
        second = time.time_ns() // 10**9 + 1

        def due():
            return [s for s in self.showers if min(s)[1] // 10**9 <= second]

        def is_stored():
            stored = {(s.unit, s.stamp_ns) for s in (*self.stored, *self.centre.stored)}
            lacking = {unit for unit, _ in set().union(*due()[first:]) - stored}
            return len(due()) < len(self.showers) and lacking <= {3} and stored >= due()[-1]

        self.until(is_stored, "waveforms")
        return len(due())

    def numbers(self, shower):
        return {
            s.number for s in (*self.stored, *self.centre.stored) if (s.unit, s.stamp_ns) in shower
        }


def test_every_shower_is_stored_once_through_restarts_of_the_service_a_unit_and_the_centre(bench):
    bridge = Bridge(bench, range(8), "trigger")
    service, daq = bridge.serve(), Run(bench, bridge)
    daq.until(lambda: bridge.metric("triggering"), "the bridge to take over")
    daq.settle()
    for stop in (signal.SIGKILL, signal.SIGSTOP):
        daq.settle()
        service.send_signal(stop)
        daq.until(lambda: not bridge.metric("triggering"), "the bridge to fail open")
        assert daq.numbers(daq.showers[daq.settle() - 1]).pop() < 2**31  # the centre's own
        service.kill()
        service.wait()
        service = bridge.serve()
        daq.until(lambda: bridge.metric("triggering"), "the bridge to take over again")
    daq.units.pop(3).close()
    daq.settle()
    daq.units[3] = daq.unit(3, False)
    daq.settle()
    before = daq.settle()
    daq.stored += daq.centre.stored
    daq.centre.close()
    daq.centre = None
    daq.until(lambda: bridge.metric("dropped_total", "centre"), "waveforms with nowhere to go")
    daq.centre = bench.enter_context(standins.Centre(bridge.listen))
    daq.until(lambda: len(daq.showers[-1]) == 8, "the new centre to start the new unit")
    last = daq.showers[(count := daq.settle(len(daq.showers))) - 1]
    assert (daq.numbers(last).pop() >= 2**31, bridge.metric("fail_opens_total")) == (True, 2)
    # Only the centre stores data. What came while there was none is counted, to the waveform.
    stored = {(s.unit, s.stamp_ns) for s in (*daq.stored, *daq.centre.stored)}
    assert {unit for unit, _ in set().union(*daq.showers[:before]) - stored} <= {3}
    missing = set().union(*daq.showers[before:count]) - stored
    assert len(missing) == bridge.metric("dropped_total", "centre")
    numbers = [n for shower in daq.showers[:count] if (n := daq.numbers(shower))]
    assert (set(map(len, numbers)), len(numbers) >= before) == ({1}, True)
    assert max(Counter(n.pop() for n in numbers).values()) == 1


@pytest.mark.parametrize("encoding", Encoding)
def test_stamps_survive_either_encoding(rng, encoding):
    for size in (1, 2, 5, 10, 1000):  # five binary stamps are as long as two in text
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


def test_the_demo_captures_the_showers_and_saves_traffic():
    shown = run("demo", "--daq", "gp80", "--duration", 4).stdout
    captured, showers = map(int, shown.partition("showers captured")[2].split()[0:3:2])
    assert captured >= showers - 1 > 0
    assert int(shown.partition("Traffic saved:")[2].partition("%")[0]) > 50
