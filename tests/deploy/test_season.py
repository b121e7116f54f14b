import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import wavetag
from rig import address, endpoint, shower, timeless, tool, until

pytestmark = pytest.mark.slow

UNITS = sorted((Path(__file__).parents[2] / "config" / "systemd").glob("*.service"))


def test_systemd_accepts_the_units(tmp_path):
    for unit in UNITS:  # it checks that the program exists
        text = unit.read_text().replace("/opt/wavetag/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name).write_text(text)
    command = [tool("systemd-analyze"), "verify", *sorted(tmp_path.iterdir())]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (len(UNITS), done.returncode, re.findall(r".*wavetag.*", done.stderr)) == (5, 0, [])


@pytest.mark.parametrize("command", ["serve", "bridge", "record", "candidates"])
def test_readiness_and_the_watchdog_are_told(bench, command):
    (units := bench.folder / "units.csv").write_text(
        f"id,unit,listen\n1,{endpoint()},{endpoint()}\n"
    )
    output, metrics = ("--output", endpoint()), ("--metrics", address())
    own = {
        "serve": (*output, *metrics),
        "bridge": ("--units", units, *output, *metrics),
        "record": (bench.folder / "a.rec",),
        "candidates": output,
    }[command]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name := f"\0wavetag-test-{os.getpid()}-{command}")
        manager.settimeout(120)
        env = os.environ | {"NOTIFY_SOCKET": "@" + name[1:], "WATCHDOG_USEC": "2000000"}
        bench.start(command, "--input", endpoint(), *own, env=env)
        assert [manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]


def test_rotated_archives_of_tags_read_back_whole(bench):
    service = bench.service()
    (folder := bench.folder / "archive").mkdir()
    recorder = bench.start(
        "record",
        folder / "tags.rec",
        "--tags",
        "--input",
        service.output,
        "--rotate-mb",
        0.02,
        "--count",
        200,
    )
    until(lambda: any(path.stat().st_size > 100 for path in folder.iterdir()), "a heartbeat")
    sent = service.tag_all([shower(event, azimuth_deg=event) for event in range(199)] + [b"bad"])
    assert recorder.wait(60) == 0
    assert len(list(folder.iterdir())) >= 4
    assert [timeless(tag) for tag in wavetag.read_tags(folder)] == [timeless(tag) for tag in sent]
