"""Cuts in the configuration."""

import csv
import json
import math
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wavetag
from reference import sphere_times
from rig import at, next_message, packet_of, run, shower
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config

SMALL_AND_LOW = (
    '[[cuts.custom]]\nname = "small_and_low"\nreject = "n_antennas < 8 and zenith_deg > 80"\n'
)


def custom(*texts):
    return {"custom": [{"name": f"cut{i}", "reject": text} for i, text in enumerate(texts)]}


@pytest.fixture(scope="module")
def rejects(tagger):
    tag = tagger()

    def judge(text, **more):
        tag.reconfigure(Config.model_validate({"cuts": custom(text)}), tag.layout)
        ours = tag(shower(7, **more))
        assert ours["accept"] == (not ours["reasons"])
        return ours["reasons"] == ["cut0"], ours

    return judge


def _joined(parts, signs):
    return st.tuples(parts, st.sampled_from(signs), parts).map(lambda t: "({} {} {})".format(*t))


NUMBERS = st.recursive(
    st.sampled_from(["zenith_deg", "n_antennas", "width_m", "event", "ndf", "2.5", "-3", "pi"]),
    lambda x: st.one_of(
        _joined(x, "+-*"),
        st.builds("({} {})".format, x, st.sampled_from(["/ 7", "% 7", "// 7", "** 2"])),
        st.builds("{}({})".format, st.sampled_from(["abs", "-", "sin", "cos", "radians"]), x),
        st.builds("{}(1 + abs({}))".format, st.sampled_from(["sqrt", "log", "log10"]), x),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "hypot"]), x, x),
    ),
    max_leaves=4,
)
CONDITIONS = st.recursive(
    st.builds(
        "({} + 0.123 {} {})".format, NUMBERS, st.sampled_from(["<", ">", "<=", ">="]), NUMBERS
    ),
    lambda x: _joined(x, ["and", "or"]) | x.map("(not {})".format),
    max_leaves=3,
)


@given(CONDITIONS)
def test_an_expression_means_what_it_does_in_python(rejects, text):
    failed, tag = rejects(text)
    assert failed == eval(text, vars(math) | tag)


@pytest.mark.parametrize(
    ("text", "failed"),
    [
        ("60 < zenith_deg < 80", True),
        ("60 < zenith_deg < 65", False),
        ("n_antennas == 12 and n_places >= 12 and n_dropped != 1", True),
        ("abs(tan(radians(zenith_deg)) - 2.747) < 0.01 and degrees(pi) == 180", True),
        ("abs(exp(2) - 7.389) < 0.001", True),
        ("near_horizon or acausal", False),
        ("1 / (ndf - 9) > 1e300", True),
        ("zenith_deg > 60  # degrees\n and azimuth_deg < 50", True),
        # A number that was not measured rejects nothing, however the cut is put.
        ("axis_misfit > 0.3", False),
        ("not axis_misfit <= 0.3", False),
        ("source != 5", False),
        ("axis_misfit > 0.3 or zenith_deg > 60", True),
        ("not (axis_misfit > 0.3 and zenith_deg < 60)", True),
        ("isnan(max_amplitude)", True),
    ],
)
def test_chains_flags_and_missing_numbers(rejects, text, failed):
    assert rejects(text)[0] == failed


def test_the_amplitudes_and_the_axis_can_be_judged(rejects):
    values = [50.0, 80.0, 200.0] * 4
    failed, tag = rejects("max_amplitude / min_amplitude > 3 and axis_misfit > 0", amplitude=values)
    measures = [tag[f"{name}_amplitude"] for name in ("max", "min", "mean", "std")]
    assert (failed, measures) == (True, pytest.approx([200, 50, 110, np.std(values)]))


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a", "zenit_deg > 80", "did you mean zenith_deg?"),
        ("a", "zenith > 80", "did you mean zenith_deg?"),
        ("a", "sqr(chi2) > 3", "did you mean sqrt?"),
        ("a", "zenith_deg", "is a number and no condition"),
        ("a", "zenith_deg = 80", "cannot be read"),
        ("a", "(chi2 > 1) & (ndf > 1)", "and, or, not"),
        ("a", "abs(chi2, 2) > 1", "cannot take 2 arguments"),
        ("a", "__import__('pathlib').Path('ran').touch()", "cannot be part of a cut"),
        ("a", "status == 'ok'", "is not a number of the tag"),
        ("a", "-" * 1900 + "1 > 0", "too long"),
        ("a", " + ".join(["chi2"] * 200) + " > 1", "too long"),
        ("repeat", "chi2 > 1", "a built-in cut has that name"),
        ("=cmd()", "chi2 > 1", "letters, digits"),
    ],
    ids=range(13),
)
def test_a_wrong_cut_is_refused_with_its_cause(tmp_path, monkeypatch, name, text, said):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "site.toml").write_text(
        f'[[cuts.custom]]\nname = "{name}"\nreject = "{text}"'
    )
    with pytest.raises(ValueError, match=r"site.toml: cuts.custom\[1\]") as error:
        wavetag.load_config(path)
    assert said in str(error.value)
    assert not (tmp_path / "ran").exists()


