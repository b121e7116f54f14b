"""Packets of every form, good and bad, against the msgpack library."""

import math
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import EPOCH_NS
from rig import shower
from wavetag.site.layout import Layout, hexagonal_array
from wavetag.wire.fields import SCORE_TERMS

CONTRACT = set(
    "v seq event first_hit_ns status n_antennas zenith_deg azimuth_deg sigma_zenith_deg "  # noqa: SIM905
    "sigma_azimuth_deg correlation sigma_psi_deg chi2 ndf residual_ns curvature_per_km "
    "sigma_curvature_per_km dropped flags accept reasons config latency_ns".split()
)
TIMES = [round(t) for t in shower()["time_ns"]]
PLAIN = shower(time_ns=TIMES)
POSITIONS = hexagonal_array().position_m[:12].tolist()
INTEGERS = st.integers(-(2**63), 2**64 - 1)
EXTENSIONS = st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=20))
ANYTHING = st.recursive(
    st.none() | st.booleans() | INTEGERS | st.floats() | st.text() | st.binary() | EXTENSIONS,
    lambda inner: st.lists(inner, max_size=20) | st.dictionaries(st.text(), inner),
)


@pytest.fixture(scope="module")
def tag(tagger):
    return tagger(veto={"enabled": False})


def without(key):
    return {k: v for k, v in PLAIN.items() if k != key}


@pytest.mark.parametrize(
    "packet",
    [
        PLAIN | {"time_ns": [float(t) for t in TIMES], "v": 1, "sigma_ns": 10, "seq": None},
        PLAIN
        | {"time_ns": struct.pack("<12d", *TIMES), "antenna": struct.pack("<12I", *range(12))},
        msgpack.packb(PLAIN | {"time_ns": [float(t) for t in TIMES]}, use_single_float=True),
        PLAIN | {"time_ns": [t + EPOCH_NS for t in TIMES], "t0_ns": -EPOCH_NS},
        PLAIN | {"time_ns": [t - 2**63 + 1 for t in TIMES], "t0_ns": 2**63 - 1},
        PLAIN | {"time_ns": [t - 40_000 for t in TIMES], "t0_ns": 40_000, "sigma_ns": [10.0] * 12},
        without("antenna") | {"position_m": POSITIONS},
        PLAIN | {"position_m": POSITIONS, "antenna": list(range(9000, 9012))},
    ],
)
def test_every_form_gives_the_same_tag(tag, packet):
    ours, plain = tag(packet), tag(PLAIN)
    assert set(ours) >= CONTRACT
    assert (ours["topic"], ours["first_hit_ns"], ours["ndf"]) == (b"tag.accept", 0, 9)
    assert (plain["zenith_deg"], plain["azimuth_deg"]) == pytest.approx((70, 40), abs=0.02)
    assert all(ours[key] == plain[key] for key in CONTRACT - {"seq", "latency_ns"})


@given(INTEGERS, st.integers(-(2**63), 2**63 - 10**5), ANYTHING)
def test_ids_and_times_are_exact_and_unknown_keys_are_ignored(tag, event, t0_ns, extra):
    ours = tag({"zzz": extra, 7: extra, **PLAIN, "event": event, "t0_ns": t0_ns, "event_": extra})
    assert (ours["event"], ours["first_hit_ns"]) == (event, t0_ns)
    assert ours["zenith_deg"] == tag(PLAIN)["zenith_deg"]


