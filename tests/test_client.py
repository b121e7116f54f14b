import subprocess
import sys

import pytest

import wavetag
from rig import endpoint, run, shower, until
from wavetag.net.keys import make_keys


def test_it_follows_one_topic_times_out_and_goes_on(bench):
    service = bench.service(consumer=False)
    with wavetag.subscribe(service.output, "tag.accept", timeout_s=0.3) as stream:
        stream.wait(60)
        with pytest.raises(TimeoutError, match="is alive"):
            next(stream)
        for event, count in enumerate((12, 4, 12)):
            service.send(shower(event, count=count))
        service.wait_for("packets_total", 3)
        assert [next(stream)["event"], next(stream).event, stream.missed] == [0, 2, 0]


def test_it_notices_a_silence_a_restart_and_what_it_missed(bench, caplog):
    where = endpoint()
    service = bench.publisher(where, wait=False)

    def publish(seq, started_ns=None):
        beat = {"topic_seq": {"accept": seq}, "started_ns": started_ns}
        message = {"instance": "a", "seq": seq, "topic_seq": seq} | (beat if started_ns else {})
        service.send_multipart(
            [b"heartbeat" if started_ns else b"tag.accept", wavetag.wire.format.pack(message)]
        )

    with wavetag.subscribe(where, timeout_s=60) as stream:
        for _ in range(2):
            service.recv()
        for step in ((5, 100), (6,), (9,), (11, 100), (12,)):
            publish(*step)
        assert ([next(stream).seq for _ in range(3)], stream.missed) == ([6, 9, 12], 4)
        for _ in stream.messages(lambda: stream.silent):
            pass
        assert stream.silent == ["a"]
        for step in ((20, 200), (21,)):
            publish(*step)
        assert (next(stream).seq, stream.restarts, stream.missed, stream.silent) == (21, 1, 24, [])
    assert all(text in caplog.text for text in ("missed 2 tags", "nothing from 'a'", "restarted"))


def test_keys_admit_readers_and_senders_apart_and_a_refusal_is_told_on_both_sides(bench):
    keys = {name: make_keys(bench.folder / name) for name in ("service", "daq", "reader")}
    config = "[security]\nkey = 'service.key_secret'\nallowed_senders = ['daq.key']\n"
    config += "allowed_readers = ['reader.key']\n[input]\nbind = true"
    service = bench.service(config=config, daq=False, consumer=False)
    assert (
        "needs a key" in run("listen", "--input", service.output, "--duration", 60, status=1).stderr
    )
    until(lambda: "refused a reader" in service.log, "the log")
    service.wait_for("blind", 1, "keys")

    def as_(name):
        return {"key": keys[name][1], "peer_key": keys["service"][0]}

    with wavetag.subscribe(service.output, **as_("daq")) as stream, pytest.raises(ConnectionError):
        stream.wait(60)
    with wavetag.subscribe(service.output, timeout_s=60, **as_("reader")) as stream:
        stream.wait()
        for name, status in (("reader", 1), ("daq", 0)):
            pair = ("--key", keys[name][1], "--peer-key", keys["service"][0])
            run(
                "simulate",
                "--output",
                service.input,
                "--connect",
                "--count",
                1,
                "--wait",
                1 + 30 * (not status),
                *pair,
                status=status,
            )
        assert (next(stream).seq, service.metric("packets_total")) == (1, 1)


def test_a_consumer_loads_no_compiler():
    code = "import sys, wavetag; wavetag.subscribe; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
