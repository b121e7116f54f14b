import itertools

import numpy as np
import pytest
from scipy.signal import hilbert

import wavetag
from dat_files import HEADER, pulse_traces, record, records_of
from wavetag.simulation.events import EPOCH_NS, Simulator
from wavetag.site.layout import hexagonal_array

LAYOUT = hexagonal_array()


def read(path, *parts, **how):
    path.write_bytes(HEADER + b"".join(parts))
    return wavetag.read_events(path, LAYOUT, **how)


@pytest.fixture
def records(rng):
    return records_of(itertools.islice(Simulator(LAYOUT, antennas=8).events(10.0), 200), rng)


@pytest.mark.parametrize("recipe", ["vector", "grand"])
@pytest.mark.parametrize("year", [2025, 2026])
def test_peaks_are_those_of_scipy_in_double_precision(tmp_path, rng, recipe, year):
    """Weak pulses lie on both sides of the threshold, and the lengths are even and odd."""
    traces = [
        pulse_traces(rng, rng.integers(count), rng.uniform(-70, 70, 3), count)
        for count in rng.choice([256, 333, 512], 240)
    ]
    parts = (record(i, 1, EPOCH_NS, trace, year) for i, trace in enumerate(traces))
    hits = (
        read(tmp_path / "a.dat", *parts, recipe=recipe, clean=False)
        .to_pandas()
        .set_index("antenna")
    )
    wanted = {}
    for antenna, trace in enumerate(traces):
        arms = trace[1:].astype(float)
        field = np.linalg.norm(arms, axis=0)[None] if recipe == "grand" else arms
        envelope = np.linalg.norm(np.abs(hilbert(field)), axis=0)
        if envelope.max() >= 5 * np.median(envelope):
            wanted[antenna] = 2.0 * envelope.argmax(), envelope.max(), *np.ptp(arms, axis=1)
    assert 40 < len(wanted) < 230
    assert list(hits.index) == list(wanted)
    wanted = np.array(list(wanted.values()))
    assert (hits.t0_ns - EPOCH_NS + hits.time_ns).tolist() == wanted[:, 0].tolist()
    assert hits.amplitude.values == pytest.approx(wanted[:, 1], rel=1e-5)
    arms = hits[["amplitude_north", "amplitude_west", "amplitude_up"]].values
    strong = wanted[:, 2:] > 60  # or the trace's extremes may be noise, far from the pulse
    assert arms[strong].tolist() == wanted[:, 2:][strong].tolist()


@pytest.mark.parametrize("cut", [1, 3, 9, 30, 700, 4631])
def test_a_record_split_over_two_files_is_whole(tmp_path, records, cut):
    whole = read(tmp_path / "whole.dat", *records)
    paths = tmp_path / "1.dat", tmp_path / "2.dat"
    paths[0].write_bytes(HEADER + b"".join(records[:43]) + records[43][:cut])
    paths[1].write_bytes(HEADER + records[43][cut:] + b"".join(records[44:]))
    split = wavetag.read_events(paths, LAYOUT)
    assert split.to_pandas().equals(whole.to_pandas())
    assert not [note for note in split.notes if "warning" in note]


@pytest.mark.parametrize("size", [1, 5000, 3_000_001, 9_000_000])
def test_the_reading_goes_on_after_damage(tmp_path, rng, records, size):
    junk = rng.bytes(size)
    with pytest.warns(wavetag.InputWarning, match="damaged after record 800"):
        found = read(tmp_path / "a.dat", *records[:800], junk, *records[800:])
    assert found.to_pandas().equals(read(tmp_path / "b.dat", *records).to_pandas())


def test_an_answer_without_a_block_is_passed_over(tmp_path, records):
    empty = (28).to_bytes(4, "little") + (1).to_bytes(4, "little") + bytes(20)
    found = read(tmp_path / "a.dat", empty, *records[:9], empty, *records[9:16])
    assert np.diff(found.offsets).tolist() == [8, 8]
    assert not [note for note in found.notes if "warning" in note]


def test_events_that_interleave_over_a_long_file_come_whole_and_in_order(tmp_path):
    traces, count = np.zeros((4, 2), int), 12_000
    pairs = sorted(itertools.product(range(count), range(5)), key=lambda p: p[0] + 40 * p[1])
    parts = (record(unit, event, EPOCH_NS + event * 10**6, traces) for event, unit in pairs)
    found = read(tmp_path / "a.dat", *parts, times="trigger")
    assert found["event"].tolist() == np.repeat(np.arange(count), 5).tolist()
