"""The event builder among antennas that are noisy, that ring, or whose clocks stick."""

import msgpack
import pytest

import noise
from reference import EPOCH_NS
from rig import until


@pytest.mark.parametrize(
    ("kind", "shed", "echoes"),
    [
        ("5 kHz", 0, 300),
        ("stuck", 0, 225 * 1000),
        ("echoes", 0, 45 * 4 * 1100),
        ("twenty at 30 kHz", 20 * 29_000 * 1.1, 27_000),
    ],
)
def test_the_showers_come_through(kind, shed, echoes):
    stream, builder = noise.Stream(5, 1.1, **noise.KINDS[kind]), noise.new_builder()
    tags, record = noise.built(builder, stream, []), builder.counters.record
    assert stream.share_found(tags) >= 0.9
    assert len(tags) < 2000
    counts = [record[f"{name}_hits"] for name in ("shed", "crowded", "late", "overflow")]
    assert counts == pytest.approx([shed, echoes, 0, 0], rel=0.3)


def test_the_service_says_what_it_sheds(bench):
    service = bench.service("--hits")
    service.send({"antenna": 7, "t0_ns": EPOCH_NS, "time_ns": list(range(0, 10**8, 25_000))})
    until(lambda: "hits of the antennas 7, which ring or fire too fast" in service.log)
    service.wait_for("blind", 1, "overload")
    assert 3950 < service.metric("hits_shed_total") < 4000


@pytest.mark.slow
def test_a_backlog_is_released_in_steps():
    stream, builder = noise.Stream(6, 2.2, rate_hz=4500), noise.new_builder(buffer_hits=2**22)
    for _, payload in stream.packets:
        builder.process(payload, b"", 1)
    tags = [bytes(tag) for _, tag in builder.poll(10**10)]
    assert 0 < builder.counters.record["pending_hits"] < 2 * 10**5
    tags += [bytes(tag) for _, tag in builder.poll(10**10)]
    assert builder.counters.record["pending_hits"] == builder.counters.record["stray_hits"] == 0
    assert stream.share_found(tags) >= 0.9
    assert sum(msgpack.unpackb(tag)["accept"] for tag in tags) <= len(stream.showers) + 2
