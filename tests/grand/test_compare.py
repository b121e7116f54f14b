import itertools
import json

import msgpack
import numpy as np
import pandas
import pytest

import wavetag
from dat_files import HEADER, record
from reference import EPOCH_NS, plane_times
from rig import run
from wavetag.files import recording
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import HitPipeline

LAYOUT = hexagonal_array(40)


def log_line(units, stamps_ns):
    second, first_ns = divmod(min(stamps_ns), 10**9)
    hits = sorted((unit, stamp % 10**9) for unit, stamp in zip(units, stamps_ns, strict=True))
    return f"{second}.{first_ns:09d}: {hits}\n"


def test_the_log_of_duplicates_is_read_as_a_table(tmp_path):
    events = list(itertools.islice(Simulator(LAYOUT, 5, antennas=8).events(200.0), 300))
    lines = [log_line(e.antenna.tolist(), (e.t0_ns + e.time_ns).tolist()) for e in events]
    (tmp_path / "DuplicateRejectLog_1.log").write_text("".join(lines[:100]))
    (tmp_path / "DuplicateRejectLog_1_part000001.log").write_text("".join(lines[100:])[:-9])
    with pytest.warns(
        wavetag.InputWarning, match="1 lines hold no whole event; the first is line 200"
    ):
        ours = wavetag.select(tmp_path, layout=LAYOUT)
    hits = {
        "event": np.repeat(np.arange(1, 300), 8),
        "antenna": np.concatenate([e.antenna for e in events[:-1]]),
        "time_ns": np.concatenate([e.t0_ns + e.time_ns for e in events[:-1]]),
    }
    theirs = wavetag.select(hits, layout=LAYOUT)
    assert ours.first_hit_ns.tolist() == theirs.first_hit_ns.tolist()
    assert ours.zenith_deg == pytest.approx(theirs.zenith_deg, nan_ok=True)
    assert ours.accept.tolist() == theirs.accept.tolist()


def test_compare_says_who_took_each_event_and_why(tmp_path):
    def front(second, azimuth_deg, zenith_deg=50):
        time_ns = plane_times(LAYOUT.position_m[:8], zenith_deg, azimuth_deg).round().astype(int)
        return (EPOCH_NS + second * 10**9 + 500_000 + time_ns).tolist()

    both, low, duplicate, unseen, last = (
        front(0, 10),
        front(1, 90, 90),
        front(2, 170),
        front(3, 250),
        front(5, 330),
    )
    pipeline = HitPipeline(Config.model_validate({"hits": {"enabled": True}}), LAYOUT)
    for unit, stamps_ns in enumerate(zip(both, low, duplicate, unseen, last, strict=True)):
        pipeline.process(msgpack.packb({"antenna": unit, "time_ns": stamps_ns}), b"", 0)
    with recording.create(tmp_path / "tags.rec") as archive:
        for frames in pipeline.flush():
            recording.append(archive, recording.Received(0, [bytes(frame) for frame in frames]))
    stored = [[both[0] - 20_000, *both[1:]], low, front(4, 0), last, front(900, 0)]
    (daq := tmp_path / "daq").mkdir()
    records = [
        record(unit, number, stamp_ns, np.zeros((4, 64), int), 2026)
        for number, stamps_ns in enumerate(stored, 1)
        for unit, stamp_ns in enumerate(stamps_ns)
    ]
    (daq / "run.dat").write_bytes(HEADER + b"".join(records))
    (daq / "duplicates.log").write_text(log_line(range(8), duplicate))

    command = "compare", tmp_path / "tags.rec", daq
    sums = json.loads(run(*command, "--format=json", "--out", tmp_path / "rows.csv").stdout)
    assert (sums["daq_waveforms"], sums["trigger_mode_waveforms"]) == (32, 32)
    rows = pandas.read_csv(tmp_path / "rows.csv", keep_default_na=False).sort_values("first_hit_ns")
    assert rows[["taken_by", "why"]].values.tolist() == [
        ["both", ""],
        ["only the DAQ", "rejected by zenith"],
        ["only wavetag", "the DAQ rejected it as a duplicate"],
        ["only wavetag", "the DAQ's filters dropped it, or its waveforms were lost"],
        ["only the DAQ", "wavetag built no event there"],
        ["both", ""],
        ["only the DAQ", "the archive does not cover that time"],
    ]
    assert "Trigger mode would have stored 32 waveforms" in run(*command).stdout
