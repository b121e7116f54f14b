"""With NUMBA_DISABLE_JIT=1 the same source runs uncompiled, and must give the same tags."""

import json
import os
import subprocess
import sys

import msgpack
import numpy as np
import pytest

import hard_sky
from reference import array, plane_times
from rig import ROOT, at, packet_of, run, shower
from wavetag.files import recording
from wavetag.site.layout import hexagonal_array

pytestmark = pytest.mark.slow

UNCOMPILED = os.environ | {"NUMBA_DISABLE_JIT": "1"}
SITE = "[site]\nlatitude_deg = 41\nlongitude_deg = 94\n[cuts]\nprescale = 7\n"


def both_ways(*arguments):
    command = "reconstruct", *arguments, "--format", "jsonl"
    sides = (run(*command, env=env).stdout.splitlines() for env in (None, UNCOMPILED))
    tags = [[json.loads(line) | {"latency_ns": 0} for line in side] for side in sides]
    for compiled, plain in zip(*tags, strict=True):
        # Only the compiler fuses a multiplication and an addition.
        near = {k: pytest.approx(v, 1e-4, 1e-4) for k, v in compiled.items() if type(v) is float}
        if late_ns := compiled["dropped_residual_ns"]:
            near["dropped_residual_ns"] = pytest.approx(late_ns, 1e-4)
        assert plain == compiled | near
    return tags[0]


def awkward_packets(rng):
    yield from (b"", b"\xc1", msgpack.packb({"event": -5, "time_ns": [], "antenna": []}))
    line_m = np.outer(np.arange(6), [300.0, 400.0, 0.0])
    packets = [shower(2**63 + n, count=n) for n in (1, 2, 3, 4)]
    packets += [packet_of(1, line_m, np.arange(6)), packet_of(2, 0 * line_m, np.zeros(6))]
    packets += [packet_of(3, array(rng, 9, "flat"), np.zeros(9)), shower(4, 0.0), shower(5, 90.0)]
    for wrong_ns in (None, np.inf, 1e9, 900.0):
        amplitude = rng.uniform(50, 90, 12).tolist()
        packets.append(shower(6, azimuth_deg=rng.uniform(0, 360), amplitude=amplitude))
        packets[-1]["time_ns"][3] = wrong_ns
    for step, packet in enumerate(packets):
        yield msgpack.packb(packet | {"t0_ns": at(step)}, use_single_float=step % 2)


@pytest.mark.parametrize("veto", ["sources", "cone"])
def test_packets_of_every_kind_get_the_same_tags(tmp_path, rng, veto):
    antennas_m = hexagonal_array().position_m
    showers = [(antennas_m[:12], plane_times(antennas_m[:12], 70, a)) for a in (10, 100, 200)]
    pulses = hard_sky.made_up_pulses(rng, 10, steady_hz=1.0)
    table, _ = hard_sky.observe(rng, antennas_m, pulses, showers, gap_s=3)
    payloads = list(awkward_packets(rng))
    for event in np.unique(table["event"]).tolist():
        rows = table["event"] == event
        packet = packet_of(event, table["position_m"][rows], table["time_ns"][rows])
        payloads.append(msgpack.packb(packet))
    with recording.create(tmp_path / "run.rec") as stream:
        for payload in payloads:
            recording.append(stream, recording.Received(0, [payload]))
    (tmp_path / "site.toml").write_text(f"{SITE}[veto]\nmethod = '{veto}'")
    tags = both_ways(tmp_path / "run.rec", "--config", tmp_path / "site.toml")
    assert {"repeat", "residual", "no_direction"} <= {r for tag in tags for r in tag["reasons"]}
    assert any("axis_zenith_deg" in tag and "ra_deg" in tag and tag["dropped"] for tag in tags)


def test_a_table_and_a_stream_of_hits_do_too(tmp_path):
    run("simulate", "--table", tmp_path / "run.csv", "--count", 40, "--showers", 0.5)
    assert len(both_ways(tmp_path / "run.csv")) == 40
    assert len(both_ways(ROOT / "tests/released/5c8ff48/hits.rec")) == 17


def test_a_debugger_steps_through_the_fit_of_a_batch(tmp_path):
    (tmp_path / "job.py").write_text(
        "import numpy as np, wavetag\n"
        "p = np.random.default_rng(1).uniform(-1e3, 1e3, (80, 3))\n"
        "t = -p @ [0.5, 0.5, 0.5**0.5] * 1.00014 / 0.299792458\n"
        "breakpoint()\n"
        "print(wavetag.reconstruct_batch(p, t, np.arange(0, 81, 10)).zenith_deg.round(3))\n"
    )
    steps = "from wavetag_kernels.plane import moments\ntbreak moments.moments\nc\np int(n)\nc\n"
    command = [sys.executable, tmp_path / "job.py"]
    said = subprocess.run(command, input=steps, env=UNCOMPILED, capture_output=True, text=True)
    assert "moments()" in said.stdout, said.stderr
    assert "(Pdb) 10\n" in said.stdout
    assert "[45. 45. 45. 45. 45. 45. 45. 45.]" in said.stdout
