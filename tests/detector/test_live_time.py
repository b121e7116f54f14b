import numpy as np
import pytest

import night
import wavetag
from public_data import data_file
from reference import EPOCH_NS
from rig import run
from wavetag.detector.account import Account
from wavetag.detector.live_time import LiveTime


def live_time_of(times_s, runs=None, parts=7):
    live, times_ns = LiveTime(), EPOCH_NS + (1e9 * np.asarray(times_s)).astype(int)
    for rows in np.array_split(np.arange(len(times_ns)), parts):
        live.add(times_ns[rows], None if runs is None else runs[rows])
    return live


def outages_s(live):
    return (np.reshape([spell[2:4] for spell in live.outages()], (-1, 2)) - EPOCH_NS) / 1e9


@pytest.mark.parametrize(
    ("starts_s", "length_s", "live_s", "outages", "warning"),
    [((0, 75, 150, 225), 20, 80, 3, 0), ((25, 0), 25, 50, 0, 0), ((0, 0.1), 50, 100, 0, 1)],
    ids=["stops", "out of order", "overlapping"],
)
@pytest.mark.parametrize("has_runs", [True, False])
def test_short_runs(rng, tmp_path, starts_s, length_s, live_s, outages, warning, has_runs):
    within_s = np.arange(0, length_s + 1, 2.5)
    table = night.events(rng, np.add.outer(starts_s, within_s).ravel())
    table = table.assign(run=table.event // len(within_s)) if has_runs else table
    table.to_csv(path := tmp_path / "runs.csv", index=False)
    said = run("candidates", path, "--layout", night.layout_file(tmp_path)).stderr
    assert f" in {live_s} s of live time" in said
    assert ("3 outages of 2.8 min" in said, "runs overlap" in said) == (outages > 0, warning)


@pytest.mark.parametrize("seed", range(20))
def test_stops_of_any_length_are_found_in_a_steady_stream(seed):
    rng = np.random.default_rng(seed)
    rate_hz = 10 ** rng.uniform(0, 2.5)
    times_s, length_s = night.poisson_s(rng, rate_hz, 20_000 / rate_hz), 20_000 / rate_hz
    starts_s = length_s * np.arange(1, 6) / 6
    stops_s = np.maximum(10 ** rng.uniform(1.7, 4, 5) / rate_hz, 0.5)
    live = live_time_of(times_s + (times_s[:, None] > starts_s) @ stops_s)
    assert live.seconds == pytest.approx(length_s, rel=0.002)
    assert np.diff(outages_s(live)).ravel() == pytest.approx(stops_s, abs=15 / rate_hz)


@pytest.mark.parametrize("seed", range(20))
def test_the_quiet_of_a_bursty_stream_is_live(seed):
    rng = np.random.default_rng(seed)
    flashes_s = np.cumsum(rng.lognormal(2.5, 1.0, 400))
    times_s = np.sort((flashes_s[:, None] + rng.uniform(0, 0.5, (400, 20))).ravel())
    assert live_time_of(times_s).seconds == pytest.approx(np.ptp(times_s), rel=0.02)


def test_trends_bursty_run_is_live_throughout():
    files = (data_file(f"trend-run/{name}.txt") for name in ("R3979_coinctable", "coord_antennas"))
    (account := Account()).add(wavetag.select(wavetag.read_events(*files)))
    assert account.live_time.seconds == pytest.approx(14_290, rel=0.002)
    assert {spell.state for spell in account.spells()} == {"down"}
    assert 104 in {spell.antenna for spell in account.spells()}  # no hit for three hours, then 44


def test_stops_jumps_strays_and_shuffling(rng):
    times_s = np.sort(rng.uniform(0, 3000, 600))
    assert live_time_of(rng.permutation(times_s), parts=1).seconds == pytest.approx(2990, abs=20)
    times_s[200:] += 5000
    times_s[400:] -= 20_000
    times_s[300] = 4e8
    live = live_time_of(times_s)
    assert (live.seconds, len(live.outages())) == (pytest.approx(2970, abs=40), 2)


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ({"input_connected": False}, "no DAQ was connected"),
        (None, "the service was not heard"),
        ("restart", "the service restarted"),
    ],
)
def test_heartbeats_show_an_outage_that_is_no_longer_than_the_usual_pauses(rng, trouble, cause):
    times_s = np.cumsum(rng.lognormal(0.5, 1.3, 400))
    times_s = times_s[(times_s < 300) | (times_s > 340)]
    times_ns, account = EPOCH_NS + (1e9 * times_s).astype(int), Account(watches=False)
    account.live_time.add(times_ns)
    assert account.live_time.outages() == []
    for second in range(int(times_s[0]) + 1, 600):
        beat = {"time_ns": second * 10**9, "started_ns": int(trouble == "restart" and second > 300)}
        if 300 <= second < 340 and not isinstance(trouble, dict):
            continue
        beat |= trouble if 300 <= second < 340 else {}
        account.add_heartbeat(beat, int(times_ns[times_s < second][-1]))
    (outage,) = account.live_time.outages()
    assert outage.cause == cause
    assert account.live_time.seconds == pytest.approx(np.ptp(times_s) - 40, abs=2)
