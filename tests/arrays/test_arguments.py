"""Arguments keep their meaning, whichever library they come from."""

import astropy.time
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy import units
from astropy.table import Column

import cases
from cases import POSITION_M, TIME_NS
from reference import EPOCH_NS
from wavetag import InputWarning, reconstruct, reconstruct_batch

pytestmark = pytest.mark.filterwarnings("error")
TIMES = TIME_NS[0]
EPOCHS = TIMES + EPOCH_NS
HOLED = [None, *EPOCHS[1:].tolist()]


def same(fit, expected):
    assert (fit.n_antennas, fit[:6]) == (expected.n_antennas, pytest.approx(expected[:6], rel=1e-9))


@pytest.mark.parametrize(
    "times",
    [
        TIMES / 1e3 * units.us,
        TIMES / 1e9 * units.s,
        Column(TIMES / 1e3, unit="us"),
        [t * units.ns for t in TIMES],
        EPOCHS.astype("M8[ns]"),
        (TIMES * 1000).astype("m8[ps]"),
        astropy.time.Time(EPOCHS.astype("M8[ns]")),
        pd.Series(pd.to_datetime(EPOCHS, utc=True)).dt.tz_convert("Asia/Shanghai"),
        list(pd.to_datetime(EPOCHS)),
        pd.to_timedelta(TIMES),
        pl.Series(EPOCHS).cast(pl.Datetime("ns")),
        pa.chunked_array([EPOCHS[:3], EPOCHS[3:]]),
    ],
    ids=lambda times: type(times).__name__,
)
def test_times_with_a_unit_of_their_own(times):
    same(reconstruct(POSITION_M, times), reconstruct(POSITION_M, TIMES))
    same(reconstruct_batch(POSITION_M, times, [0, 8])[0], reconstruct(POSITION_M, TIMES))


def test_other_quantities_are_converted_or_refused():
    fit = reconstruct(
        POSITION_M * 100 * units.cm, TIMES, 0.005 * units.us, floor_zenith_deg=6 * units.arcmin
    )
    same(fit, reconstruct(POSITION_M, TIMES, 5, floor_zenith_deg=0.1))
    same(reconstruct(POSITION_M, TIMES * 1.0, 10 * units.us), reconstruct(POSITION_M, TIMES, 1e4))
    with pytest.raises(ValueError, match="times_ns is in m"):
        reconstruct(POSITION_M, TIMES * units.m)


@pytest.mark.parametrize(
    "times",
    [
        HOLED,
        [np.nan, *HOLED[1:]],
        pd.array(HOLED, "Int64"),
        pd.Series(HOLED, dtype="int64[pyarrow]"),
        pl.Series(HOLED),
        pa.array(HOLED),
        np.ma.array(EPOCHS, mask=np.arange(8) == 0),
        np.array(["NaT", *EPOCHS[1:].astype("M8[ns]")], "M8[ns]"),
    ],
    ids=lambda times: type(times).__name__,
)
def test_a_missing_time_is_one_bad_hit_and_the_rest_stay_exact(times):
    fit = reconstruct(pd.DataFrame(POSITION_M).astype("Float64"), times)
    same(fit, reconstruct(POSITION_M[1:], TIMES[1:]))
    assert "bad_time" in fit["flags"]


def test_float_epochs_get_a_warning_and_honest_errors():
    for fit in (reconstruct, lambda *hits: reconstruct_batch(*hits, [0, 8])[0]):
        with pytest.warns(InputWarning, match="rounded to 256 ns") as caught:
            rounded = fit(POSITION_M, EPOCHS.astype(float))
        assert rounded.sigma_psi_deg == pytest.approx(0.237 * np.sqrt(1 + 256**2 / 1200), rel=0.2)
        assert caught[0].filename == __file__


def test_numbers_in_the_wrong_unit_get_a_warning():
    with pytest.warns(InputWarning, match="seconds"):
        reconstruct(POSITION_M, TIMES / 1e9)
    with pytest.warns(InputWarning, match="geocentric"):
        reconstruct(cases.geocentric_m(), TIMES * 1.0)


@pytest.mark.parametrize(
    ("offsets", "sizes", "cause"),
    [
        ([8, 16, 24], [8, 8], "leave out 8 of the 24 hits"),
        ([0, 8, 16], [8, 8], "leave out 8 of"),
        ([1, 1, 2, 2], [0, 1, 0], "2 empty events"),
    ],
)
def test_doubtful_offsets_give_the_same_result_with_a_warning(offsets, sizes, cause):
    with pytest.warns(InputWarning, match=cause):
        fits = reconstruct_batch(np.tile(POSITION_M, (3, 1)), TIME_NS.ravel(), offsets)
    assert fits.n_antennas.tolist() == sizes


def test_masked_times_with_an_empty_last_event():
    times = np.ma.array(np.r_[TIMES, TIMES[:4]], mask=np.arange(12) == 2)
    with pytest.warns(InputWarning):
        fits = reconstruct_batch(np.r_[POSITION_M, POSITION_M[:4]], times, [0, 6, 6])
    assert (fits.n_antennas.tolist(), fits.status.tolist()) == ([5, 0], ["ok", "too_few_antennas"])


def test_batch_results_make_a_frame_with_real_statuses():
    fits = reconstruct_batch(np.r_[POSITION_M, POSITION_M[:2]], [*HOLED, 1, 2], [0, 8, 10])
    for frame in (fits.to_pandas(), fits.to_polars(), fits.to_arrow().to_pandas()):
        assert list(frame["status"]) == ["ok", "too_few_antennas"]
        assert (list(frame["flags"][0]), frame["zenith_deg"][0]) == (
            fits[0].flags,
            fits.zenith_deg[0],
        )
    assert "too_few_antennas" in repr(fits)
