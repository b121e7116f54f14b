"""The short cuts through pyarrow change no result and no message."""

import csv
import io
import itertools
import re

import numpy as np
import pytest

import wavetag
from rig import run
from wavetag.simulation.events import Simulator
from wavetag.simulation.feeds import write_table
from wavetag.site.layout import hexagonal_array
from wavetag.tables import plain


@pytest.fixture(scope="module")
def text():
    events = Simulator(hexagonal_array(), 1, 0.3, wrong_share=0.02, amplitudes=True).events(100.0)
    write_table(itertools.islice(events, 600), hexagonal_array(), stream := io.StringIO())
    return stream.getvalue().replace("\r", "")


def outcome(path):
    try:
        events = wavetag.read_events(path)
    except ValueError as error:
        return str(error)
    return events.notes, {key: np.asarray(events[key]).tobytes() for key in events.keys()}  # noqa: SIM118


def cell(column, value):
    def change(line):
        cells = line.split(",")
        cells[column] = value
        return ",".join(cells)

    return change


CHANGES = {
    "none": lambda line: line,
    "word": cell(3, "soon"),
    "empty": cell(3, ""),
    "nan": cell(4, "nan"),
    "hex": cell(1, "0x1f"),
    "plus": cell(1, "+7"),
    "fraction of an id": cell(0, "1.5"),
    "long time": cell(2, "1800000000123456789.25"),
    "huge": cell(2, "9" * 25),
    "short row": lambda line: line.rpartition(",")[0],
    "long row": lambda line: line + ",1",
    "blank line": lambda line: line + "\n",
    "comment": lambda line: "%" + line,
    "header again": lambda _: "event,antenna,t0_ns,time_ns,north_m,west_m,up_m,amplitude",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("change", CHANGES)
def test_both_readers_agree(text, tmp_path, monkeypatch, change):
    lines = text.split("\n")
    lines[2000] = CHANGES[change](lines[2000])
    (path := tmp_path / "hits.csv").write_text("\n".join(lines))
    if change == "none":
        assert len(plain.parse_plain(text.partition("\n")[2], ",", 8)) == 8
    quick = outcome(path)
    monkeypatch.setattr(plain, "_WORTH_CHARACTERS", 10**9)
    assert quick == outcome(path)


def test_the_columnar_writer_gives_the_cells_of_each_tag(text, tmp_path):
    (path := tmp_path / "hits.csv").write_text(text)
    (site := tmp_path / "site.toml").write_text(
        "instance = '=a,\"b'\n[site]\nlatitude_deg = 1\nlongitude_deg = 2"
    )
    rows = list(
        csv.DictReader(
            io.StringIO(run("reconstruct", path, "--config", site, "--format", "csv").stdout)
        )
    )
    for row, tag in zip(rows, wavetag.select(path, site), strict=True):
        assert row.pop("instance") == "'=a,\"b"
        assert re.fullmatch(r"\d+", row.pop("latency_ns"))
        for key, found in row.items():
            value = tag.get(key)
            if isinstance(value, float):
                assert float(found) == value
            else:
                words = value if isinstance(value, list) else [] if value is None else [value]
                assert found == " ".join(map(str, words)).replace("True", "true").replace(
                    "False", "false"
                )
    assert any(row["axis_misfit"] for row in rows)
    assert any(row["dropped"] for row in rows)
