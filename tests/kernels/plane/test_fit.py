"""The fit against an independent minimiser, its symmetries, and its hard cases."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import public_data
import reference
from reference import INDEX, C, angle_deg, array, plane_times, propagation
from wavetag import mean_refractive_index, reconstruct, reconstruct_batch

KINDS = ("flat", "nearly flat", "relief", "sloped", "solid")
SEEDS = st.integers(0, 2**32)


def noisy_event(seed, kind, count, max_zenith_deg=90):
    rng = np.random.default_rng(seed)
    position_m, sigma_ns = array(rng, count, kind), rng.uniform(3, 30, count)
    time_ns = plane_times(position_m, rng.uniform(0, max_zenith_deg), rng.uniform(0, 360))
    return position_m, time_ns + rng.normal(0, sigma_ns), sigma_ns


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [3, 4, 5, 8, 30, 300, 10_000])
def test_agrees_with_a_slow_minimiser(kind, count):
    for seed in range(1 if count > 100 else 5):
        event = noisy_event([seed, count], kind, count)
        fit = reconstruct(*event, allow_upgoing=True)
        lowest, k = reference.minimise(lambda k, event=event: reference.residuals(*event, k))
        assert fit.chi2 == pytest.approx(reference.chi2(*event, fit.k), rel=1e-8, abs=1e-9)
        assert fit.chi2 <= lowest * (1 + 1e-9) + 1e-6
        if not {"mirror_ambiguous", "near_horizon"} & set(fit.flags):
            assert angle_deg(fit.k, k) < 1e-4


@settings(max_examples=300)
@given(SEEDS, st.sampled_from(KINDS), st.integers(3, 40), st.sampled_from(["mle", "projection"]))
def test_is_invariant_under_translation_time_shift_order_and_rotation(seed, kind, count, method):
    position_m, time_ns, sigma_ns = noisy_event(seed, kind, count)
    rng = np.random.default_rng(seed)
    turn, order = rng.uniform(0, 2 * np.pi), rng.permutation(count)
    rotation = np.array(
        [[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]]
    )
    moved_m = position_m @ rotation.T + rng.uniform(-5e6, 5e6, 3) * [1, 1, 1e-4]
    before = reconstruct(position_m, time_ns, sigma_ns, method)
    after = reconstruct(moved_m[order], time_ns[order] + 3e7, sigma_ns[order], method)
    assert angle_deg(rotation @ before.k, after.k) < 1e-5
    assert after.chi2 == pytest.approx(before.chi2, rel=1e-5, abs=1e-5)
    if "near_horizon" not in before.flags:
        assert after.sigma_psi_deg == pytest.approx(before.sigma_psi_deg, rel=1e-5)


@given(SEEDS, st.sampled_from(KINDS))
def test_covariance_is_the_inverse_of_the_fisher_matrix(seed, kind):
    position_m, time_ns, sigma_ns = noisy_event(seed, kind, 15, max_zenith_deg=75)
    fit = reconstruct(position_m, time_ns, sigma_ns)
    expected = reference.covariance(
        position_m, np.diag(sigma_ns**2), fit.zenith_deg, fit.azimuth_deg
    )
    np.testing.assert_allclose(fit.covariance_deg2, expected, rtol=1e-4)
    across = expected[1, 1] * np.sin(np.radians(fit.zenith_deg)) ** 2
    assert fit.sigma_psi_deg == pytest.approx(np.sqrt(expected[0, 0] + across), rel=1e-4)
    assert fit.residual_ns == pytest.approx(np.sqrt(fit.chi2 / 12 / np.mean(sigma_ns**-2.0)))


@pytest.mark.parametrize("method", ["mle", "projection"])
def test_regions_cover_the_truth_at_their_rates(rng, method):
    events, count = 20_000, 12
    position_m, sigma_ns = array(rng, events * count), rng.uniform(3, 30, events * count)
    truth = np.column_stack([rng.uniform(20, 78, events), rng.uniform(0, 360, events)])
    k = np.repeat(propagation(*truth.T), count, axis=0)
    time_ns = np.sum(position_m * k, axis=1) * INDEX / C + rng.normal(0, sigma_ns)
    fits = reconstruct_batch(position_m, time_ns, np.arange(events + 1) * count, sigma_ns, method)
    miss = (np.column_stack([fits["zenith_deg"], fits["azimuth_deg"]]) - truth + 180) % 360 - 180
    pull2 = np.einsum("ni,nij,nj->n", miss, np.linalg.inv(fits["covariance_deg2"]), miss)
    for level in (0.68, 0.95, 0.995):
        tolerance = 4 * np.sqrt(level * (1 - level) / events)
        assert np.mean(pull2 < -2 * np.log(1 - level)) == pytest.approx(level, abs=tolerance)


@given(SEEDS)
def test_projection_is_the_papers(seed):
    position_m, time_ns, _ = noisy_event(seed, "relief", 9)
    p, t = position_m - position_m.mean(axis=0), (time_ns - time_ns.mean()) * C / INDEX
    vectors = np.linalg.eigh(p.T @ p)[1][:, ::-1]
    vectors[:, 2] *= np.sign(vectors[2, 2])
    c = vectors.T @ np.linalg.lstsq(p, t, rcond=None)[0]
    c[2] = -np.sqrt(max(1 - c[0] ** 2 - c[1] ** 2, 0))
    fit = reconstruct(position_m, time_ns, method="projection")
    assert angle_deg(fit.k, vectors @ c / np.linalg.norm(c)) < 1e-6


def test_angles_are_exact_all_around(rng):
    position_m = array(rng, 8, "solid")
    for zenith in (0.001, 22.5, 45, 67.5, 90, 135, 179):
        for azimuth in (0, 22.5, 45, 90, 157, 180, 270, 359.999):
            fit = reconstruct(
                position_m, plane_times(position_m, zenith, azimuth), allow_upgoing=True
            )
            assert fit.zenith_deg == pytest.approx(zenith, abs=1e-10)
            assert 0 <= fit.azimuth_deg < 360
            assert (fit.azimuth_deg - azimuth + 1) % 360 == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("slope", [0, 0.1])
def test_is_continuous_as_the_relief_vanishes(rng, slope):
    position_m, relief, noise_ns = array(rng, 9, "flat"), rng.normal(size=9), rng.normal(0, 10, 9)
    position_m[:, 2] = slope * position_m[:, 0]
    time_ns = plane_times(position_m, 70, 200) + noise_ns
    flat = reconstruct(position_m, time_ns)
    assert flat.zenith_deg == pytest.approx(70, abs=1)
    for height_m in (1e-2, 1e-5, 1e-9, 1e-14):
        bumpy = reconstruct(position_m + np.outer(relief, [0, 0, height_m]), time_ns)
        assert angle_deg(bumpy.k, flat.k) < height_m + 1e-9


@pytest.mark.parametrize("method", ["mle", "projection"])
def test_a_flat_array_at_the_horizon_says_so(rng, method):
    in_plane = 0
    for _ in range(400):
        position_m = array(rng, 8, "flat", 1500)
        fit = reconstruct(
            position_m, plane_times(position_m, 87, 30) + rng.normal(0, 10, 8), method=method
        )
        assert not np.isnan(fit).any()
        if fit.zenith_deg > 89.999:
            in_plane += 1
            assert "near_horizon" in fit.flags
            assert fit.sigma_zenith_deg > 100
            assert fit.sigma_azimuth_deg < 1
    assert in_plane > 20


def test_the_downward_rule(rng):
    position_m = array(rng, 12, "relief")
    time_ns = plane_times(position_m, 110, 50)
    free, ruled = (
        reconstruct(position_m, time_ns, allow_upgoing=True),
        reconstruct(position_m, time_ns),
    )
    assert (free.zenith_deg, free.flags) == (pytest.approx(110), [])
    assert (ruled.zenith_deg, ruled.flags) == (pytest.approx(70, abs=2), ["reflected"])
    assert ruled.chi2 == pytest.approx(reference.chi2(position_m, time_ns, 10.0, ruled.k))


def test_a_wave_from_below_the_horizon_but_above_the_slope_is_left_alone(rng):
    position_m = array(rng, 12, "sloped")  # rising toward the north by 8.5°
    fit = reconstruct(position_m, plane_times(position_m, 93, 180))
    assert (fit.zenith_deg, fit.flags) == (pytest.approx(93), [])


def test_mirror_ambiguity(rng):
    flat, solid = array(rng, 10, "flat"), array(rng, 10, "solid")
    steep = flat + np.outer(flat[:, 0], [0, 0, 1])

    def ambiguous(position_m, zenith_deg, azimuth_deg=180, **options):
        fit = reconstruct(position_m, plane_times(position_m, zenith_deg, azimuth_deg), **options)
        return "mirror_ambiguous" in fit.flags

    assert not ambiguous(flat, 60)
    assert ambiguous(flat, 60, allow_upgoing=True)
    assert not ambiguous(solid, 60, allow_upgoing=True)
    assert not ambiguous(steep, 45)  # head-on: its mirror image goes upward
    assert ambiguous(steep, 30, 0)  # grazing: its mirror image, from zenith 60°, goes down too


def test_a_wave_from_the_zenith_has_a_pointing_error(rng):
    position_m = array(rng, 10, "flat")
    fit = reconstruct(position_m, np.zeros(10))
    near = reconstruct(position_m, plane_times(position_m, 0.01, 0))
    assert (fit.zenith_deg, fit.sigma_azimuth_deg) == (0, np.inf)
    assert fit.sigma_psi_deg == pytest.approx(near.sigma_psi_deg, rel=1e-6)


@pytest.mark.parametrize(
    ("position_m", "status"),
    [
        (np.empty((0, 3)), "too_few_antennas"),
        (np.eye(3)[:2], "too_few_antennas"),
        (np.zeros((5, 3)), "collinear"),
        (np.outer(np.arange(7), [310.1, -77.7, 3.3]) + 4e6, "collinear"),
    ],
)
def test_no_direction_has_a_status(position_m, status):
    fit = reconstruct(position_m, np.arange(len(position_m)))
    assert fit.status == status
    assert np.isnan([fit.zenith_deg, fit.sigma_psi_deg, fit.chi2, *fit.k]).all()


def test_curvature_is_the_inverse_distance_and_its_error_holds(rng):
    position_m, source_m = array(rng, 25, size_m=1500), -40e3 * propagation(65, 10)
    clean_ns = reference.sphere_times(position_m, source_m)
    fits = [reconstruct(position_m, clean_ns + rng.normal(0, 10, 25)) for _ in range(1000)]
    curvature = np.array([fit.curvature_per_km for fit in fits])
    assert curvature.mean() == pytest.approx(1 / 40, rel=0.05)
    assert curvature.std() == pytest.approx(fits[0].sigma_curvature_per_km, rel=0.1)
    assert np.isnan(reconstruct(position_m[:3], clean_ns[:3]).curvature_per_km)


def test_mean_index_matches_the_closed_form_and_the_round_earth():
    vertical = mean_refractive_index([0, 0, 11_000], [[0, 0, 1000]])
    exact = 325e-6 * (np.exp(-0.1218) - np.exp(-0.1218 * 11)) / (0.1218 * 10)
    assert vertical[0] - 1 == pytest.approx(exact, rel=1e-9)
    height_km = np.hypot(6371, np.linspace(0, 300, 100_001)) - 6371
    level = np.mean(325e-6 * np.exp(-0.1218 * height_km))
    assert mean_refractive_index([300e3, 0, 0], [0, 0, 0]) - 1 == pytest.approx(level, rel=1e-4)


def test_no_trend_event_fits_worse_than_published():
    published = np.loadtxt(public_data.data_file("trend-run/R3979_planerecons.txt"), usecols=(3, 5))
    close = 0
    for (position_m, time_ns), (theta, phi) in zip(
        public_data.trend_events(), published, strict=True
    ):
        fit = reconstruct(position_m, time_ns, refractive_index=1.0, allow_upgoing=True)
        k = propagation(180 - theta, phi + 180)
        assert fit.chi2 <= reference.chi2(position_m, time_ns, 10.0, k, 1.0) * (1 + 1e-9) + 1e-6
        close += angle_deg(fit.k, k) < 0.05
    assert close / len(published) > 0.97
