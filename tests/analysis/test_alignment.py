import re
import signal

import numpy as np
import pandas as pd
import pytest

import public_data
from reference import array, propagation, sphere_times
from rig import at, run
from wavetag import read_layout

COUNT = 40


def site(folder, rng, source_of, offset_ns, events=400, sigma_ns=5.0):
    """The last antenna never triggers, and 2% of hits are wrong."""
    position_m, sigma_ns, rows = array(rng, COUNT), np.broadcast_to(sigma_ns, COUNT), []
    for event in range(events):
        lit = rng.choice(COUNT - 1, rng.integers(6, 20), replace=False)
        time_ns = (
            sphere_times(position_m[lit], source_of())
            + offset_ns[lit]
            + rng.normal(0, sigma_ns[lit])
        )
        time_ns += (rng.random(len(lit)) < 0.02) * rng.uniform(-2000, 2000, len(lit))
        rows.append(pd.DataFrame({"event": event, "antenna": lit, "time_ns": time_ns}))
    pd.concat(rows).to_csv(folder / "events.csv", index=False)
    pd.DataFrame(position_m, columns=["north", "west", "up"]).to_csv(
        folder / "layout.csv", index_label="id"
    )
    return (
        "align",
        folder / "events.csv",
        "--layout",
        folder / "layout.csv",
        "--out",
        folder / "layout.csv",
    )


def residuals(text):
    return map(float, re.search(r"([\d.]+) ns before, ([\d.]+) ns after", text).groups())


@pytest.mark.parametrize("beacon", [None, (300.0, -200.0, 80.0)])
def test_injected_offsets_come_back_within_their_errors(bench, rng, beacon):
    offset_ns, sigma_ns = rng.normal(0, 12, COUNT), np.where(np.arange(COUNT) == 5, 15.0, 5.0)
    offset_ns[7] = 900

    def source_of():
        return beacon or -rng.uniform(15e3, 80e3) * propagation(
            rng.uniform(40, 82), rng.uniform(0, 360)
        )

    command = site(bench.folder, rng, source_of, offset_ns, sigma_ns=sigma_ns)
    service = bench.service("--layout", command[-1])
    text = run(*command, *["--beacon=300,-200,80"] * bool(beacon)).stdout
    found = pd.read_csv(command[-1])
    pulls = ((found.offset_ns - offset_ns) / found.offset_error_ns)[:-1]
    assert (np.abs(pulls).max() < 3.5, found.offset_error_ns.max() < 7) == (True, True)
    # What is measurable is far better known than that.
    miss_ns = (found.offset_ns - offset_ns)[:-1]
    shape = np.column_stack([np.ones(COUNT), found.north_m, found.west_m])[
        :-1, : 1 if beacon else 3
    ]
    assert np.std(miss_ns - shape @ np.linalg.lstsq(shape, miss_ns)[0]) < 1.0
    np.testing.assert_allclose(found.sigma_ns[:-1], sigma_ns[:-1], rtol=0.4)
    assert (f"left as they were: {COUNT - 1}\n" in text, found.offset_ns.iloc[-1]) == (True, 0)
    before_ns, after_ns = residuals(text)
    assert (before_ns > 12, after_ns) == (True, pytest.approx(5.5, abs=0.5))
    service.process.send_signal(signal.SIGHUP)
    service.wait_for("reloads_total", 1)
    run(*command, *["--beacon=300,-200,80"] * bool(beacon))
    assert np.abs(read_layout(command[-1]).offset_ns - found.offset_ns).max() < 2


def test_too_few_events_are_refused(tmp_path, rng):
    command = site(tmp_path, rng, lambda: [0, 0, 5e4], np.zeros(COUNT), events=4)
    assert "too few" in run(*command, status=2).stderr


def test_the_candidates_residual_falls_on_events_left_out(tmp_path):
    text = run(
        "align", *public_data.files("gp80-candidates"), "--out", tmp_path / "layout.csv"
    ).stdout
    print(text)
    before_ns, after_ns = residuals(text)
    assert after_ns <= 0.8 * before_ns


BEACON = (-1200.0, 350.0, 1260.0)


def beacon_run(folder, rng, late_ns=lambda event: 0.0, source=lambda: BEACON, events=40):
    """Twelve perfect clocks but for that of antenna 4, and an event each minute."""
    position_m, rows = np.add(array(rng, 12, size_m=1500.0), [0, 0, 1100]), []
    for event in range(events):
        time_ns = rng.normal(sphere_times(position_m, source()), 3) + late_ns(event) * np.eye(12)[4]
        hits = {"event": event, "antenna": range(12), "t0_ns": at(60 * event), "time_ns": time_ns}
        rows.append(pd.DataFrame(hits))
    pd.concat(rows).to_csv(folder / "e.csv", index=False)
    places = pd.DataFrame(position_m, columns=["north", "west", "up"])
    places.to_csv(folder / "l.csv", index_label="id")
    return "align", folder / "e.csv", "--layout", folder / "l.csv", "--out", folder / "o.csv"


def test_perfect_clocks_are_measured_and_a_misplaced_beacon_is_refused(tmp_path, rng):
    command = beacon_run(tmp_path, rng)
    said = run(*command, "--beacon=-1200,350,10", status=2).stderr
    place = re.search(r"about (-?\d+),(-?\d+),(-?\d+)", said).groups()
    assert np.array(place, float) == pytest.approx(BEACON, abs=15)
    assert not command[-1].exists()
    done, found = run(*command, "--beacon=-1200,350,1260"), pd.read_csv(command[-1])
    assert ("Measured 12 of 12" in done.stdout, "warning" in done.stderr) == (True, False)
    assert (found.offset_ns.abs().max() < 1.5, found.sigma_ns.mean()) == (
        True,
        pytest.approx(3, abs=0.3),
    )


@pytest.mark.parametrize(
    ("late_ns", "words"),
    [
        (lambda e: 200.0 * (e < 24), r"steps at event 24 \(2027-01-15 08:24.* (19|20)\d ns early"),
        (lambda e: 1e9 * (e >= 30), r"steps at event 30 .* 1 s late"),
        (lambda e: 2.0 * e, r"drifts from event 0 .* ends [78]\d.?\d? ns late"),
        (lambda e: 1e9, r"is 1 s late"),
    ],
    ids=["step", "slip", "drift", "second"],
)
def test_a_faulty_clock_is_named_and_corrected(tmp_path, rng, late_ns, words):
    done = run(*beacon_run(tmp_path, rng, late_ns), "--beacon=-1200,350,1260")
    (line,) = re.findall("The clock of antenna .*", done.stdout)
    assert re.match(f"The clock of antenna 4 {words}", line), line
    assert "Left out 0 of 480 hits" in done.stdout
    assert re.findall("warning: .*", done.stderr) == [
        "warning: these antennas have a faulty clock: '4'"
    ]
    layout = read_layout(tmp_path / "o.csv")
    for event in range(40):
        found_ns = layout.at(at(60 * event)).offset_ns
        np.testing.assert_allclose(
            found_ns - found_ns.mean(), late_ns(event) * (np.eye(12)[4] - 1 / 12), atol=4
        )


def test_a_step_is_found_without_a_beacon(tmp_path, rng):
    def source():
        return -rng.uniform(15e3, 80e3) * propagation(rng.uniform(40, 82), rng.uniform(0, 360))

    done = run(*beacon_run(tmp_path, rng, lambda e: 40.0 * (e >= 70), source, 120))
    assert re.findall(r"The clock of antenna (\d+) steps at event (\d+)", done.stdout) == [
        ("4", "70")
    ]
