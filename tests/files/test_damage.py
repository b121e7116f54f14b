"""Damage costs only what it touches, and is always told."""

import gzip
import io
import os
import resource
import signal
import subprocess
import tracemalloc
import zlib

import msgpack
import numpy as np
import pandas as pd
import pytest

import dat_files
import wavetag
from reference import EPOCH_NS, plane_times
from rig import WAVETAG, endpoint, run, until
from wavetag.files import recording
from wavetag.site.layout import AXES, hexagonal_array

PLACES_M = hexagonal_array().position_m[:8].round(1)


def table(events):
    """As text, with the time last."""
    rows = [
        (event, *place, EPOCH_NS + event * 10**9 + round(time_ns))
        for event in range(events)
        for place, time_ns in zip(PLACES_M, plane_times(PLACES_M, 70, 37 * event), strict=True)
    ]
    return pd.DataFrame(rows, columns=["event", *AXES, "time_ns"]).to_csv(index=False).encode()


def times_in(path):
    hits = wavetag.read_events(path).to_pandas()
    return (hits.t0_ns + hits.time_ns.astype(int)).tolist()


def times_left(path, data, match):
    path.write_bytes(data)
    with pytest.warns(wavetag.InputWarning, match=match):
        return times_in(path)


@pytest.mark.parametrize("lost", [2, 5, 19, 21])
def test_a_table_that_is_cut_within_its_last_line_loses_that_line(tmp_path, lost):
    whole = table(10)
    times_ns = times_left(tmp_path / "a.csv", whole[:-lost], "cut short within line 81")
    assert times_ns == pd.read_csv(io.BytesIO(whole)).time_ns.tolist()[:-1]


