"""The harness must see what is injected. No test here holds the service to a speed."""

import json
import sys

import numpy as np
import pytest

from rig import endpoint, run
from wavetag.bench.load import Pattern, schedule_ns
from wavetag.bench.results import Samples

pytestmark = pytest.mark.slow

FAULTY = """
import sys, time, zmq
context = zmq.Context()
inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.PUB)
inlet.subscribe(b""), inlet.connect(sys.argv[1]), outlet.bind(sys.argv[2])
for count in range(10**6):
    payloads = [inlet.recv()]
    if count == 100:
        time.sleep(0.3)
    if count == 150:
        payloads.insert(0, inlet.recv())
    for payload in [] if 200 <= count < 207 else payloads:
        outlet.send_multipart([b"tag.accept", payload])
"""


def test_it_detects_a_stall_a_loss_and_a_swap(bench):
    places = endpoint(), endpoint()
    bench.spawn([sys.executable, "-c", FAULTY, *places])
    limits = ("--max-p99", "200ms", "--max-loss", 0.001, "--duration", 0.5, "--json", "-")
    report = json.loads(
        run("bench", "--input", places[0], "--output", places[1], *limits, status=1).stdout
    )
    service = report["service"]
    assert [service[key] for key in ("sent", "lost", "reordered")] == [500, 7, 1]
    assert (report["relay"]["lost"], len(report["failures"])) == (0, 2)
    # A closed loop would show one slow event. Open, all that were due in the stall are slow.
    assert service["latency_us"]["p99"] > 280_000
    assert service["latency_us"]["p50"] > 20_000


@pytest.mark.parametrize("options", [["--load", "poisson"], ["--load", "burst"], ["--hits"]])
def test_it_measures_a_service_of_its_own(tmp_path, options):
    files = ("--json", tmp_path / "report.json", "--plot", tmp_path / "plot.png")
    assert "p99.9" in run("bench", "--duration", 0.3, "--max-loss", 0, *options, *files).stdout
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["compiled_relay"]["sent"] == report["relay"]["sent"]
    assert report["compiled_relay"]["lost"] == 0
    ours, floor = (report[side]["latency_us"]["p50"] for side in ("service", "relay"))
    assert report["ratio"]["p50"] == pytest.approx(ours / floor)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_generators_lateness_counts_and_is_reported_apart():
    samples = Samples()
    samples.add_block(
        np.array([0, 1e3, 2e3]), np.array([0, 9e3, 9e3]), [0, 2, 2], [500, 10_000, 11_000]
    )
    summary = samples.summary()
    assert (summary["latency_us"]["max"], summary["generator_lateness_us"]["max"]) == (8, 8)
    assert (summary["lost"], summary["duplicated"]) == (1, 1)


@pytest.mark.parametrize(("pattern", "spread"), [("steady", 0), ("poisson", 1), ("burst", 7)])
def test_schedules_have_their_rate_and_their_spread(rng, pattern, spread):
    gaps_ms = np.diff(schedule_ns(Pattern(pattern), 1000, 20_001, 50, rng)) / 1e6
    assert (gaps_ms.mean(), gaps_ms.std()) == pytest.approx((1, spread), abs=0.03)
