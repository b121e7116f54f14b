import numpy as np
import pytest

import public_data
from reference import array, plane_times
from wavetag import read_events, select
from wavetag.errors import InputError
from wavetag.tables.layouts import read_layout
from wavetag.tables.truth import read_truth

pytestmark = pytest.mark.filterwarnings("ignore::wavetag.InputWarning")

LAYOUT = "7 0.5 10.5 1200.5\n9 1000.5 -20.5 1210.5\n30 400.5 900.5 1190.5\n"
POSITIONS = [[0.5, 10.5, 1200.5], [1000.5, -20.5, 1210.5], [400.5, 900.5, 1190.5]]
GRAND = "9 1 1.5e-6 80.5\n7 1 0.5e-6 80.5\n30 1 2.5e-6 80.5\n7 2 1.0e-6 80.5\n"
CSV = "event antenna time_ns\n1 9 1500.0\n1 7 500.0\n1 30 2500.0\n2 7 1000.0\n"
EXPECTED = [(1, [1500, 500, 2500], [POSITIONS[i] for i in (1, 0, 2)]), (2, [1000], POSITIONS[:1])]

SAVED_AS = {
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(" ", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "old mac": lambda t: t.replace("\n", "\r").encode(),
    "commas": lambda t: t.replace(" ", ", ").upper().encode(),
    "quoted": lambda t: "".join(
        f'''"{'","'.join(line.split())}"\n''' for line in t.splitlines()
    ).encode(),
    "semicolons": lambda t: ("sep=;\n" + t.replace(" ", ";").replace(".", ",") + ";;;\n").encode(),
    "decimal commas": lambda t: t.replace(".", ",").encode(),
    "comments": lambda t: ("# in µs, 1 2 3\n\n" + t.replace("\n", "  # note\n\n", 2)).encode(
        "cp1252"
    ),
    "title": lambda t: ("Run 12 of the array,,\n\n" + t.replace(" ", ",")).encode(),
    "minus signs": lambda t: t.replace(" -", "\u00a0\u2212").rstrip().encode(),
}


@pytest.fixture
def read(tmp_path):
    def events(table, layout=LAYOUT, unit=None, frame=None):
        for name, text in (("table", table), ("layout", layout or "")):
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        found = read_events(
            tmp_path / "table", layout and tmp_path / "layout", time_unit=unit, frame=frame
        )
        events.notes, hits = found.notes, select(found).hits
        position_m = np.column_stack([hits.north_m, hits.west_m, hits.up_m])
        return [
            (
                e["event"],
                [e["t0_ns"] + round(t) for t in e["time_ns"]],
                position_m[hits.tag == i].tolist(),
            )
            for i, e in enumerate(found)
        ]

    return events


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_as_people_save_them(read, save):
    for table, layout in ((GRAND, LAYOUT), (CSV, "id x y z\n" + LAYOUT)):
        assert read(save(table), save(layout)) == EXPECTED


def test_row_counters_that_repeat_are_joined_row_by_row(read):
    table = "0 5 1e-6 1\n1 5 2e-6 1\n0 6 1e-6 1\n1 5 3e-6 1\n"
    assert read(table, "0 1 1 1\n1 2 2 2\n0 3 3 3\n1 4 4 4\n") == [
        (5, [1000, 2000], [[1, 1, 1], [2, 2, 2]]),
        (6, [1000], [[3, 3, 3]]),
        (5, [3000], [[4, 4, 4]]),
    ]


def test_files_that_fall_out_of_step_far_down_are_joined_by_key(read):
    table = "".join(f"{i} {i} 0 1\n" for i in range(3000) if i != 2500)
    events = read(table, "".join(f"{i} {i} 0 9\n" for i in range(3000)))
    assert [position[0][0] for _, _, position in events] == [i for i in range(3000) if i != 2500]


@pytest.mark.parametrize(("tail", "period_ns"), [("", 1), (" 0" * 7, 5)])
def test_the_trend_family(read, tail, period_ns):
    rows = [
        "1349602031.000 7 11 21 100.0",
        "1349602032.000 9 12 21 300.0",
        "1349602031.0 30 4 21 0",
        "0.000 7 0 0 0.00",
    ]
    ((event, times, positions),) = read("".join(row + tail + "\n" for row in rows), frame="enu")
    assert (event, [t - 1349602031 * 10**9 for t in times]) == (
        21,
        [100 * period_ns, 300 * period_ns, 0],
    )
    assert positions[0] == [10.5, -0.5, 1200.5]


@pytest.mark.parametrize(
    ("column", "texts"),
    [
        ("time_s", ["1800000000.123456789", "1.800000000123457790e9"]),
        ("Time (ns)", ["1800000000123456789", "1800000000123457790.0"]),
    ],
)
def test_epoch_times_keep_every_nanosecond(read, column, texts):
    table = f"event,{column},east,north,height\n1,{texts[0]},1,2,3\n1,{texts[1]},400,5,6\n"
    assert read(table, None) == [
        (1, [1800000000123456789, 1800000000123457790], [[2, -1, 3], [5, -400, 6]])
    ]


@pytest.mark.parametrize(("scale", "suggested"), [(1, "ns"), (1e-3, "us"), (1e-9, None)])
def test_implausible_times_get_a_suggested_unit(read, rng, scale, suggested):
    position_m = array(rng, 10)
    table = "".join(f"{i} 1 {t * scale} 0\n" for i, t in enumerate(plane_times(position_m, 70, 0)))
    read(table, "".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(position_m)))
    warnings = [note.rpartition(" ")[2] for note in read.notes if "warning:" in note]
    assert warnings == ([suggested] if suggested else [])


