import re
import signal

import numpy as np
import pandas as pd
import pytest

import public_data
from reference import array, propagation, sphere_times
from rig import run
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