@pytest.mark.filterwarnings("error")
def test_a_missing_line_break_alone_is_no_damage(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(table(10)[:-1])
    assert len(wavetag.read_events(path).to_pandas()) == 80


@pytest.mark.parametrize(("start", "size"), [(70, 4), (2000, 5000), (2000, 3_000_000)])
def test_nul_bytes_cost_only_their_lines(tmp_path, start, size):
    whole = table(40)
    data = whole[:start] + bytes(size) + whole[start + min(size, 5000) :]
    sound = b"\n".join(line for line in data.split(b"\n") if b"\0" not in line)
    times_ns = times_left(tmp_path / "a.csv", data, "NUL bytes in line")
    assert times_ns == pd.read_csv(io.BytesIO(sound)).time_ns.tolist()


def test_a_packed_table_that_breaks_off_keeps_its_whole_lines(tmp_path):
    packed = gzip.compress(table(200))[:-900]
    left = zlib.decompressobj(31).decompress(packed).rpartition(b"\n")[0]
    times_ns = times_left(tmp_path / "a.csv.gz", packed, "damaged or cut short")
    assert times_ns == pd.read_csv(io.BytesIO(left)).time_ns.tolist()


@pytest.mark.slow
def test_process_keeps_what_is_sound_and_fails(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    whole = table(200)
    (raw / "early.csv.gz").write_bytes(gzip.compress(whole)[:30])
    (raw / "late.csv.gz").write_bytes(gzip.compress(whole)[:-900])
    (raw / "number.csv").write_bytes(whole[:-4])
    (raw / "zeros.csv").write_bytes(whole[:2000] + bytes(5000) + whole[7000:])
    said = run("process", raw, "--out", tmp_path / "out", "--workers=1", status=1).stdout
    assert "200 events" in said
    assert "Of the files, 4 are damaged" in said


def test_a_quoted_line_break_makes_no_event(tmp_path):
    frame = pd.read_csv(io.BytesIO(table(2))).assign(remark="fine")
    frame.loc[3, "remark"] = 'see "log"\n7,1,2,3,4,and more'
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    assert times_in(path) == frame.time_ns.tolist()


def test_a_table_has_at_most_a_thousand_columns(tmp_path):
    frame = pd.read_csv(io.BytesIO(table(1)))
    wide = pd.concat([frame, pd.DataFrame(0, frame.index, [f"c{i}" for i in range(5000)])], axis=1)
    wide.to_csv(path := tmp_path / "a.csv", index=False)
    assert "1,000 columns" in run("reconstruct", path, status=2).stderr


def test_a_record_without_a_sampling_rate_costs_only_itself(tmp_path, rng):
    records = [
        bytearray(dat_files.record(unit, event, EPOCH_NS + event * 10**9, traces))
        for event in range(3)
        for unit in range(5)
        for traces in [dat_files.pulse_traces(rng)]
    ]
    records[7][24 + 50 : 24 + 52] = bytes(2)
    (path := tmp_path / "a.dat").write_bytes(dat_files.HEADER + b"".join(records))
    with pytest.warns(wavetag.InputWarning, match="rate of 0, from unit 2"):
        hits = wavetag.read_events(path, hexagonal_array()).to_pandas()
    assert hits.groupby("event").size().tolist() == [5, 4, 5]


def test_a_flipped_size_in_a_recording_reads_nothing_ahead(tmp_path):
    large = recording.Received(0, [b"topic", bytes(3 << 20)])
    with recording.create(path := tmp_path / "a.rec") as stream:
        recording.append(stream, large)
        at = stream.tell()
        for time_ns in range(1, 3000):
            recording.append(stream, recording.Received(time_ns, [bytes(10_000)]))
    data = bytearray(path.read_bytes())
    data[at + 3] ^= 0x10
    stream, notes = io.BytesIO(data), []
    messages = recording.read(stream, path, notes.append)
    assert next(messages) == large
    tracemalloc.start()
    times_ns = [message.time_ns for message in messages]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (times_ns, len(notes)) == (list(range(2, 3000)), 1)
    assert peak_bytes < len(data) / 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a = " + "[" * 5000, "nested"), ("a" + ".a" * 400_000 + " = 1", "too many parts")],
    ids=["brackets", "dots"],
)
def test_absurd_settings_get_a_sentence(tmp_path, text, cause):
    (path := tmp_path / "site.toml").write_text(text)
    assert cause in run("check", "--config", path, status=2).stderr


@pytest.mark.slow
def test_unbuffered_output_is_whole_or_fails(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(table(300))
    env = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "ascii"}
    assert "zenith\\xb0" in run("reconstruct", path, env=env).stdout
    with (tmp_path / "tags.csv").open("w") as out:
        done = subprocess.run(
            [*WAVETAG, "reconstruct", path, "--format=csv"],
            env=env,
            stdout=out,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        )
    assert (done.returncode > 0, b"File too large" in done.stderr) == (True, True)
    assert b"Traceback" not in done.stderr


def test_tables_in_a_row_are_one_stream_and_a_copy_is_named(tmp_path):
    header, *lines = table(6).splitlines(keepends=True)
    for name, own in (("a", lines[:24]), ("b", lines[24:]), ("c", lines[:24])):
        (tmp_path / f"{name}.csv").write_bytes(b"".join([header, *own]))
    done = run("reconstruct", "a.csv", "b.csv", "c.csv", "--format=csv", cwd=tmp_path)
    tags = pd.read_csv(io.StringIO(done.stdout))
    assert np.allclose((tags.azimuth_deg - 37 * np.arange(6) + 1) % 360, 1, atol=0.1)
    assert "not reading c.csv, which is a copy of a.csv" in done.stderr
    assert "6 accepted" in run("candidates", "a.csv", "b.csv", cwd=tmp_path).stderr


def test_ctrl_c_keeps_the_truth_of_what_was_simulated(bench):
    where, truth = endpoint(), bench.folder / "truth.csv"
    reader = bench.subscriber(where, b"")
    simulation = bench.start("simulate", "--output", where, "--truth", truth)
    sent = [msgpack.unpackb(reader.recv_multipart()[-1])["event"] for _ in range(50)]
    simulation.send_signal(signal.SIGINT)
    assert simulation.wait(30) == 0
    assert pd.read_csv(truth).event.tolist()[:50] == sent


def test_a_rotation_that_cannot_make_its_next_file_gets_a_sentence(bench):
    where = endpoint()
    flags = "--input", where, "--rotate-mb", 0.001
    recorder = bench.start("record", bench.folder / "a.rec", *flags, stderr=subprocess.PIPE)
    daq = bench.publisher(where)
    daq.send(bytes(2000))
    until(lambda: any(path.stat().st_size > 2000 for path in bench.folder.glob("a-*")))
    resource.prlimit(recorder.pid, resource.RLIMIT_FSIZE, (5, 5))
    daq.send(bytes(2000))
    said = recorder.communicate(timeout=30)[1].decode()
    assert recorder.returncode > 0
    assert "File too large" in said
    assert "Traceback" not in said
