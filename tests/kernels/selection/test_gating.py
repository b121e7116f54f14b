"""The coarse gate only saves time: without it, the veto must decide alike."""

import os
import pickle
import subprocess
import sys

import pytest

import hard_sky
import wavetag
from reference import plane_times
from wavetag.site.layout import hexagonal_array

# Uncompiled, a function can be replaced. This one lets every track through to its fit.
WITHOUT_THE_GATE = """
import pickle, sys, wavetag
from wavetag_kernels.selection.veto import association, tracker

def every_track(memory, first, seen, rough):
    return (1 << min(memory.state[0].tracks - first, tracker.WIDTH)) - 1, 0

assert callable(tracker.tracks_in_gate)
tracker.tracks_in_gate = every_track
assert callable(association.least_spread_sr)
association.least_spread_sr = lambda *_: 0.0
tags = wavetag.select(pickle.load(sys.stdin.buffer))
pickle.dump([(tag.accept, tag.source) for tag in tags], sys.stdout.buffer)
"""


@pytest.mark.slow
def test_the_gate_keeps_no_event_from_its_source(rng):
    antennas_m = hexagonal_array().position_m
    showers = [(antennas_m[:12], plane_times(antennas_m[:12], 70, a)) for a in (10, 100, 200)]
    pulses = hard_sky.made_up_pulses(rng, 25, steady_hz=2.0)
    table, _ = hard_sky.observe(rng, antennas_m, pulses, showers, gap_s=8)
    output = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_THE_GATE],
        input=pickle.dumps(table),
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    tags, (accepted, sources) = wavetag.select(table), zip(*pickle.loads(output), strict=True)
    assert len(set(sources)) > 5
    assert tuple(tag.accept for tag in tags) == accepted
    # Where two tracks fit one event, the order of trying them decides, and the gate changes that.
    missed = [
        tag.event for tag, source in zip(tags, sources, strict=True) if source and not tag.source
    ]
    assert len(missed) <= 0.01 * len(tags)