@pytest.mark.parametrize(
    ("table", "layout", "cause"),
    [
        (GRAND + "7 3 soon 1\n", LAYOUT, "table, line 5: the time 'soon' is not a number"),
        (GRAND + "7 3 80.5\n", LAYOUT, "table, line 5: 3 columns"),
        ("9 x 1e-6 1\n" + GRAND, LAYOUT, "table, line 1: the event id 'x'"),
        (GRAND + "7 1.01274E+10 0 1\n", LAYOUT, "line 5: .* has lost digits"),
        (CSV.replace("time_ns", "time"), LAYOUT, "line 1: the time column has no unit"),
        (CSV.replace("time_ns", "when"), LAYOUT, "line 1: no column for time"),
        ("event,antenna,time_ns\n1,9,1500,5\n", LAYOUT, "line 2: 4 fields"),
        ("event,antenna,time_ns,time_s\n1,9,1500,1.5e-6\n", LAYOUT, "line 1: .* both hold times"),
        ("a,b,c,d\n9,1,1,1\n", LAYOUT, "line 1: this is neither numbers nor a header"),
        (GRAND, LAYOUT.replace("1000.5", "1,000"), "layout, line 2: .* thousands"),
        (GRAND, LAYOUT + "9 1 2 3\n", "layout, line 4: id 9 is already on line 2"),
        (GRAND, "id,x,y,z,maskd\n7,1,2,3,1\n", "is it masked"),
        (GRAND, "1 1 2 3\n2 4 5 6\n", "line 1: antenna 9, like most here, is not in"),
        (GRAND, None, "give --layout"),
        ("# nothing\n", LAYOUT, "no rows"),
        (b"PK\x03\x04", LAYOUT, "save it as CSV"),
    ],
)
def test_what_is_ambiguous_gets_the_file_the_line_and_the_cause(read, table, layout, cause):
    with pytest.raises(InputError, match=cause):
        read(table, layout)


def test_zeros_mark_absent_antennas_but_one_may_stand_at_the_origin(tmp_path):
    def ids(text):
        (tmp_path / "layout").write_text(text)
        return read_layout(tmp_path / "layout", None, print).ids.tolist()

    assert ids("1 0 0 0\n2 500 0 3\n3 0 500 -2\n") == [1, 2, 3]
    assert ids("1 0 0 0\n2 0 0 0\n3 0 500 -2\n") == [3]
    assert ids("1 0 0 0\n" + LAYOUT) == [7, 9, 30]


def test_truth_is_matched_in_order_or_by_id(tmp_path):
    (path := tmp_path / "truth").write_text("0 10 20\n4 30 40\n0 50 60\n")
    assert read_truth(path, [0, 4, 0], print)[:, 0].tolist() == [10, 30, 50]
    assert read_truth(path, [4], print).tolist() == [[30, 40]]
    with pytest.raises(InputError, match="event 0 has 2 rows"):
        read_truth(path, [4, 0], print)


@pytest.mark.parametrize("folder", ["gp80-candidates", "dc2-showers", "gp80-beacon", "trend-run"])
def test_the_public_sets_read_as_their_readme_says(folder):
    trend = folder == "trend-run"
    table, _, layout = public_data.files(folder)
    expected = public_data.trend_events() if trend else public_data.grand_events(folder)
    events = read_events(table, layout, frame="enu" if trend else None)
    hits = select(events).hits.to_pandas().groupby("tag")
    for (_, ours), (position_m, time_ns, *_) in zip(hits, expected, strict=True):
        np.testing.assert_array_equal(ours[["north_m", "west_m", "up_m"]], position_m)
        np.testing.assert_allclose(np.diff(ours.time_ns), np.diff(time_ns), atol=1e-4)
    assert not [note for note in events.notes if "warning" in note]
