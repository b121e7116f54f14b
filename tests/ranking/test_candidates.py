"""`rank` and `wavetag candidates`."""

import csv
import io
import json
import re
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest

import wavetag
from public_data import data_file
from reference import propagation, sphere_times
from rig import ROOT, at, endpoint, next_message, packet_of, run, shower, until
from wavetag.files import recording
from wavetag.monitor.shortlist import Shortlist
from wavetag.ranking.night import Night
from wavetag.ranking.ranker import Ranker
from wavetag.site.layout import hexagonal_array
from wavetag.wire.format import pack

NAME = "<script>alert(1)</script>"


def hits_of(packets):
    def frame(packet):
        places = dict(
            zip(("north_m", "west_m", "up_m"), np.transpose(packet["position_m"]), strict=True)
        )
        return pd.DataFrame(
            {k: packet[k] for k in ("event", "t0_ns", "time_ns") if k in packet} | places
        )

    return pd.concat(map(frame, packets))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("night") / "run.csv"
    sky = "--sky", "hard", "--duration", 150, "--rate", 10, "--showers", 0.02
    run("simulate", "--table", path, *sky, "--truth", path.with_name("truth.csv"))
    return path


def test_the_simulator_has_every_kind_and_the_showers_rank_first(table):
    kind = pd.read_csv(table.with_name("truth.csv")).kind.to_numpy()
    assert set(kind) >= {"chance", "line", "rare", "traffic", "flight", "storm", "shower", "ground"}
    tags = wavetag.select(table)
    ranked, showers = wavetag.rank(tags), np.sum(kind == "shower")
    assert np.mean(kind[ranked.event[:showers]] == "shower") >= 0.85
    assert len(ranked) == tags.accept.sum() > 3 * showers
    frame = ranked.to_pandas()
    assert set(frame) == set(tags.to_pandas()) | {
        "score_at_once",
        "false_per_day",
        "false_per_day_low",
        "false_per_day_high",
    }
    assert (frame.score.is_monotonic_decreasing, (frame.score <= frame.score_at_once).all()) == (
        True,
        True,
    )
    assert frame.score_at_once.tolist() == tags.score[ranked.event].tolist()
    assert set(ranked.hits.event) == set(ranked.event)


def test_the_first_pulse_of_a_burst_falls_with_the_rest(rng):
    position_m, flash_m = hexagonal_array().position_m[:14], -60e3 * propagation(77, 30)
    sources_m = [flash_m * [-1, 1, 1], *(flash_m + rng.normal(0, 700, (6, 3)))]
    packets = [
        packet_of(
            i, position_m, sphere_times(position_m, source_m), t0_ns=at(30 * (i > 0) + i / 20)
        )
        for i, source_m in enumerate(sources_m)
    ]
    ranked = wavetag.rank(wavetag.select(hits_of(packets)))
    lone, first = (ranked[ranked.event == event][0] for event in (0, 1))
    assert (lone.score, first.score_at_once - first.score > 4) == (lone.score_at_once, True)
    neighbour = wavetag.explain(ranked, 1)["score"]["neighbour"]
    assert (neighbour["event"] > 1, neighbour["age_s"] < 0) == (True, True)


def test_the_result_does_not_depend_on_the_batches(table, rng):
    tags = wavetag.select(table, hits=False)
    ranker = Ranker(tags.context, 30)
    for rows in np.split(np.arange(len(tags)), np.sort(rng.integers(0, len(tags), 200))):
        ranker.add(tags[rows].tagged)
    assert list(ranker.finish(pytest.fail)) == list(wavetag.rank(tags)[:30])


