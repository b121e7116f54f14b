"""Two services on one DAQ."""

import contextlib
import itertools
import json
import signal
import threading

import msgpack
import pytest
import zmq

import wavetag
from chaos import at_one_khz
from rig import at, endpoint, run, until
from wavetag.net.standby import Heard, Standby


@contextlib.contextmanager
def sending(daq):
    """Background and showers at 1 kHz. Yields the ids that were sent."""
    sent, stop = [], threading.Event()

    def send():
        for packet in at_one_khz(3, 0.002, stop):
            daq.send(msgpack.packb(packet))
            sent.append(packet["event"])

    (thread := threading.Thread(target=send)).start()
    try:
        yield sent
    finally:
        stop.set()
        thread.join()


def test_a_kill_and_a_rolling_upgrade_at_1_khz_lose_no_event(bench):
    source, outputs, folder = endpoint(), [endpoint(), endpoint()], bench.folder
    daq = bench.socket(zmq.XPUB, xpub_verbose=1)
    daq.bind(source)

    def serve(which):
        return bench.service(daq=False, consumer=False, source=source, output=outputs[which])

    services, flags = [serve(0), serve(1)], ["--standby", *(f"--input={o}" for o in outputs)]
    commands = {
        "listen": ["listen", "--format=jsonl"],
        "record": ["record", folder / "tags.rec", "--tags"],
        "candidates": ["candidates", "--format=jsonl", "--output", endpoint()],
    }
    readers = []
    for name, command in commands.items():
        with (folder / name).open("w") as out, (folder / f"{name}.log").open("w") as log:
            readers.append(bench.start(*command, *flags, stdout=out, stderr=log))

    def have_all_heard(text, times):
        return all((folder / f"{name}.log").read_text().count(text) >= times for name in commands)

    until(
        lambda: have_all_heard("hearing", 2) and all(s.metric("input_connected") for s in services)
    )
    with sending(daq) as sent:
        for which, stop in enumerate((signal.SIGKILL, signal.SIGTERM)):
            # A reader cannot tell whether two services' gaps within 3 s are of the same events.
            other = services[1 - which]
            enough = other.metric("packets_total") + (1500, 3500)[which]
            until(lambda: other.metric("packets_total") > enough)  # noqa: B023
            services[which].process.send_signal(stop)
            services[which].process.wait()
            services[which] = serve(which)
            until(lambda: have_all_heard("has restarted", which + 1))  # noqa: B023
    until(lambda: (folder / "listen").read_text().count("\n") >= len(sent))
    until(lambda: len(wavetag.read_tags(folder / "tags.rec")) >= len(sent))
    for reader in readers:
        reader.terminate()
        assert reader.wait() == 0
    heard, ranked = (
        [json.loads(line)["event"] for line in (folder / name).read_text().splitlines()]
        for name in ("listen", "candidates")
    )
    archive = wavetag.read_tags(folder / "tags.rec")
    assert sorted(heard) == sorted(archive.event.tolist()) == sent
    assert 0 < len(ranked) == len(set(ranked)) < 0.02 * len(sent)
    assert "missed" not in (folder / "listen.log").read_text()


def test_subscribe_gives_each_event_once_and_counts_disagreements(bench):
    outputs = [endpoint(), endpoint()]
    with wavetag.subscribe(outputs, "tag.accept", timeout_s=1, standby=True) as stream:
        services = [bench.publisher(where) for where in outputs]
        for service, verdicts in zip(services, ("ara", "aaa"), strict=True):
            for seq, verdict in enumerate(verdicts, 1):
                tag = {"seq": seq, "event": seq % 2, "accept": verdict == "a"}  # ids come again
                service.send_multipart(
                    [b"tag.accept" if tag["accept"] else b"tag.reject", msgpack.packb(tag)]
                )
            if service is services[0]:
                assert [tag.seq for tag in itertools.islice(stream, 2)] == [1, 3]
        with pytest.raises(TimeoutError):
            next(stream)
        assert (stream.disagreements, stream.missed, stream.restarts) == (1, 0, 0)


def heard(service, seq, accept, **tag):
    return Heard(b"tag.", {"seq": seq, "accept": accept, **tag}, service, (0, 0))


def test_a_learner_is_heard_only_where_the_elder_gives_no_answer():
    pair = Standby(2)
    assert len(list(pair.add(heard(0, 5000, False, event=1), 0.0))) == 1
    assert list(pair.add(heard(1, 1, True, event=2), 0.1)) == []
    assert [h.service for h in pair.add(heard(0, 5001, False, event=2), 0.2)] == [0]
    assert list(pair.add(heard(1, 2, True, event=3), 0.3)) == []
    assert ([h.message["event"] for h in pair.due(0.9)], pair.disagreements) == ([3], 1)
    assert len(list(pair.add(heard(1, 3, True, event=4), 2.0))) == 1  # the elder is gone


def test_a_standby_that_was_stopped_for_75_s_doubles_nothing():
    pair, passed = Standby(2), []
    tags = [{"event": i, "first_hit_ns": at(i / 100)} for i in range(8000)]
    for service in (0, 1):
        for i, tag in enumerate(tags):
            now_s = 80.0 if service else i / 100
            passed += pair.add(heard(service, 10_000 + i, False, **tag), now_s)
    assert [each.message["event"] for each in passed] == list(range(8000))


def test_built_events_are_known_by_their_hits():
    def built(service, event, antennas):
        hits = {"antenna": list(antennas), "time_ns": [100 + a for a in antennas]}
        return len(list(pair.add(heard(service, 1, True, event=event, **hits), 0.0)))

    pair = Standby(2)
    assert [built(0, 7, range(6)), built(1, 7, range(10, 16)), built(1, 90, range(1, 7))] == [
        1,
        1,
        0,
    ]


def test_two_inputs_need_standby(tmp_path):
    inputs = [f"--input={endpoint()}" for _ in range(2)]
    assert "--standby" in run("record", tmp_path / "a.rec", *inputs, status=2).stderr
