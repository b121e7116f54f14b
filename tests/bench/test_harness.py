"""The harness must see what is injected. No test here holds the service to a speed."""

import json
import sys

import numpy as np
import pytest
from hdrh.histogram import HdrHistogram
from hdrh.log import HistogramLogReader

from rig import ROOT, endpoint, run, until
from wavetag.bench import verdict
from wavetag.bench.ledger import ROWS, Book, Ledger, Side
from wavetag.bench.load import Pattern, Schedule
from wavetag.bench.results import Outcomes, Samples

FAULTY = """
import sys, time, zmq
context = zmq.Context()
inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.PUB)
inlet.subscribe(b""), inlet.connect(sys.argv[1]), outlet.bind(sys.argv[2])
for count in range(10**6):
    payloads = [inlet.recv()]
    exec(sys.argv[3])
    for payload in payloads:
        outlet.send_multipart([b"tag.accept", payload])
"""


def report_on(bench, fault, *options, status=1):
    places = endpoint(), endpoint()
    bench.spawn([sys.executable, "-c", FAULTY, *places, fault])
    where = "--input", places[0], "--output", places[1], "--json", "-"
    return json.loads(run("bench", *where, *options, status=status).stdout)


def test_it_detects_a_stall_a_loss_and_a_swap(bench):
    fault = "if count == 100: time.sleep(0.3)\nif count == 150: payloads.insert(0, inlet.recv())\n"
    fault += "if 200 <= count < 207: payloads = []"
    report = report_on(bench, fault, "--max-p99", "200ms", "--max-loss", 0.001, "--duration", 0.5)
    service = report["service"]
    assert [service[key] for key in ("sent", "lost", "reordered")] == [500, 7, 1]
    assert (report["relay"]["lost"], len(report["failures"])) == (0, 2)
    # A closed loop would show one slow event. Open, all that were due in the stall are slow.
    assert service["latency_us"]["p99"] > 280_000
    assert service["latency_us"]["p50"] > 20_000
    assert service["latency_us"]["p99.9"] is None


def test_the_service_never_rests_so_no_stall_can_hide(bench):
    """The stalls go by the stand-in's clock, and not by its count of packets."""
    fault = "if count == 30: due = time.time() + 0.3\n"
    fault += "if count > 30 and time.time() > due: time.sleep(0.4); due += 1"
    options = "--duration", 3, "--deadline", "200ms", "--hdr", bench.folder / "log.hlog"
    report = report_on(bench, fault, *options, status=0)
    slow = [row["start_s"] for row in report["service"]["timeline"] if row["max_us"] > 3e5]
    assert {int(start_s) for start_s in slow} == {0, 1, 2}
    assert 3 * 180 < report["deadline"]["missed"] < 3000
    reader = HistogramLogReader(str(options[-1]), HdrHistogram(1, 3600 * 10**9, 3))
    seconds = list(iter(reader.get_next_interval_histogram, None))
    assert [each.get_total_count() for each in seconds] == [1000] * 3
    slowest_us = max(each.get_max_value() for each in seconds) / 1000
    assert slowest_us == pytest.approx(report["service"]["latency_us"]["max"], rel=0.002)


def test_it_catches_a_growing_backlog(bench):
    report = report_on(bench, "time.sleep(0.002)", "--duration", 1, "--max-p99", "500ms")
    medians_us = [row["p50_us"] for row in report["service"]["timeline"]]
    assert (np.diff(medians_us) > 50_000).all()
    assert report["service"]["lost"] == 0


def test_a_service_that_dies_misses_every_limit(bench):
    options = "--duration", 0.5, "--max-p99", "10s", "--deadline", "10s"
    report = report_on(bench, "if count == 300: time.sleep(60)", *options)
    assert 200 <= report["deadline"]["missed"] == report["service"]["lost"] < 230
    assert "or had no tag" in report["failures"][0]


def test_a_service_that_knows_no_antenna_fails(bench):
    (layout := bench.folder / "l.csv").write_text("id,x,y,z\n901,0,9,0\n902,900,0,0\n903,0,900,0\n")
    service = bench.service("--layout", layout, daq=False, consumer=False)
    where = "--input", service.input, "--output", service.output
    assert "no event was fitted" in run("bench", *where, "--duration", 0.1, status=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [["--load", "poisson", "--gate", "--stream", "mixed"], ["--load", "burst"], ["--hits"]],
)
def test_it_measures_a_service_of_its_own(tmp_path, options):
    files = ("--json", tmp_path / "report.json", "--plot", tmp_path / "plot.png")
    assert "p99.9" in run("bench", "--duration", 0.5, "--max-loss", 0, *options, *files).stdout
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["compiled_relay"]["sent"] == report["relay"]["sent"] == report["service"]["sent"]
    assert report["compiled_relay"]["lost"] == 0
    ours, floor = (report[side]["latency_us"]["p50"] for side in ("service", "relay"))
    assert report["ratio"]["p50"] == pytest.approx(ours / floor)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    if "--gate" in options:
        assert 0 < report["service"]["showers"]["tagged"] < 20
        assert f"config {report['config']}" in run("check").stdout
        assert 0 < report["gate"]["sent"] < 100


