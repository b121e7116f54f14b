import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest

import reference
from benchmarks.baselines import numpy_fit
from reference import EPOCH_NS, INDEX, C, angle_deg, array, plane_times
from wavetag import reconstruct, reconstruct_batch


@pytest.fixture
def event(rng):
    position_m = array(rng, 10).round()
    return position_m, (plane_times(position_m, 72, 310) + rng.normal(20_000, 10, 10)).round()


def assert_same(fit, other, rtol=1e-9):
    np.testing.assert_allclose(fit, other, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i4", "i8", "longdouble", list, "strided"])
def test_takes_any_numeric_type_and_stride(event, dtype):
    if dtype == "strided":
        given = [np.asfortranarray(np.repeat(a[::-1], 2, axis=0))[::-2] for a in event]
    else:
        given = [a.tolist() if dtype is list else a.astype(dtype) for a in event]
    assert_same(reconstruct(*given), reconstruct(*event))
    assert_same(reconstruct_batch(*given, [0, 10])[0], reconstruct(*event))


@pytest.mark.parametrize("dtype", ["i8", "u8"])
def test_epoch_times_stay_exact(event, dtype):
    position_m, time_ns = event
    epoch = time_ns.astype(dtype) + np.dtype(dtype).type(EPOCH_NS)
    assert_same(reconstruct(position_m + 6e6, epoch), reconstruct(*event))
    both = reconstruct_batch(
        np.tile(position_m, (2, 1)), np.r_[time_ns.astype(dtype), epoch], [0, 10, 20]
    )
    assert_same(both[1], reconstruct(*event))


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"positions_m": np.zeros((10, 2))}, "positions_m"),
        ({"positions_m": np.zeros(30)}, "positions_m"),
        ({"positions_m": [[1, 2, 3], [1, 2]]}, "positions_m"),
        ({"times_ns": np.zeros(9)}, "times_ns"),
        ({"times_ns": np.zeros((10, 1))}, "times_ns"),
        ({"times_ns": ["a"] * 10}, "times_ns"),
        ({"sigma_ns": np.ones(9)}, "sigma_ns"),
        ({"sigma_ns": 0.0}, "sigma_ns"),
        ({"sigma_ns": np.nan}, "sigma_ns"),
        ({"method": "best"}, "method"),
        ({"refractive_index": [1.0, 1.0]}, "refractive_index"),
        ({"covariance_ns2": np.eye(9)}, "covariance_ns2"),
        ({"covariance_ns2": np.ones((10, 10))}, "positive definite"),
        ({"covariance_ns2": np.tri(10)}, "symmetric"),
        ({"floor_zenith_deg": -1}, "floor"),
        ({"sigma_model": [(0, 50, 1), (40, 90, 1)]}, "overlap"),
    ],
)
def test_a_wrong_argument_is_named(event, change, word):
    reconstruct(*event)
    with pytest.raises(ValueError, match=word):
        reconstruct(**{"positions_m": event[0], "times_ns": event[1], **change})


@pytest.mark.parametrize("offsets", [[], [0, 11], [-1, 10], [0, 6, 4, 10], [0, 2.5], [[0, 10]]])
def test_wrong_offsets_are_refused(event, offsets):
    with pytest.raises(ValueError, match="offsets"):
        reconstruct_batch(*event, offsets)


def test_a_bad_hit_is_left_out_and_flagged(event):
    position_m, time_ns = event
    spoilt_ns = np.r_[np.nan, time_ns[1:]]
    for options in ({}, {"covariance_ns2": 100 * np.eye(10)}):
        fit = reconstruct(position_m, spoilt_ns, **options)
        assert (fit.flags, fit.n_antennas) == (["bad_time"], 9)
        assert_same(fit.k, reconstruct(position_m[1:], time_ns[1:]).k)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "projection", "allow_upgoing": True},
        {"sigma_model": [(40, 70, 15.0)]},
        "indices",
    ],
)
@pytest.mark.filterwarnings("ignore:offsets")
def test_the_batch_form_equals_single_calls(rng, options, threads):
    sizes = np.r_[rng.integers(1, 40, 150), 0, 300, rng.integers(3, 9, 43), 0]
    offsets = 2 + np.r_[0, np.cumsum(sizes)]
    position_m, sigma_ns = array(rng, offsets[-1] + 3), rng.uniform(3, 30, offsets[-1] + 3)
    time_ns, index = rng.normal(0, sigma_ns), rng.uniform(1, 1.0003, len(sigma_ns))
    events = [slice(a, b) for a, b in itertools.pairwise(offsets)]
    for rows in events:
        time_ns[rows] += plane_times(position_m[rows], rng.uniform(0, 90), rng.uniform(0, 360))
    time_ns[[50, 700]] = np.inf

    def extra(rows):
        return {"refractive_index": index[rows]} if options == "indices" else options

    fits = reconstruct_batch(
        position_m, time_ns, offsets, sigma_ns, threads=threads, **extra(slice(None))
    )
    singles = [reconstruct(position_m[r], time_ns[r], sigma_ns[r], **extra(r)) for r in events]
    assert fits["status"].tolist() == [single.status for single in singles]
    assert fits["flags"] == [single.flags for single in singles]
    np.testing.assert_allclose(list(fits), singles, rtol=1e-5, atol=1e-7)