def test_select_an_archive_and_a_live_process_agree(bench, table):
    service, out, archive = bench.service(daq=False), endpoint(), bench.folder / "tags.rec"
    page, expected = bench.folder / "live.html", wavetag.rank(wavetag.select(table))
    live = bench.start("candidates", "--input", service.output, "--output", out, "--top", 3,
                       "--format", "jsonl", "--report", page, stdout=subprocess.PIPE)  # fmt: skip
    recorder = bench.start("record", archive, "--tags", "--input", service.output)
    with wavetag.subscribe(out, "candidate", timeout_s=60) as stream:
        stream.wait()
        until(lambda: archive.exists() and archive.stat().st_size > 100, "the recorder")
        run("replay", table, "--output", service.input, "--rate", 0)
        published = [next(stream) for _ in range(len(expected))]  # the last wait on the clock
        assert stream.missed == 0
    for process in (live, recorder):
        process.send_signal(signal.SIGINT)
    top = [json.loads(line)["event"] for line in live.communicate(timeout=60)[0].splitlines()]
    assert (live.returncode, recorder.wait(30), top) == (0, 0, expected.event[:3].tolist())
    scores = dict(zip(expected.event.tolist(), expected.score.tolist(), strict=True))
    assert {tag.event: tag.score for tag in published} == scores
    assert (
        published[-1].false_per_day
        == expected[expected.event == published[-1].event][0].false_per_day
    )
    for given in (archive, table):
        rows = list(csv.DictReader(run("candidates", given, "--format", "csv").stdout.splitlines()))
        assert [(int(r["event"]), float(r["score"])) for r in rows] == list(scores.items())
        assert [float(row["false_per_day"]) for row in rows] == expected.false_per_day.tolist()
    assert "live time of 2.5 min" in page.read_text()
    buckets = service.metric("score_bucket", "+Inf"), service.metric("score_bucket", "0.0")
    at_once = wavetag.select(table).score
    assert buckets == (np.isfinite(at_once).sum(), np.sum(at_once <= 0))
    assert next_message(service.consumer, b"heartbeat")["cuts"]["min_score"] == -np.inf


@pytest.mark.slow
def test_the_report_shows_gaps_sources_antennas_and_plots(table, tmp_path):
    hits = pd.read_csv(table)[["event", "antenna", "t0_ns", "time_ns"]]
    hits.loc[hits.event > 2000, "t0_ns"] += 600 * 10**9
    hits.loc[hits.antenna == 100, "time_ns"] += 45  # a busy one, since the night is short
    hits[hits.antenna != 40].to_csv(tmp_path / "run.csv", index=False)
    hexagonal_array().to_pandas().to_csv(tmp_path / "layout.csv", index=False)
    files = (
        tmp_path / "run.csv",
        "--layout",
        tmp_path / "layout.csv",
        "--report",
        tmp_path / "night.html",
    )
    printed = run("candidates", *files, "--top", 5).stdout.splitlines()
    page = (tmp_path / "night.html").read_text()
    assert (
        len(printed),
        "live time of 2.5 min" in page,
        "<td>10.0 min<td>outage<td>no event came" in page,
    ) == (
        6,
        True,
        True,
    )
    assert set(re.findall(r"<td>antenna (\d+ \w+)", page)) == {"100 suspect", "40 down"}
    assert re.search(r"<td>40<td>0.\d%", page)
    assert re.search(r"<td>10\d\d <td>\d\d\d<td>", page)
    assert page.count("data:image/png") == 13
    assert f">{printed[1].split()[0]}</a>" in page


def test_an_archive_tells_of_blindness_and_its_text_stays_text(tagger, tmp_path):
    beat = {"instance": "a", "seq": 0, "blind": [NAME], "packets_lost": 0, "started_ns": 1}
    messages = [(b"heartbeat", pack(beat))] * 3 + [tagger().process(pack(shower(t0_ns=at(0))))]
    messages += [(b"heartbeat", pack(beat | {"seq": 1, "blind": [], "packets_lost": 7}))]
    with recording.create(tmp_path / "tags.rec") as stream:
        for frames in messages:
            recording.append(stream, recording.Received(0, list(frames)))
    run("candidates", tmp_path / "tags.rec", "--report", tmp_path / "night.html")
    page = (tmp_path / "night.html").read_text()
    assert (
        "3.0 s<td>blind<td>&lt;script&gt;" in page,
        "7 packets were lost" in page,
        NAME in page,
    ) == (True, True, False)


