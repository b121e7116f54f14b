import csv
import io
import json
import os
import re
import subprocess

import pytest

from forking import Forked
from rig import WAVETAG, endpoint, run
from wavetag.cli.output import Format, tag_printer

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "events.csv"
    run("simulate", "--table", path, "--count", 2000, "--showers", 0.05)
    return path


@pytest.mark.parametrize("mode", [[], ["--hits", "--monitor"]], ids=["events", "hits"])
def test_the_demo_stops_by_itself_with_a_summary(mode):
    text = run("demo", "--duration", 2, *mode).stdout
    tags = int(re.search(r"Tags: +([\d,]+)", text)[1].replace(",", ""))
    assert 1400 < tags < 2200
    assert "0 packets before the service, 0 tags after it" in text
    assert float(re.search(r"shower .* ([\d.]+)%", text)[1]) >= 85
    assert float(re.search(r"Angular error: median ([\d.]+)", text)[1]) < 0.6
    assert re.search(r"The best candidates.*?─\s+\d+[-\d.\s]+shower +[\d.]+°", text, re.DOTALL)
    assert ("Cut flow" in text, "Live page" in text) == (True, bool(mode))


def test_the_formats_agree_and_only_tags_go_to_standard_output(table):
    done = {style: run("reconstruct", table, "--format", style) for style in Format}
    tags = [
        json.loads(line, parse_constant=pytest.fail) for line in done["jsonl"].stdout.splitlines()
    ]
    rows = list(csv.DictReader(io.StringIO(done["csv"].stdout)))
    assert [float(row["zenith_deg"]) for row in rows] == [tag["zenith_deg"] for tag in tags]
    assert len(done["table"].stdout.splitlines()) == len(tags) + 1 == 2001
    assert re.search(rf"repeat .* {sum(tag['accept'] for tag in tags)} ", done["jsonl"].stderr)


def test_reconstruct_works_in_a_pipe_that_closes_early(table):
    pipeline = f'cat {table} | "$@" reconstruct - | head -2; echo ${{PIPESTATUS[1]}}'
    command = ["bash", "-c", pipeline, "bash", *WAVETAG]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.stdout.splitlines()[2:] == ["0"]
    assert "Error" not in done.stderr


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("reconstruct --plot out.svg", "Cut flow"),
        ("reconstruct --event 7 --plot out.svg", "Event 7: plane"),
        ("candidates --format csv --report out.html", "live time"),
    ],
)
def test_a_plot_or_a_report_is_written_even_if_nobody_reads_on(table, tmp_path, command, words):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as closed:
        arguments = [*command.split(), str(table)]
        assert Forked(arguments, tmp_path, stdout=closed, stderr=closed).wait() == 0
    assert words in (tmp_path / command.split()[-1]).read_text()


def test_the_simulation_follows_its_seed(table, tmp_path):
    for seed, same in ((1, True), (2, False)):
        run(
            "simulate",
            "--table",
            tmp_path / "again",
            "--count",
            20,
            "--showers",
            0.05,
            "--seed",
            seed,
        )
        assert table.read_text().startswith((tmp_path / "again").read_text()) == same


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["reconstruct", "absent.txt"], "absent.txt: cannot be read"),
        (["reconstruct", "TABLE", "--time-unit", "weeks"], "--time-unit"),
        (["reconstruct", "TABLE", "--time-unit", "s"], "the header says ns"),
        (["reconstruct", "TABLE", "--frame", "up"], "--frame"),
        (["reconstruct", "TABLE", "--plot", "sky.txt"], ".png"),
        (["reconstruct", "TABLE", "--event", -1], "no event -1"),
        (["serve", "--layout", "TABLE"], "already on line"),
        (["listen", "--input", "5556"], "tcp://HOST:PORT"),
        (["validate", "TABLE"], "--truth"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(table, tmp_path, arguments, cause):
    if arguments[0] == "serve":
        (table := tmp_path / "layout").write_text("1 0 0 5\n1 9 9 9\n")
    assert cause in run(*(table if a == "TABLE" else a for a in arguments), status=2).stderr


def test_replay_does_not_send_into_the_void(table):
    assert (
        "nobody subscribed"
        in run("replay", table, "--output", endpoint(), "--wait", 0.2, status=1).stderr
    )


def test_text_from_a_tag_stays_text(capsys):
    tag = {"event": -5, "instance": "=cmd()", "error": "\x1b[2J\n"}
    tag_printer(Format.csv)(tag)
    tag_printer(Format.table)(tag)
    text = capsys.readouterr().out
    assert ("-5,'=cmd()" in text, "\x1b" in text, len(text.splitlines())) == (True, False, 4)
