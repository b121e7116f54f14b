"""One set of events in the forms that people keep them in: the clean result, or a message."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.coordinates import EarthLocation
from hypothesis import given, settings
from hypothesis import strategies as st

import cases
import wavetag
from cases import HITS, assert_clean, layout, plain, table
from rig import run
from wavetag.errors import InputError
from wavetag.files.text import in_stretches


def _iso(second, ns, form="{}.{:09d}", ahead_s=0):
    return form.format(np.datetime64(second + ahead_s, "s"), ns)


TIMES = {
    "time_ns": lambda s, t: f"{s}{t}",
    "Peak time [s]": lambda s, t: f"{s}.{t}",
    "t_us": lambda s, t: f"{s}{t // 1000}.{t % 1000:03d}",
    "time_s,nanoseconds": lambda s, t: f"{s},{t}",
    "gps_second,time_ns": lambda s, t: f"{s},{t}",
    "time_s,time_ns": lambda s, t: f"{s},{t}",
    "du_seconds,du_nanoseconds": lambda s, t: f"{s}.0,{t}",
    "nsec,sec": lambda s, t: f"{t},{s}",
    "t0_s,time_ns": lambda s, t: f"{s},{t}",
    "time": _iso,
    "timestamp": lambda s, t: _iso(s, t, "{}.{}Z"),
    "datetime": lambda s, t: _iso(s, t, "{}.{}+08:00", 8 * 3600),
    "utc,ns": lambda s, t: _iso(s, t, "{},{}"),
}
ORDERS = {
    "by event": HITS,
    "by antenna": sorted(HITS, key=lambda hit: hit[1]),
    "two crates": sorted(HITS, key=lambda hit: hit[1] > 4),
    "by time within": sorted(HITS, key=lambda hit: hit[2:]),
    "one late row": [*HITS[1:], HITS[0]],
    "shuffled": [HITS[i] for i in np.random.default_rng(1).permutation(24)],
}


def _global(header, longitude_deg=93.94, latitude_deg=40.99):
    points = cases.geocentric_m(latitude_deg, longitude_deg)
    if "lat" in header:
        place = EarthLocation.from_geocentric(*points.T, unit="m")
        points = np.column_stack([place.lat.deg, place.lon.deg, place.height.value])
    mark = "," if "," in header else " "
    return table(header, lambda i, p: mark.join(map(str, [i, *p])), enumerate(points.tolist(), 1))


LAYOUTS = {
    "plain": layout(),
    "comment header": layout(
        "# id easting northing altitude cable",
        lambda i, n, w, u: f"{i} {5e5 - w} {4538e3 + n} {u} 12",
    ),
    "plain header": layout(
        "station utm_e utm_n alt", lambda i, n, w, u: f"{i} {5e5 - w} {6345e3 + n} {u}"
    ),
    "kilometres": layout(
        "ID north (km) east (km) height (m)", lambda i, n, w, u: f"{i} {n / 1e3} {-w / 1e3} {u}"
    ),
    "a row of units": layout(
        "id,x,y,z\n,cm,cm,m", lambda i, n, w, u: f"{i},{n * 100},{w * 100},{u}"
    ),
    "listed in a comment": layout(
        "# columns: id, east, north, up", lambda i, n, w, u: f"{i} {-w} {n} {u}"
    ),
    "dashes for units": layout("id,x,y,z\n-,-,-,-") + "```",
    "names": layout("name,north,west,up", lambda i, n, w, u: f"DU{i:02d},{n},{w},{u}"),
    "degrees": _global("id,latitude,longitude,altitude"),
    "degrees in a comment": _global("# id lat[deg] lon[deg] alt[m]", -69.3, -35.2),
    "degrees on the date line": _global("id,lat,lon,elevation", 180.0),
    "geocentric": _global("id,x,y,z"),
    "geocentric on the equator": _global("id,x,y,z", 30.0, 0.01),
}


def _zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", data)
    return buffer.getvalue()


PACKINGS = {
    "none": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": _zipped,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.fixture(scope="module")
def tags_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")

    def tags(events, places=LAYOUTS["plain"], **options):
        for name, text in (("events", events), ("layout", places or "")):
            (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return wavetag.select(
            wavetag.read_events(folder / "events", places and folder / "layout", **options)
        )

    return tags


def written(times, hits=HITS, names="event,antenna", antenna="{}"):
    return table(
        f"{names},{times}", lambda e, a, s, t: f"{e},{antenna.format(a)},{TIMES[times](s, t)}", hits
    )


@pytest.mark.parametrize("times", TIMES)
def test_every_form_of_time_keeps_its_nanoseconds(tags_of, times):
    assert_clean(tags := tags_of(written(times)))
    assert tags.first_hit_ns[0] == cases.SECOND * 10**9 + 400_000_020


@pytest.mark.parametrize("form", LAYOUTS)
def test_every_form_of_layout(tags_of, form):
    tags = tags_of(plain(), LAYOUTS[form])
    assert_clean(tags, 0.01)
    assert (tags.layout.origin is not None) == form.startswith(("degrees", "geocentric"))
    if form == "degrees":
        assert tags.layout.origin == pytest.approx((40.99, 93.94, 0), abs=0.005)


@pytest.mark.parametrize("order", ORDERS)
def test_rows_in_any_order(tags_of, order):
    assert_clean(tags_of(plain(ORDERS[order])))
    assert_clean(tags_of(written("time_ns", ORDERS[order])))


@pytest.mark.slow
@settings(max_examples=300)
@given(
    *(st.sampled_from(sorted(forms)) for forms in (TIMES, ORDERS, LAYOUTS, PACKINGS)),
    st.sampled_from(["event,antenna", "event_number,du_id", "EventID,Station ID", "evt,detector"]),
    st.sampled_from(["{}", "{}.0", "DU{:02d}"]),
    st.sampled_from([",", ";", "\t", ", "]),
    st.sampled_from(["", "# ", "Run of the night\n", "# made by a script\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_mix_of_forms_gives_the_clean_result(
    tags_of, times, order, places, packing, names, antenna, mark, above, encoding
):
    text = above + written(times, ORDERS[order], names, antenna).replace(",", mark)
    pack = PACKINGS[packing]
    assert_clean(tags_of(pack(text.encode(encoding)), pack(LAYOUTS[places].encode(encoding))), 0.01)


def test_a_header_that_numpy_wrote_is_read(tags_of):
    text = table("# event antenna time_ns amplitude", lambda e, a, _, t: f"{e} {a} {t % 10**6} 55")
    assert_clean(tags_of(text))


def test_parquet_with_dates(tags_of):
    frame = pd.read_csv(io.StringIO(written("time_ns")))
    frame["time"] = pd.to_datetime(frame.pop("time_ns"), utc=True)
    assert_clean(tags_of(frame.to_parquet()))
    with pytest.raises(ValueError, match="damaged or cut short"):
        tags_of(frame.to_parquet()[:-20])


def test_one_event_needs_no_id(tags_of):
    rows = zip(cases.POSITION_M.tolist(), cases.TIME_NS[0], strict=True)
    (tag,) = tags_of(table("x,y,z,t_ns", lambda p, t: ",".join(map(str, [*p, t])), rows), None)
    assert (tag.event, tag.zenith_deg) == (0, pytest.approx(69.93, abs=0.01))


def test_names_without_numbers(tags_of):
    names = dict(enumerate(["ant-A1", "ant-B1", "north", "oak", "A2", "B2", "well", "gate"], 1))
    events = table(
        "event,antenna,time_ns", lambda e, a, _, t: f"run7_{'xabc'[e]},{names[a]},{t}", HITS
    )
    tags = tags_of(events, layout(row=lambda i, n, w, u: f"{names[i]},{n},{w},{u}"))
    assert_clean(tags)
    assert tags.event_name.tolist() == ["run7_a", "run7_b", "run7_c"]


@pytest.mark.parametrize(
    ("row", "flag"),
    [
        ("2,3,", "bad_time"),
        ("2,3,NA", "bad_time"),
        ("2,3,nan", "bad_time"),
        ("2,,4904", "unknown_antenna"),
    ],
)
def test_an_empty_cell_is_one_bad_hit(tags_of, row, flag):
    with pytest.warns(wavetag.InputWarning, match="1 event has"):
        tags = tags_of(plain().replace("2,3,4904", row))
    assert (tags.n_antennas.tolist(), tags.flags[1], tags.accept.all()) == ([8, 7, 8], [flag], True)


@pytest.mark.parametrize(
    ("column", "text", "step_ns"),
    [
        ("time_s", lambda s, t: repr(s + t / 1e9), 238),
        ("time_s", lambda s, t: f"{s + t / 1e9:.9f}", 238),
        ("time_ns", lambda s, t: f"{float(s * 10**9 + t):.18e}", 256),
        ("time_s", lambda s, t: f"{s}.{t // 1000}", 1000),
    ],
)
def test_rounded_times_get_a_warning_and_errors_that_include_it(tags_of, column, text, step_ns):
    with pytest.warns(wavetag.InputWarning, match=f"rounded to {step_ns} ns"):
        tags = tags_of(table(f"event,antenna,{column}", lambda e, a, s, t: f"{e},{a},{text(s, t)}"))
    wider = np.sqrt(1 + step_ns**2 / 1200)
    assert tags.sigma_psi_deg[1] == pytest.approx(0.173 * wider, rel=0.15)
    assert all("coarse_times" in flags for flags in tags.flags)


def test_channels_at_one_place_are_one_antenna(tags_of):
    hits = [(1, a + twin, 0, t + twin // 10) for _, a, _, t in HITS[:3] for twin in (0, 10)]
    places = layout(row=lambda i, n, w, u: f"{i},{n},{w},{u}\n{i + 10},{n + 0.5},{w},{u}")
    assert tags_of(plain(hits), places).reasons.tolist() == [["antennas"]]


def test_runs_joined_end_to_end_stay_apart(tags_of):
    tags = tags_of(plain(HITS + HITS))
    assert (tags.event.tolist(), set(tags.n_antennas)) == ([1, 2, 3] * 2, {8})
    assert tags_of(plain(ORDERS["two crates"]), group="run").n_antennas.tolist() == [4] * 6


@pytest.mark.parametrize(
    ("events", "places", "cause"),
    [
        (plain(), layout("site p q r", lambda *row: " ".join(map(str, row))), "'site p q r'"),
        (
            plain(),
            layout("# id p q r", lambda *row: " ".join(map(str, row))),
            "renamed: 'p', 'q', 'r'",
        ),
        (plain(), "\n".join(LAYOUTS["degrees"].splitlines()[1:]), "only 0.0.* m apart"),
        (plain(), LAYOUTS["degrees"].replace("latitude,longitude", "lon,lat"), "is over 90°"),
        (
            table("event,antenna,time_ns,delay_ns", lambda e, a, s, t: f"{e},{a},{t},5"),
            layout(),
            "'delay_ns'",
        ),
        (
            table("event,antenna,t_ns,peak_time_ns", lambda e, a, s, t: f"{e},{a},{t},{t}"),
            layout(),
            "both hold",
        ),
        (
            table("trigger,antenna,time_ns", lambda e, a, s, t: f"{e},{a},{t}"),
            layout(),
            "antennas repeat",
        ),
        (
            table(
                "event;antenna;time_ns",
                lambda e, a, s, t: f"{e};{a};{t % 10**6:_}".replace("_", "."),
            ),
            layout(),
            "'5.523'",
        ),
        (plain(), layout() + "Total,1,2,3", "'Total' is neither"),
        (gzip.compress(plain().encode())[:20], layout(), "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_could_change_the_answer_stops_the_run_by_name(tags_of, events, places, cause):
    with pytest.raises(ValueError, match=cause):
        tags_of(events, places)


def test_nothing_is_passed_over_without_a_word(tags_of):
    text = table(
        "A night of data\nevent,antenna,quality,rise_time,when",
        lambda e, a, s, t: f"{e},{a},7,3,{t}",
    )
    with warnings.catch_warnings(action="error"):
        tags = tags_of(text, columns={"rise_time": "ignore", "when": "time_ns"})
    assert_clean(tags)
    assert re.search("A night of data.*ignoring the column 'quality'", " ".join(tags.notes))


def test_a_large_file_from_two_crates_says_how_to_group_it(tmp_path):
    hits = [
        (e, a, 0, t)
        for crate in (HITS[:4], HITS[4:8])
        for e in range(110_000)
        for _, a, _, t in crate
    ]
    (tmp_path / "events").write_text(plain(hits))
    (tmp_path / "layout").write_text(layout())
    command = ("reconstruct", tmp_path / "events", "--layout", tmp_path / "layout", "--event", 7)
    assert "--group id" in run(*command, status=2).stderr
    assert run(*command, "--group", "id").stdout.splitlines()[-1].split()[1:4] == [
        "8",
        "69.927",
        "30.032",
    ]


def test_whole_stretches_of_text_come_before_a_fault():
    def pieces():
        yield from ((line, f"{line}\n") for line in range(1, 7))
        raise InputError("cut short")

    stretches = in_stretches(pieces())
    assert [next(stretches), next(stretches)] == [(1, "1\n2\n3\n4\n"), (5, "5\n6\n")]
    with pytest.raises(InputError, match="cut short"):
        next(stretches)


def test_sizes_past_a_limit_are_refused_before_they_are_read(tmp_path):
    """Each file would unpack to gigabytes."""
    (line := tmp_path / "line.gz").write_bytes(gzip.compress(b"1 " * 10**7) * 500)
    rows = gzip.compress(b"7,1,5\n" * 10**6) * 500
    (event := tmp_path / "event.gz").write_bytes(gzip.compress(b"event,antenna,time_ns\n") + rows)
    for arguments in (
        ["reconstruct", line],
        ["check", "--layout", line],
        ["check", "--config", line],
    ):
        assert "line 1: over 1,048,576 characters" in run(*arguments, status=2).stderr
    assert "event 7 has over 20,000 rows" in run("reconstruct", event, status=2).stderr
    with pytest.raises(ValueError, match="event 7 has over"):
        wavetag.read_events(event)