def test_tags_without_a_score_a_clock_or_an_accepted_event(table, tmp_path):
    archive = ROOT / "tests/released/52b6f0c/archive.rec"
    with pytest.warns(wavetag.InputWarning, match="have no score"):
        assert len(wavetag.rank(old := wavetag.read_tags(archive))) == old.accept.sum()
    run("candidates", archive, "--report", tmp_path / "old.html")
    ranked = wavetag.rank(wavetag.select(pd.DataFrame(shower()), layout=hexagonal_array()))
    assert (np.isfinite(ranked.score[0]), np.isnan(ranked.false_per_day[0])) == (True, True)
    none = wavetag.select(table, {"cuts": {"min_score": 99, "prescale": 3}})
    assert (len(wavetag.rank(none)), len(wavetag.rank(none[:0]).to_pandas())) == (0, 0)


def test_a_source_is_heard_from_its_earliest_to_its_latest_event_whatever_their_order(table):
    tags, night = wavetag.select(table), Night()
    for rows in np.array_split(np.arange(len(tags))[::-1], 3):
        night.add(tags[rows])
    expected = tags.to_pandas().groupby("source").first_hit_ns.agg(["count", "min", "max"])
    found = {log.id: [log.events, log.first_ns, log.last_ns] for log in night.sources.busiest()}
    assert len(found) > 5
    assert found == dict(zip(expected.index, expected.to_numpy().tolist(), strict=True))


def test_an_event_dated_a_year_ahead_wipes_no_candidate_from_the_page(tagger):
    tag, shortlist = tagger(), Shortlist()
    for event, second in enumerate([0, 100, 200, 365 * 86_400, 300, 400, 500]):
        made = tag(shower(event, azimuth_deg=50 * event, t0_ns=at(second)))
        shortlist.update((made.pop("topic"), made), 100.0 * event)
    shortlist.update(None, 1000.0)
    assert {"0", "1", "2", "4"} <= {row["event"] for row in shortlist.rows}


@pytest.mark.parametrize("form", ["pandas", "shuffled", "flat", "polars", "arrow", "csv"])
def test_a_data_frame_of_tags_is_ranked_as_the_tags_are(table, form):
    tags = wavetag.select(table, hits=False)
    frame = {
        "pandas": tags.to_pandas,
        "shuffled": lambda: tags.to_pandas().sample(frac=1, random_state=1),
        "flat": lambda: tags.to_pandas(flat=True),
        "polars": tags.to_polars,
        "arrow": tags.to_arrow,
        "csv": lambda: pd.read_csv(io.StringIO(run("reconstruct", table, "--format=csv").stdout)),
    }[form]()
    ours, theirs = wavetag.rank(frame), wavetag.rank(tags)
    assert ours.event.tolist() == theirs.event.tolist()
    assert ours.score == pytest.approx(theirs.score)
    assert ours.false_per_day == pytest.approx(theirs.false_per_day)
    assert ours.dropped.tolist() == theirs.dropped.tolist()


def test_a_frame_that_lacks_a_column_is_refused(table):
    with pytest.raises(ValueError, match="lacks the columns score"):
        wavetag.rank(wavetag.select(table).to_pandas().drop(columns="score"))


def test_sources_of_two_services_with_one_id_are_kept_apart(table):
    tags, night = wavetag.select(table), Night()
    later = tags[np.arange(len(tags))]
    later.records["first_hit_ns"] += 10**12
    night.add(tags)
    once = [log.events for log in night.sources.busiest()]
    night.add(later)
    assert [log.events for log in night.sources.busiest()] == np.repeat(once, 2).tolist()


def test_the_report_of_trend_lists_no_impossible_source(tmp_path):
    files = [data_file(f"trend-run/{name}.txt") for name in ("R3979_coinctable", "coord_antennas")]
    run("candidates", files[0], "--layout", files[1], "--report", page := tmp_path / "a.html")
    rows = re.findall(r"<td>\d{4} <td>[\d,]+<td>.*?<td>.*?<td>(.*?)<td>(.*?)<td>", page.read_text())
    assert all(2.0 < float(up_km) < 25 and int(speed) < 400 for up_km, speed in rows)
    assert "sources whose places are not well known" in page.read_text()