def test_two_cuts_cannot_share_a_name(tmp_path):
    (tmp_path / "site.toml").write_text(2 * SMALL_AND_LOW)
    assert (
        "named small_and_low" in run("check", "--config", tmp_path / "site.toml", status=2).stderr
    )


def test_a_reload_adds_a_cut_to_a_running_service_and_removes_it(bench):
    service = bench.service()
    packets = [shower(1, 83, count=7), shower(2, 83, count=9), shower(3, 70, count=7)]

    def reload(text, count):
        service.config.write_text(text)
        service.process.send_signal(signal.SIGHUP)
        service.wait_for("reloads_total", count)
        return [tag["reasons"] for tag in service.tag_all(packets)]

    assert [tag["reasons"] for tag in service.tag_all(packets)] == [[], [], []]
    log = service.log
    assert reload(SMALL_AND_LOW, 1) == [["small_and_low"], [], []]
    beat = next_message(service.consumer, b"heartbeat")
    assert beat["cuts"]["custom"][0]["name"] == "small_and_low"
    first = '[[cuts.custom]]\nname = "few"\nreject = "n_antennas < 8"\n'
    assert reload(first + SMALL_AND_LOW, 2) == [["few", "small_and_low"], [], ["few"]]
    assert reload("[cuts]\ncustom = []", 3) == [[], [], []]
    counts = [
        service.metric(metric, name)
        for metric in ("cut_failures_total", "cut_flow_total")
        for name in ("small_and_low", "few")
    ]
    assert counts == [2, 2, 1, 2]
    assert "compil" not in service.log.removeprefix(log)


def test_they_act_alike_on_files_and_in_archives(bench):
    table, config = bench.folder / "run.csv", bench.folder / "site.toml"
    config.write_text(text := SMALL_AND_LOW.replace("< 8", "< 16"))
    run("simulate", "--table", table, "--count", 600, "--showers", 0.7)
    service = bench.service(config=text, daq=False)
    archive = bench.folder / "tags.rec"
    recorder = bench.start("record", archive, "--tags", "--input", service.output, "--count", 600)
    while not (archive.exists() and archive.stat().st_size > 100):
        next_message(service.consumer, b"heartbeat")
    run("replay", table, "--output", service.input, "--rate", 0)
    live = [tag["reasons"] for tag in service.tags(600)]
    assert (recorder.wait(30), live.count(["small_and_low"]) > 5) == (0, True)
    for tags in (wavetag.select(table, config), wavetag.read_tags(archive)):
        assert tags.reasons.tolist() == live
        flow = tags.cut_flow
        assert (flow.cut[-1], flow.failed_first[-1]) == (
            "small_and_low",
            live.count(["small_and_low"]),
        )
    printed = run("reconstruct", table, "--config", config, "--format", "csv")
    assert [row["reasons"].split() for row in csv.DictReader(printed.stdout.splitlines())] == live
    assert "small_and_low" in printed.stderr
    # An archive knows the cuts that it was made with.
    event = live.index(["small_and_low"])
    said = [
        json.loads(run("explain", *given, "--event", event, "--format", "json").stdout)["cuts"]
        for given in ([archive], [table, "--config", config])
    ]
    assert said[0] == said[1]
    assert (said[0][-1]["limit"], said[0][-1]["failed"]) == (16, True)


def test_they_do_not_change_what_the_veto_learns(tagger, rng):
    sides, antennas_m = (
        (tagger(), tagger(cuts=custom("zenith_deg > 0"))),
        hexagonal_array().position_m,
    )
    places_m = rng.uniform([-4e4, -4e4, 2e3], [4e4, 4e4, 12e3], (12, 3))
    for step in range(600):
        position_m = antennas_m[rng.choice(30, rng.integers(5, 12), replace=False)]
        time_ns = rng.normal(sphere_times(position_m, rng.choice(places_m)), 10)
        plain, cut = (tag(packet_of(1, position_m, time_ns, t0_ns=at(step / 2))) for tag in sides)
        assert (cut["source"], cut["reasons"]) == (plain["source"], [*plain["reasons"], "cut0"])
    assert sides[0].memory.describe() == sides[1].memory.describe() != []
