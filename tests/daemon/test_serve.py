"""The service from end to end."""

import json
import os
import re
import subprocess
import sys

import msgpack
import pytest
import zmq

from reference import propagation, sphere_times
from rig import ROOT, at, endpoint, next_message, run, shower, until
from wavetag.metrics.reading import quantile, read_metrics
from wavetag.site.layout import hexagonal_array


def test_packets_become_tags_metrics_and_heartbeats(bench):
    service = bench.service()
    service.send(shower(1, seq=5, sent_ns=1))
    service.send(shower(2, count=4, seq=8))
    service.send(b"\xc1", topic=b"daq")
    service.daq.send_multipart([b"a", b"b", b"c", b"d"])
    service.send(shower(3, seq=100), topic=b"daq")
    service.send(shower(4, seq=0))
    tags = service.tags(6)
    assert [(tag["seq"], tag["event"], tag["topic"][4:], tag["topic_seq"]) for tag in tags] == [
        (1, 1, b"accept", 1),
        (2, 2, b"reject", 1),
        (3, None, b"error", 1),
        (4, None, b"error", 2),
        (5, 3, b"accept", 2),
        (6, 4, b"accept", 3),
    ]
    assert "4 frames" in tags[3]["error"]
    beat = next_message(service.consumer, b"heartbeat")
    assert (beat["seq"], beat["topic_seq"]["accept"], beat["config"]) == (6, 3, tags[0]["config"])
    metrics = read_metrics(service.address)
    assert metrics["tags_total"] == {"accept": 3, "reject": 1, "error": 2}
    counts = {"packets_total": 6, "packets_lost_total": 2, "sender_restarts_total": 1}
    counts |= {"processing_seconds_count": 6, "transit_seconds_count": 1}
    assert {name: metrics[name][""] for name in counts} == counts
    worst_s = max(tag["latency_ns"] for tag in tags) / 1e9
    assert quantile(metrics["processing_seconds_bucket"], 1) == pytest.approx(worst_s, rel=1.5)
    assert metrics["cut_failures_total"]["antennas"] == 1
    assert (service.get("healthz"), service.get("nothing")) == ("ok\n", None)


@pytest.mark.parametrize(
    "options",
    [[], ["--busy-poll", "--cpus", min(os.sched_getaffinity(0))]],
    ids=["default", "spinning"],
)
def test_a_burst_is_tagged_whole_and_in_order(bench, options):
    service, packet = bench.service(*options), shower()
    tags = service.tag_all([packet | {"event": i, "seq": i} for i in range(50_000)])
    assert [tag["event"] for tag in tags] == list(range(50_000))


def test_antenna_health_shows_a_dead_antenna_a_drift_and_a_slip(bench):
    service, packets = bench.service(), [shower(i, azimuth_deg=7 * i, count=30) for i in range(50)]
    for packet in packets:
        packet["time_ns"][3] += 40
        packet["time_ns"][5] += 2000
    service.tag_all(packets)
    assert [service.metric("antenna_hits_total", name) for name in ("3", "100")] == [50, 0]
    assert service.metric("antenna_outliers_total", "5") == 50
    assert service.metric("antenna_residual_seconds_sum", "3") / 50 == pytest.approx(36e-9, rel=0.1)


def test_both_sockets_can_be_turned_around(bench):
    config = "[input]\nbind = true\n[output]\nbind = false"
    service = bench.service(config=config, daq=False, consumer=False)
    service.consumer = bench.socket(zmq.SUB)
    service.consumer.subscribe(b"")
    service.consumer.bind(service.output)
    next_message(service.consumer, b"heartbeat")
    run("simulate", "--output", service.input, "--connect", "--count", 3)
    assert [tag["event"] for tag in service.tags(3)] == [0, 1, 2]


def test_two_instances_share_a_daq_and_one_consumer_tells_them_apart(bench):
    source, names = endpoint(), ("north", "south")
    daq = bench.publisher(source, wait=False)
    services = [
        bench.service("--instance", n, "--topic", n, source=source, daq=False) for n in names
    ]
    assert {daq.recv(), daq.recv()} == {b"\x01north", b"\x01south"}
    inputs = [f"--input={service.output}" for service in services]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    listener = bench.start("listen", *inputs, "--format", "jsonl", "--count", 3, **pipes)
    assert all("hearing" in listener.stderr.readline() for _ in names)
    for event, topic in enumerate((b"north", b"south", b"west", b"south")):
        daq.send_multipart([topic, msgpack.packb(shower(event))])
    tags = [json.loads(line) for line in listener.stdout]
    found = sorted((tag["instance"], tag["seq"], tag["event"]) for tag in tags)
    assert found == [("north", 1, 0), ("south", 1, 1), ("south", 2, 3)]


def test_the_documented_sender_and_consumer_work(bench):
    consumer, sender = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/guides/daq.md").read_text(), re.S
    )
    service = bench.service(daq=False)
    assert all(
        len(code.splitlines()) <= 10 and "wavetag" not in code for code in (sender, consumer)
    )
    consumer = consumer.replace("tcp://127.0.0.1:5556", service.output)
    reader = bench.spawn([sys.executable, "-u", "-c", consumer], stdout=subprocess.PIPE, text=True)
    assert "alive" in reader.stdout.readline()
    sender = sender.replace("tcp://127.0.0.1:5555", service.input)
    subprocess.run([sys.executable, "-c", sender], check=True, timeout=60)
    assert next(line for line in reader.stdout if "alive" not in line).split() == ["1", "60.0°"]


def test_the_vetoed_share_reaches_the_metrics(bench):
    service = bench.service(config="[veto]\nmethod = 'cone'")
    service.tag_all([shower(t0_ns=at(0))])
    assert 0.003 < until(lambda: service.metric("sky_vetoed_ratio")) < 0.005


def test_a_fixed_sources_curvature_is_no_clock_offset(bench):
    service, position_m = bench.service(), hexagonal_array().position_m[:30]
    time_ns = sphere_times(position_m, -150e3 * propagation(60, 0))
    (tag,) = service.tag_all([shower(count=30, time_ns=time_ns.tolist())])
    residuals_s = read_metrics(service.address)["antenna_residual_seconds_sum"].values()
    assert tag["residual_ns"] > 20
    assert 0 < max(map(abs, residuals_s)) < 2e-9


def test_a_burst_on_many_topics_with_bad_packets_keeps_its_order_and_its_counts(bench):
    """So many topics share slots in the compiled loop's table, and queued tags leave in groups."""
    service, topics = bench.service(), 3000
    for event in range(2 * topics):
        packet = shower(event, seq=5 * (event // topics))
        service.send(
            packet | {"time_ns": "?"} if event % 97 == 0 else packet, b"t%d" % (event % topics)
        )
    tags = service.tags(2 * topics)
    assert [(tag["event"], "error" in tag) for tag in tags] == [
        (e, e % 97 == 0) for e in range(2 * topics)
    ]
    service.wait_for("packets_lost_total", 4 * topics)
