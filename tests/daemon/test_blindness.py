import pytest

from rig import next_message, run, shower, until


@pytest.mark.parametrize(
    ("packet", "cause", "words"),
    [
        (shower(antenna=list(range(900, 912))), "unknown_ids", "not in the layout"),
        (b"\xc1", "unreadable", "cannot be read"),
        (shower(time_ns=[t * 1e-9 for t in shower()["time_ns"]]), "impossible", "no wave makes"),
    ],
    ids=["ids", "bytes", "seconds"],
)
def test_blindness_shows_in_the_log_the_metrics_and_the_heartbeat_and_ends(
    bench, packet, cause, words
):
    service = bench.service()
    service.tag_all([packet] * 20)
    service.wait_for("blind", 1, cause)
    until(lambda: words in "".join(next_message(service.consumer, b"heartbeat")["blind"]))
    until(lambda: words in service.log.partition("ERROR blind")[2], "the log")
    service.tag_all([shower()] * 20)
    service.wait_for("blind", 0, cause)


def test_hit_packets_of_unknown_antennas(bench):
    service = bench.service("--hits")
    service.send({"antenna": 900, "time_ns": list(range(20))})
    service.wait_for("blind", 1, "unknown_ids")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([(i % 3 * 900, i % 3 // 2 * 900) for i in range(6)], "3 distinct places"),
        ([(1000 * i, 500 * i) for i in range(6)], "on one line"),
        ([(i % 3 * 1.5, i // 3 * 1.5) for i in range(9)], "Is it in metres"),
    ],
)
def test_a_layout_that_can_never_pass(bench, rows, words):
    (path := bench.folder / "layout").write_text(
        "".join(f"{i} {x} {y} 9\n" for i, (x, y) in enumerate(rows))
    )
    assert words in run("check", "--layout", path).stderr
    service = bench.service("--layout", path)
    assert service.metric("blind", "layout") == 1
    until(lambda: words in service.log, "the log")
