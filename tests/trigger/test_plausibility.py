"""Packets that can be decoded, and yet hold a wrong value or no times at all."""

import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cases
from cases import PACKET, POSITION_M
from reference import apart_deg, array, plane_times
from rig import packet_of
from wavetag.site.layout import Layout

TIMES, T0_NS = PACKET["time_ns"], PACKET["t0_ns"]


@pytest.fixture(scope="module")
def tag(tagger):
    return tagger(Layout.of(range(1, 9), POSITION_M), veto={"enabled": False})


@pytest.mark.parametrize(
    ("code", "times", "cause"),
    [
        ("<8q", TIMES, "int64"),
        ("<8q", [T0_NS + t for t in TIMES], "int64"),
        ("<8q", [t - 9000 for t in TIMES], "int64"),
        (">8d", TIMES, "big-endian"),
        (">8d", [t + 0.123 for t in TIMES], "big-endian"),
        (">8q", TIMES, "big-endian"),
        (">8q", [T0_NS + t for t in TIMES], "big-endian"),
    ],
)
def test_a_bin_of_the_wrong_encoding_is_named(tag, code, times, cause):
    assert cause in tag(PACKET | {"time_ns": struct.pack(code, *times)})["error"]


@pytest.mark.parametrize("factor", [0, 1e-9, 1e-6, 1e-3])
def test_hits_at_one_instant_are_no_vertical_shower(tag, factor):
    assert "simultaneous" in tag(PACKET | {"time_ns": [t * factor for t in TIMES]})["reasons"]


def test_a_trigger_that_fires_everywhere_ignores_the_relief(tag, rng):
    assert "simultaneous" in tag(packet_of(1, array(rng, 30), rng.normal(0, 10, 30)))["reasons"]


@pytest.mark.parametrize("kind", ["flat", "relief"])
@pytest.mark.parametrize("noise_ns", [3, 10])
def test_a_true_vertical_shower_passes(tag, rng, kind, noise_ns):
    lost = 0
    for _ in range(1000):
        position_m = array(rng, rng.integers(5, 30), kind)
        time_ns = plane_times(position_m, 0, 0) + rng.normal(0, noise_ns, len(position_m))
        lost += "simultaneous" in tag(packet_of(1, position_m, np.rint(time_ns)))["reasons"]
    assert lost == 0


def test_times_too_slow_for_light_and_positions_from_the_earths_centre(tag):
    assert "acausal" in tag(PACKET | {"time_ns": [t * 1000 + 7 * t % 999 for t in TIMES]})["flags"]
    assert "geocentric" in tag(PACKET | {"position_m": cases.geocentric_m().tolist()})["reasons"]


@pytest.mark.parametrize("scale", [1e-140, 1e-160, 1e-300, 1e-12])
def test_antennas_at_one_point_give_no_direction(tagger, scale):
    ours = tagger()(PACKET | {"position_m": (POSITION_M * scale).tolist()})
    assert (ours["status"], ours["zenith_deg"], ours["accept"]) == ("collinear", None, False)


@pytest.mark.parametrize("error_ns", [-(10**9), -1024 * 7 * 86_400 * 10**9, -T0_NS - 2901, -3000])
def test_the_events_time_is_that_of_the_earliest_hit_kept(tag, error_ns):
    ours = tag(PACKET | {"time_ns": [t + error_ns * (t == 2901) for t in TIMES]})
    assert (ours["dropped"], ours["first_hit_ns"], ours["accept"]) == ([3], T0_NS + 20, True)


@pytest.mark.parametrize(
    ("key", "column", "bad", "flag", "left"),
    [
        *(("time_ns", TIMES, bad, "bad_time", 7) for bad in (None, "", [1], True)),
        *(("antenna", PACKET["antenna"], bad, "unknown_antenna", 7) for bad in (None, 0.5, "x")),
        *(
            ("position_m", POSITION_M.tolist(), bad, "unknown_antenna", 7)
            for bad in (None, [1, None, 2], [])
        ),
        *(("sigma_ns", [10] * 8, bad, "bad_sigma", 8) for bad in (0, -1, float("inf"))),
        ("sigma_ns", [10] * 8, None, None, 8),
    ],
)
def test_one_bad_value_costs_at_most_its_hit(tag, key, column, bad, flag, left):
    ours = tag(PACKET | {key: [bad, *column[1:]]})
    assert (ours["accept"], ours["n_antennas"]) == (True, left)
    assert set(ours["flags"]) - {"reflected"} == {flag} - {None}
    assert apart_deg(ours, 69.93, 30.03) < 0.05


@pytest.mark.parametrize(
    "change",
    [
        *({key: bad} for key in ("sent_ns", "seq") for bad in (1.5, "now", [], 1e300, b"")),
        {"event": float(2**40), "t0_ns": float(T0_NS), "v": 1.0},
        {"antenna": [float(a) for a in PACKET["antenna"]]},
    ],
)
def test_what_another_language_would_send_is_tagged(tag, change):
    ours = tag(PACKET | change)
    assert (ours["accept"], ours["event"], ours["n_antennas"]) == (
        True,
        (PACKET | change)["event"],
        8,
    )


@pytest.mark.parametrize("form", [float, msgpack.Timestamp.from_unix_nano])
def test_a_time_of_sending_in_another_form_still_feeds_the_metric(tagger, form):
    pipeline = tagger()
    pipeline.set_unix_time(T0_NS + 10**6 + 512, 77)
    pipeline.process(msgpack.packb(PACKET | {"sent_ns": form(T0_NS + 512)}), b"", 77)
    assert pipeline.counters.record["transit_sum_ns"] == 10**6


@given(st.integers(-(2**63), 2**64 - 1) | st.integers(-(2**17), 2**17))
def test_a_tag_has_the_smallest_encoding(tag, event):
    _, payload = tag.process(msgpack.packb(PACKET | {"event": event}))
    assert msgpack.packb(msgpack.unpackb(payload)) == payload
