"""The gate, through real sockets."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
import zmq
import zmq.auth

from chaos import Chaos
from rig import ROOT, Gate, address, endpoint, run, shower, tool, until
from wavetag.files import recording
from wavetag.net.http import fetch


def started(bench, *arguments, **options):
    service = bench.service(consumer=False)
    gate = Gate(bench, [service.output], *arguments, **options)
    until(lambda: gate.metric("services_heard"))
    return service, gate


def test_each_outcome_is_counted_once_and_data_passes_unchanged(bench):
    service, gate = started(bench, "--deadline", "1s")
    packets = [shower(1, run=7), shower(2, count=3), {"event": 3}, shower(4, count=3, keep=True)]
    for packet in packets:
        service.send(packet)
    messages = [[msgpack.packb(p), os.urandom(100_000), b"", b"x"] for p in (*packets, shower(5))]
    messages.insert(0, [b"no map"])
    for message in messages:
        gate.daq.send_multipart(message)
    kept = {label["event"]: (label, frames) for label, frames in (gate.kept() for _ in range(5))}
    outcomes = {event: label["outcome"] for event, (label, _) in kept.items()}
    assert outcomes == {None: "error", 1: "accepted", 3: "error", 4: "accepted", 5: "late"}
    assert all(frames == messages[event or 0] for event, (_, frames) in kept.items())
    assert kept[1][0]["tag"]["run"] == 7
    assert kept[5][0]["tag"] is None
    assert gate.outcomes() == {"accepted": 2, "discarded": 1, "late": 1, "error": 2, "full": 0}
    assert gate.metric("bytes_total", "discarded") == sum(map(len, messages[2]))
    assert gate.metric("unjudged_ratio") == 0.5
    assert fetch(f"http://{gate.address}/healthz") is None


def test_absent_storage_holds_the_daq_back_and_a_stop_passes_on_everything(bench):
    gate = Gate(bench, [endpoint()], "--deadline", "60s", "--buffer-mb", 2, store=False)
    gate.daq.sndtimeo = 1500
    sent = 0
    with pytest.raises(zmq.Again):  # noqa: PT012
        for sent in range(5000):
            gate.daq.send_multipart([msgpack.packb({"event": sent}), bytes(100_000)])
    assert gate.metric("waiting_bytes") + gate.metric("queued_bytes") < 2.3e6
    assert gate.metric("backpressure_seconds_total") > 1
    assert "holds the DAQ back" in gate.log
    gate.store.connect(gate.output)
    until(lambda: sum(gate.outcomes().values()) > sent - 21)
    gate.process.terminate()
    labels = [gate.kept()[0] for _ in range(sent)]
    assert [label["event"] for label in labels] == list(range(sent))
    assert {label["outcome"] for label in labels} == {"full", "late"}
    assert gate.process.wait(30) == 0


def test_a_second_signal_gives_up_on_a_stalled_storage_and_says_so(bench):
    """So few events are all in libzmq's own queue, and none in the gate's."""
    gate = Gate(bench, [endpoint()], "--deadline", "10ms", store=False)
    bench.socket(zmq.PULL, rcvhwm=1, rcvbuf=4096).connect(gate.output)
    for event in range(10):
        gate.daq.send_multipart([msgpack.packb({"event": event}), bytes(5_000_000)])
    until(lambda: gate.outcomes()["late"] == 10 and not gate.metric("queued_bytes"))
    gate.process.terminate()
    until(lambda: "stopping after" in gate.log)
    while gate.process.returncode is None:  # a signal may come just before the wait begins
        gate.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            gate.process.wait(10)
    assert gate.process.returncode == 1
    assert "may not have reached the storage" in gate.log


def test_all_three_links_can_be_encrypted(bench):
    keys = bench.folder
    for name in ("gate", "service", "other"):
        run("keygen", keys / name)
    settings = "[security]\nkey = 'service.key_secret'\nallowed_readers = ['gate.key']\n"
    service = bench.service(
        config=f"{settings}input_server_key = 'other.key'", daq=False, consumer=False
    )
    own = "--key", keys / "other.key_secret", "--peer-key"
    data, output, metrics = endpoint(), endpoint(), address()
    flags = ["--data", data, "--input", service.output, "--output", output, "--metrics", metrics]
    flags += ["--key", keys / "gate.key_secret", "--peer-key", keys / "service.key"]
    bench.start("gate", *flags, "--data-key", keys / "other.key", "--allow", keys / "other.key")
    until(lambda: "services_heard 1" in (fetch(f"http://{metrics}/metrics") or ""))
    stored = keys / "kept.rec"
    store = bench.start(
        "record", stored, "--gated", "--input", output, "--count", 1, *own, keys / "gate.key"
    )
    sending = "--output", service.input, "--data", data, "--showers", 1, "--rate", 20
    bench.start("simulate", *sending, *own, keys)
    assert store.wait(60) == 0
    with stored.open("rb") as stream:
        ((_, (label, _, payload)),) = recording.read(stream, stored, pytest.fail)
    assert msgpack.unpackb(label)["outcome"] == "accepted"
    assert payload == bytes(160_000)


def test_the_sender_in_c(bench):
    program = bench.folder / "sender"
    build = [tool("gcc"), "-Wall", "-Wextra", "-Werror", ROOT / "config/sender.c", "-o", program]
    if not Path("/usr/include/zmq.h").exists():
        tool("libzmq3-dev")
    subprocess.run([*build, "-lzmq"], check=True)
    service = bench.service(config="[veto]\nenabled = false", daq=False, consumer=False)
    gate = Gate(bench, [service.output], "--deadline", "5s")
    gate.daq.close()
    until(lambda: gate.metric("services_heard") and not gate.metric("data_connected"))
    assert bench.spawn([program, service.input, gate.data, 300]).wait(60) == 0
    tags = [gate.kept()[0]["tag"] for _ in range(3)]
    assert [(tag["event"], round(tag["zenith_deg"])) for tag in tags] == [
        (0, 60),
        (100, 60),
        (200, 60),
    ]
    until(lambda: gate.outcomes()["discarded"] == 297)


@pytest.mark.parametrize("bare", [False, True])
def test_every_shower_is_stored_once_while_the_services_suffer(bench, bare):
    chaos = Chaos(bench, seed=1 + bare, bare=bare)
    outcomes = chaos.run(rounds=1)
    assert chaos.showers <= chaos.stored.keys()
    assert set(chaos.stored.values()) == {1}
    assert not chaos.gate.store.poll(100)
    assert outcomes["late"] > 500
    assert "the services differ" in chaos.gate.log


def test_the_guide_leads_to_discarding_data(bench):
    text = (ROOT / "docs/guides/filter.md").read_text()
    (bench.folder / "site.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.S)[1])
    script = "".join(re.findall(r"```bash\n(.*?)```", text, re.S))
    packets, tags, data, kept = (endpoint() for _ in range(4))
    metrics, gate_metrics = address(), address()
    for usual, own in (
        ("127.0.0.1:9109", metrics),
        ("127.0.0.1:9108", gate_metrics),
        ("tcp://127.0.0.1:5558", data),
        ("wavetag serve", f"wavetag serve --input {packets} --output {tags} --metrics {metrics}"),
        ("wavetag simulate", f"wavetag simulate --output {packets}"),
        ("--tags", f"--tags --input {tags}"),
        ("--gated", f"--gated --input {kept}"),
        ("wavetag gate", f"wavetag gate --data {data} --input {tags} --output {kept}"),
        (f"--output {kept}", f"--output {kept} --metrics {gate_metrics}"),
    ):
        script = script.replace(usual, own)
    tool("curl")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    options = {"cwd": bench.folder, "env": env, "stdout": subprocess.PIPE, "text": True}
    shell = bench.spawn(["bash", "-ec", script], process_group=0, **options)
    bench.callback(lambda: shell.returncode == 0 or os.killpg(shell.pid, signal.SIGKILL))
    said = shell.communicate(timeout=150)[0]
    assert shell.returncode == 0
    marked = re.search(r'marks_passing_total\{reason="small"\} (\d+)', said)[1]
    assert int(marked) > 5
    assert re.search(rf"small +{marked} +0", said)
    digest = re.search(r"config (\w+): 246 antennas", said)[1]
    assert re.search(rf"(?m)^{digest} .* 2,000 tags", said)
    assert int(re.search(r'outcome="discarded"\} (\d+)', said)[1]) > 1000


@pytest.mark.slow
def test_the_demo_shows_it():
    said = run("demo", "--gate", "--duration", 2, "--rate", 300).stdout
    saved, total = map(int, re.search(r"Saved: +(\d+) of (\d+) MB", said).groups())
    assert 0.5 * total < saved < total
