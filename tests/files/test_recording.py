import io
import json
import signal

import msgpack
import pytest

from rig import at, endpoint, run, shower, until
from wavetag.errors import InputError
from wavetag.files import recording
from wavetag.files.recording import Received

MESSAGES = [Received(5, [b"topic", b"\x80"]), Received(1 << 60, [b""])]
# Format 1, byte for byte. Every later version must go on reading this.
FORMAT_1 = bytes.fromhex(
    "8977617665746167207265636f7264696e670d0a01000000"
    "0b0000005f8848df050000000000000092c405746f706963c40180"
    "03000000fe26d968000000000000001091c400"
)


def read(data, notes=None):
    return list(
        recording.read(io.BytesIO(data), "file", (notes if notes is not None else []).append)
    )


def recorded(path):
    """How many packets a running recorder has saved. It subscribes before it makes its file."""
    return len(read(path.read_bytes())) if path.exists() else 0


def test_format_1_is_written_and_read(tmp_path):
    with recording.create(tmp_path / "run") as stream:
        for message in MESSAGES:
            recording.append(stream, message)
    assert (tmp_path / "run").read_bytes() == FORMAT_1
    assert read(FORMAT_1) == MESSAGES
    with pytest.raises(InputError, match="never overwritten"):
        recording.create(tmp_path / "run")


@pytest.mark.parametrize("padding", [b"", bytes(4096)], ids=["cut", "zeros"])
def test_a_crash_at_any_byte_leaves_the_whole_packets(padding):
    for size in range(24, len(FORMAT_1) - 1):
        notes = []
        assert read(FORMAT_1[:size] + padding, notes) == MESSAGES[: size >= 51]
        assert notes or size in (24, 51)


def _twenty(tmp_path, rng):
    messages = [recording.Received(i, [b"\x91\xc4", rng.bytes(30)]) for i in range(20)]
    with recording.create(tmp_path / "run") as stream:
        for message in messages:
            recording.append(stream, message)
    data = (tmp_path / "run").read_bytes()
    return messages, data, (len(data) - 24) // 20


def test_any_flipped_bit_costs_one_packet_and_is_called_damage(tmp_path, rng):
    messages, data, size = _twenty(tmp_path, rng)
    for index in (0, 2, 18):
        for bit in range(8 * size):
            damaged, notes = bytearray(data), []
            damaged[24 + index * size + bit // 8] ^= 1 << bit % 8
            assert read(bytes(damaged), notes) == messages[:index] + messages[index + 1 :]
            assert [f"damaged after packet {index}" in note for note in notes] == [True]
    notes = []
    assert read(data[: -size + 1] + b"\1" + data[-size + 2 :], notes) == messages[:-1]
    assert "damaged" in notes[0]


@pytest.mark.parametrize("filling", ["zeros", "noise"])
def test_reading_goes_on_after_megabytes_of_damage(tmp_path, rng, filling):
    (messages, data, size), notes = _twenty(tmp_path, rng), []
    hole = bytes(3 << 20) if filling == "zeros" else rng.bytes(3 << 20)
    damaged = data[: 30 + 5 * size] + hole + data[30 + 7 * size :]
    assert (read(damaged, notes), len(notes)) == (messages[:5] + messages[8:], 1)


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match="format 3"):
        read(FORMAT_1[:20] + b"\3" + FORMAT_1[21:])


def decisions(tags):
    return [
        {k: v for k, v in tag.items() if k not in ("latency_ns", "wait_ns", "topic")}
        for tag in tags
    ]


@pytest.mark.parametrize("mode", [[], ["--hits"]], ids=["events", "hits"])
def test_a_recording_decides_alike_live_replayed_and_offline(bench, mode):
    path, live = bench.folder / "run.rec", bench.service(*mode, daq=False)
    recorder = bench.start("record", path, "--input", live.input)
    simulate = ("--count", 200, "--showers", 0.2, "--rate", 400, "--subscribers", 2, *mode)
    sent = int(run("simulate", "--output", live.input, *simulate).stderr.split()[-2])
    live.wait_for("packets_total", sent)
    until(lambda: recorded(path) == sent, "the recorder")
    recorder.send_signal(signal.SIGINT)
    assert recorder.wait() == 0
    offline = [
        json.loads(line)
        for line in run("reconstruct", path, "--format", "jsonl").stdout.splitlines()
    ]
    again = bench.service(*mode, daq=False)
    run("replay", path, "--output", again.input)
    assert {tag["accept"] for tag in offline} == {True, False}
    for service in (live, again):
        tags = json.loads(
            json.dumps(service.tags(len(offline)), default=str).replace("Infinity", "null")
        )
        assert decisions(tags) == decisions(offline)


def test_a_killed_recorder_keeps_what_it_had_even_bad_packets(bench):
    path, source = bench.folder / "run.rec", endpoint()
    recorder = bench.start("record", path, "--input", source)
    daq = bench.publisher(source)
    for frames in ([msgpack.packb(shower(t0_ns=at(0)))], [b"\xc1"], [b"a", b"b", b"c"]):
        daq.send_multipart(frames)
    until(lambda: recorded(path) == 3, "the flush")
    recorder.kill()
    lines = run("reconstruct", path, "--format", "jsonl").stdout.splitlines()
    assert [json.loads(line)["status"] for line in lines] == ["ok", "bad_packet", "bad_packet"]