@pytest.mark.parametrize(
    ("packet", "cause", "event"),
    [
        (b"", "truncated", None),
        (msgpack.packb(PLAIN)[:-3], "truncated", 1),
        (b"\x81\xa7time_ns\xdd\xff\xff\xff\xff\x01", "truncated", None),
        (b"\x81\xa7time_ns\xc6\xff\xff\xff\xff\x01", "truncated", None),
        (b"\xdf\xff\xff\xff\xff", "truncated", None),
        (b"\x81\xa1x\xc1", "not valid MessagePack", None),
        (b"\x81\xa1x" + b"\x91" * 100_000 + b"\x01", "nested", None),
        (msgpack.packb([1, 2]), "not a MessagePack map", None),
        (msgpack.packb(PLAIN) + b"\0\0", "2 extra bytes", 1),
        (b"\x82\xa5event\x01\xa5event\x02", "event appears twice", 1),
        (PLAIN | {"pad": bytes(1 << 20)}, "1 MiB", None),
        (without("event"), "event is missing", None),
        (without("time_ns"), "time_ns is missing", 1),
        (without("antenna"), "antenna and position_m", 1),
        (PLAIN | {"event": True}, "event must be an integer", None),
        (PLAIN | {"t0_ns": 1.5}, "t0_ns must be", 1),
        (PLAIN | {"t0_ns": 2**63}, "t0_ns must be", 1),
        (PLAIN | {"v": 2}, "version v = 2", 1),
        (PLAIN | {"time_ns": ["1"] * 12}, "time_ns must be", 1),
        (PLAIN | {"time_ns": bytes(95)}, "95 bytes", 1),
        (PLAIN | {"time_ns": [0] * 20_001}, "20001 hits", 1),
        (PLAIN | {"antenna": [0.5] * 12}, "antenna must be", 1),
        (PLAIN | {"antenna": [1]}, "length of antenna is 1", 1),
        (PLAIN | {"position_m": [[1, 2]] * 12}, "position_m must be", 1),
        (PLAIN | {"sigma_ns": 0}, "sigma_ns must be", 1),
        (PLAIN | {"sigma_ns": [math.nan] * 12}, "sigma_ns must be", 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_packet_gets_an_error_tag_with_the_cause(tag, packet, cause, event):
    ours = tag(packet)
    assert set(ours) == set(tag(PLAIN)) - set(SCORE_TERMS) | {"error"}
    assert (ours["topic"], ours["status"], ours["accept"]) == (b"tag.error", "bad_packet", False)
    assert cause in ours["error"]
    assert (ours["event"], ours["zenith_deg"]) == (event, None)


@pytest.mark.parametrize(
    ("antenna", "time_ns", "flag"),
    [
        *((bad, 5, "unknown_antenna") for bad in (246, -1, 2**32, 2**63 - 1, 2**64 - 1)),
        *((20, bad, "bad_time") for bad in (math.nan, -math.inf, 1e300, 2**64 - 1)),
        (3, TIMES[3] + 900, "duplicate_antenna"),
    ],
)
def test_one_bad_hit_does_not_cost_the_event(tag, antenna, time_ns, flag):
    ours = tag(PLAIN | {"antenna": [antenna, *range(12)], "time_ns": [time_ns, *TIMES]})
    assert (ours["accept"], ours["n_antennas"]) == (True, 12)
    assert set(ours["flags"]) - {"reflected"} == {flag}
    assert ours["zenith_deg"] == pytest.approx(tag(PLAIN)["zenith_deg"], abs=1e-9)


def test_events_without_a_direction_have_nil_numbers(tag):
    empty, pair = (tag(shower(antenna=list(range(n)), time_ns=[7] * n)) for n in (0, 2))
    assert (empty["first_hit_ns"], pair["first_hit_ns"], pair["status"]) == (
        None,
        7,
        "too_few_antennas",
    )
    assert [pair[key] for key in ("zenith_deg", "chi2", "ndf")] == [None] * 3
    assert (pair["topic"], pair["reasons"]) == (b"tag.reject", ["antennas", "no_direction"])


def test_losses_follow_seq_on_each_topic_and_a_broken_packet_is_not_one(tagger):
    tag = tagger()
    for seq, topic in ((7, b"a"), (100, b"b"), (10, b"a"), (101, b"b")):
        tag(PLAIN | {"seq": seq}, topic)
    for packet in (b"", {"seq": 2**40}, {"seq": 13}, PLAIN | {"seq": 14}):
        tag(packet, b"a")
    assert (tag.counters.record["lost"], tag.counters.record["restarts"]) == (2, 0)


def test_the_largest_event_fits(tagger):
    layout = hexagonal_array(20_000)
    ours = tagger(layout)(
        {
            "event": 1,
            "antenna": layout.ids.tolist(),
            "time_ns": (-layout.position_m[:, 2] * 3.3361).tolist(),
        }
    )
    assert (ours["n_antennas"], ours["zenith_deg"]) == (20_000, pytest.approx(0, abs=1e-3))


def test_the_layout_gives_errors_offsets_and_masks(tagger, tag):
    ids, offset_ns, sigma_ns = np.arange(12) * 10**6, np.arange(12) * 100.0, np.r_[np.nan, 3.0:14.0]
    site = tagger(Layout.of(ids, POSITIONS, sigma_ns, offset_ns, ids == ids[-1]))
    ours = site(PLAIN | {"antenna": ids.tolist(), "time_ns": (offset_ns + TIMES).tolist()})
    same = tag(shower(count=11, time_ns=TIMES[:11], sigma_ns=[10.0, *sigma_ns[1:11].tolist()]))
    assert all(ours[key] == same[key] for key in ("n_antennas", "zenith_deg", "sigma_psi_deg"))
    assert ours["config"] != same["config"]


def test_mutated_packets_each_get_one_tag_and_none_is_read_wrongly(tagger, rng):
    tag = tagger(veto={"radius_deg": 45}, cuts={"prescale": 3})
    forms = [
        PLAIN | {"t0_ns": EPOCH_NS, "seq": 1},
        shower(position_m=POSITIONS, sigma_ns=[4.5] * 12, t0_ns=10**9),
    ]
    forms = [
        msgpack.packb(form) for form in (*forms, PLAIN | {"time_ns": struct.pack("<12d", *TIMES)})
    ]
    readable = 0
    for number in range(1, 30_001):
        data = bytearray(forms[number % 3])
        for _ in range(rng.integers(1, 4)):
            place, size = rng.integers(len(data)), rng.integers(0, 4)
            data[place : place + (size if rng.random() < 0.8 else 2)] = rng.bytes(size)
        ours = tag(bytes(data))
        assert ours["seq"] == number
        if ours["status"] != "bad_packet":
            readable += 1
            theirs = msgpack.unpackb(
                data, raw=True, strict_map_key=False, object_pairs_hook=list, ext_hook=lambda *_: 0
            )
            assert (b"event", ours["event"]) in theirs
            assert (ours["status"] == "ok") == (ours["zenith_deg"] is not None)
    assert readable > 5000


@pytest.mark.parametrize("last", [127, 128, 255, 256, 65_535, 65_536, 2**32 - 1, 2**32, -1, -129])
def test_an_integer_of_each_width_is_exact_inside_a_packet_and_at_its_very_end(tag, last):
    hit = {"antenna": [0], "time_ns": [last]}
    for packet in ({"event": last, **hit}, {**hit, "event": last}):
        found = tag(packet)
        assert (found["event"], found["first_hit_ns"]) == (last, last)