def test_an_empty_batch_is_empty():
    assert reconstruct_batch([], [], [0])["zenith_deg"].shape == (0,)


def test_correlated_noise_gives_the_generalised_least_squares(event, rng):
    position_m, time_ns = event
    mixing = rng.normal(0, 4, (10, 10))
    matrix = mixing @ mixing.T + np.diag(rng.uniform(5, 200, 10))
    white = np.linalg.inv(np.linalg.cholesky(matrix))

    def misses(k):
        miss, ones = white @ (time_ns - position_m @ k * INDEX / C), white.sum(axis=1)
        return miss - ones * (ones @ miss) / (ones @ ones)

    fit = reconstruct(*event, covariance_ns2=matrix, allow_upgoing=True)
    lowest, k = reference.minimise(misses)
    assert (fit.chi2, angle_deg(fit.k, k)) == (pytest.approx(lowest), pytest.approx(0, abs=1e-5))
    expected = reference.covariance(position_m, matrix, fit.zenith_deg, fit.azimuth_deg)
    np.testing.assert_allclose(fit.covariance_deg2, expected, rtol=1e-5)
    assert_same(
        reconstruct_batch(*event, [0, 10], covariance_ns2=[matrix], allow_upgoing=True)[0], fit
    )


def test_a_diagonal_matrix_equals_errors_for_each_antenna(event, rng):
    sigma_ns, options = (
        rng.uniform(3, 30, 10),
        {"sigma_model": [(60, 80, 8.0)], "floor_across_deg": 0.1},
    )
    with_matrix = reconstruct(*event, covariance_ns2=np.diag(sigma_ns**2), **options)
    assert_same(with_matrix, reconstruct(*event, sigma_ns, **options), rtol=1e-7)


def test_an_index_for_each_antenna_follows_appendix_b(event, rng):
    position_m, time_ns = event
    index = rng.uniform(1.0, 1.003, 10)
    scaled = (position_m, (time_ns - time_ns.mean()) / index, 10.0 / index)
    _, k = reference.minimise(lambda k: reference.residuals(*scaled, k, 1.0))
    assert angle_deg(reconstruct(*event, refractive_index=index, allow_upgoing=True).k, k) < 1e-5


def test_model_error_and_floors_add_in_quadrature(event):
    plain = reconstruct(*event)
    assert_same(
        reconstruct(*event, sigma_model=[(0, 60, 99.0), (60, 80, 7.5)]), reconstruct(*event, 12.5)
    )
    assert_same(reconstruct(*event, sigma_model=[(0, 60, 99.0)]), plain)
    floored = reconstruct(*event, floor_zenith_deg=0.3, floor_across_deg=0.2)
    added = np.diag([0.3**2, (0.2 / np.sin(np.radians(plain.zenith_deg))) ** 2])
    assert_same(floored.covariance_deg2, plain.covariance_deg2 + added)
    assert floored.sigma_psi_deg**2 == pytest.approx(plain.sigma_psi_deg**2 + 0.13)


def test_agrees_with_the_benchmarks_baseline_and_survives_pickling(event):
    fit = pickle.loads(pickle.dumps(reconstruct(*event)))
    zenith_deg, azimuth_deg, covariance, chi2 = numpy_fit(*event)
    assert_same([fit.zenith_deg, fit.azimuth_deg, fit.chi2], [zenith_deg, azimuth_deg, chi2])
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-8)


def test_the_library_loads_neither_zeromq_nor_the_command_line():
    code = "import sys, wavetag; wavetag.reconstruct([[0, 0, 0]], [0]); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numba" in loaded
    assert not loaded & {"zmq", "typer", "rich", "wavetag.cli", "prometheus_client"}
