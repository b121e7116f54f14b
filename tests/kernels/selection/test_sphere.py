import numpy as np
import pytest
from scipy.optimize import least_squares

import wavetag
from reference import INDEX, array, propagation, sphere_times
from wavetag.analysis.calibration.fronts import spherical_residuals
from wavetag_kernels.plane.fit import new_options


@pytest.mark.parametrize(
    ("zenith_deg", "distance_m"), [(40, 5e3), (70, 2e4), (87, 4e4), (88, 1500)]
)
def test_the_fit_reaches_the_minimum_that_scipy_finds_from_the_truth(rng, zenith_deg, distance_m):
    excess = []
    for _ in range(100):
        position_m = array(rng, count := rng.integers(8, 30))
        source_m = -distance_m * propagation(zenith_deg, rng.uniform(0, 360))
        time_ns = rng.normal(sphere_times(position_m, source_m), 10)

        def misses(place_m, position_m=position_m, time_ns=time_ns):
            return (miss := time_ns - sphere_times(position_m, place_m)) / 10 - miss.mean() / 10

        options, weight = new_options("mle", INDEX, False), np.full(count, 0.01)
        ours_ns, _ = spherical_residuals(position_m, time_ns, weight, [0, count], options)
        excess.append(
            count * ours_ns.var() / 100 - 2 * least_squares(misses, source_m, x_scale=1e3).cost
        )
    # Among the antennas, a source's height has shallow minima of its own.
    assert np.percentile(excess, 90) < (3 if distance_m > 2000 else 10)


@pytest.mark.parametrize("wrong_ns", [0, 3000])
def test_a_shower_above_a_very_wide_footprint_is_kept(rng, wrong_ns):
    events, size = 60, 200
    position_m = rng.uniform(-1, 1, (events, size, 3)) * [6e4, 6e4, 100]
    sources_m = rng.uniform([-4e4, -4e4, 6e3], [4e4, 4e4, 14e3], (events, 3))
    time_ns = rng.normal(
        [sphere_times(*each) for each in zip(position_m, sources_m, strict=True)], 10
    )
    time_ns[:, 7] += wrong_ns
    hits = {"event": np.arange(events).repeat(size), "time_ns": time_ns.ravel()}
    tags = wavetag.select(hits | {"position_m": position_m.reshape(-1, 3)})
    assert tags.accept.all()
    assert list(tags.dropped) == [[7] if wrong_ns else []] * events