@pytest.mark.slow
def test_it_replays_a_recording():
    recording = ROOT / "tests/released/221d7cb/events.rec"
    report = json.loads(run("bench", "--replay", recording, "--rate", 900, "--json", "-").stdout)
    tags = [
        json.loads(t)
        for t in run("reconstruct", recording, "--format", "jsonl").stdout.splitlines()
    ]
    service = report["service"]
    assert (
        service["sent"]
        == service["showers"]["tagged"] + service["background"]["tagged"] + service["errors"]
    )
    assert service["sent"] == pytest.approx(len(tags), abs=sum("error" in tag for tag in tags))


def test_it_watches_a_service_and_sends_nothing(bench):
    service = bench.service(daq=False, consumer=False)
    bench.start("simulate", "--output", service.input, "--rate", 200, "--duration", 60)
    until(lambda: service.metric("packets_total"))
    where = "--input", service.input, "--output", service.output, "--json", "-"
    report = json.loads(run("bench", "--watch", *where, "--duration", 1, "--max-loss", 0).stdout)
    assert 50 < report["service"]["sent"] < 600
    assert "relay" not in report
    assert (service.metric("packets_lost_total"), service.metric("sender_restarts_total")) == (0, 0)


def samples_of(latency_us):
    samples, count = Samples(), len(latency_us)
    samples.add(
        Outcomes(
            np.arange(count) / 1e3, np.full(count, 5e4), 1e3 * latency_us, np.zeros(count, bool)
        )
    )
    return samples


def test_percentiles_and_their_intervals(rng):
    """Against NumPy, and against the known truth. Each block of 50 shares a factor, as stalls
    do."""
    covered = 0
    for _ in range(60):
        latency_us = 100 * np.exp(rng.normal(0, 0.3, 4000) + rng.normal(0, 0.4, 80).repeat(50))
        summary = samples_of(latency_us).summary()
        exact = np.percentile(latency_us, [50, 99, 99.9, 100], method="higher")
        assert list(summary["latency_us"].values()) == pytest.approx(exact, rel=0.002)
        covered += summary["interval_us"]["p50"][0] < 100 < summary["interval_us"]["p50"][1]
    assert covered >= 51
    assert summary["round_trip_us"]["max"] == pytest.approx(exact[-1] - 50)


def test_against_an_earlier_report(rng):
    def report(ours_us, relay_us, lost=0):
        times = rng.lognormal(0, 0.2, (2, 3000)) * [[ours_us], [relay_us]]
        times[0, :lost] = np.nan
        return {"service": samples_of(times[0]).summary(), "relay": samples_of(times[1]).summary()}

    before = report(100, 90)
    trials = report(105, 90), report(200, 180), report(150, 90), report(100, 90, lost=20)
    found = [" ".join(verdict.regressions(now, before)) for now in trials]
    assert [words[:8] for words in found] == ["", "", "p50 has ", "20 of 3,"]


def test_a_long_run_keeps_its_counts_in_bounded_room():
    book, samples = Book(), Samples([1.5])
    ledger = Ledger(book, {Side.service: samples}, 0)
    for number in range(count := ROWS + 5000):
        row, book.written[0] = number % ROWS, number + 1
        book.key[row] = book.due_ns[0][row] = book.sent_ns[0][row] = 10**7 * number
        if number % 100:
            ledger.note(Side.service, 10**7 * number, 10**7 * number + 1000, b"tag.reject", {})
        ledger.make_room()
    ledger.close()
    lost = len(range(0, count, 100))
    assert (samples.sent, samples.lost, samples.misses[1.5]) == (count, lost, lost)
    assert 200 <= len(samples.intervals) <= 400
    assert sum(each.sent for each in samples.intervals) == count


@pytest.mark.parametrize(("pattern", "spread"), [("steady", 0), ("poisson", 1), ("burst", 7)])
def test_schedules_have_their_rate_and_their_spread(pattern, spread):
    gaps_ms = np.diff(list(Schedule(1000, 20_001, Pattern(pattern), 50).times_ns())) / 1e6
    assert (gaps_ms.mean(), gaps_ms.std()) == pytest.approx((1, spread), abs=0.03)


def test_a_burst_is_sent_together_and_each_of_its_replies_is_noted(bench):
    """A reply is missing, so the listener's groups are out of step with the bursts from then on."""
    options = "--load", "burst", "--burst", 40, "--duration", 0.4
    service = report_on(bench, "if count == 50: payloads = []", *options, status=0)["service"]
    assert [service[key] for key in ("sent", "lost", "reordered")] == [400, 1, 0]
