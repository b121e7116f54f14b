"""The axis on showers of known direction: how well it does, and the settings that suit them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from wavetag.analysis.samples import (
    Sample,
    angular_error_deg,
    coverage,
    ellipse_losses,
    pulls,
    size_groups,
)
from wavetag.arrays.axis import Axis, axis_and_ring
from wavetag.simulation.showers import unit_vectors
from wavetag.site.altitude import zero_altitude_m
from wavetag.site.settings import AxisSettings, Config
from wavetag_kernels.aliases import Floats
from wavetag_kernels.pointing.energy import Ring
from wavetag_kernels.pointing.ring import KNOTS

_FOLDS, _ROUNDS, _MOST_HITS = 5, 2, 30
_MOST_SHOWERS = 1000  # for a fit of a dozen numbers
_SIZE_EDGES = (3, 9, 17, 41, np.inf)
_HOLD = 0.3  # a knot that no hit is near keeps its value
Columns = dict[str, Floats]


class Comparison(NamedTuple):
    """Each pair is the plane fit's, then the axis's."""

    name: str
    size: int
    median_deg: list[float]
    mean_deg: list[float]
    coverage: list[list[float]]


def fit_rings(sample: Sample, config: Config, settings: AxisSettings) -> list[tuple[Axis, Ring]]:
    errors_ns, fit = sample.errors_ns(config.fit), config.fit.arguments()
    del fit["sigma_ns"]
    origin_m = config.site.altitude_m if sample.altitude_m is None else sample.altitude_m
    axes = []
    for rows in map(sample.rows, range(len(sample))):
        up_m = float(np.nanmean(sample.position_m[rows, 2]))
        hits = sample.position_m[rows], sample.time_ns[rows], sample.amplitudes[rows]
        altitude_m = zero_altitude_m(origin_m, up_m)
        axes.append(axis_and_ring(*hits, errors_ns[rows], altitude_m, settings, fit))
    return axes


def fit_axes(sample: Sample, config: Config, settings: AxisSettings) -> list[Axis]:
    return [axis for axis, _ in fit_rings(sample, config, settings)]


def _columns(axes: list[Axis]) -> Columns:
    return {name: np.array([getattr(a, name) for a in axes]) for name in Axis._fields[:7]}


def with_amplitudes(sample: Sample) -> Sample:
    return sample.select(np.add.reduceat(sample.amplitudes > 0, sample.offsets[:-1]) > 0)


def compare(sample: Sample, config: Config, axes: list[Axis] | None = None) -> list[Comparison]:
    """For all the showers, and by size. All must have amplitudes."""
    both = sample.fit(config.fit), _columns(axes or fit_axes(sample, config, config.axis))
    truth_deg, sizes = sample.truth_deg, np.diff(sample.offsets)
    errors = [angular_error_deg(f["zenith_deg"], f["azimuth_deg"], truth_deg) for f in both]
    squared = [pulls(f, truth_deg)[0] for f in both]
    parts = [("all", sizes > 0), *size_groups(sizes, _SIZE_EDGES, "hits")]
    return [
        Comparison(
            name,
            int(part.sum()),
            [float(np.nanmedian(e[part])) for e in errors],
            [float(np.nanmean(e[part])) for e in errors],
            [coverage(s[part]) for s in squared],
        )
        for name, part in parts
        if part.any()
    ]


def _with_profile(sample: Sample, axes: list[Axis], settings: AxisSettings) -> AxisSettings:
    """Least squares on log(amplitude × distance), with a free scale for each shower.

    The angles are from the fitted axis: the true one would blur the ring by the timing's error.
    """
    old = np.array(settings.profile)
    normal, pull = _HOLD * np.eye(len(KNOTS)), np.zeros(len(KNOTS))
    for event, axis in enumerate(axes):
        level = sample.amplitudes[sample.rows(event)] * axis.distance_m
        if (good := np.isfinite(level) & (level > 0)).sum() > 3:
            x = axis.angle_deg[good] / axis.cherenkov_deg
            basis = np.column_stack([np.interp(x, KNOTS, knot) for knot in np.eye(len(KNOTS))])
            basis -= basis.mean(axis=0)
            weight = min(1.0, _MOST_HITS / good.sum()) / max(1.0, axis.misfit / 0.2) ** 2
            normal += weight * basis.T @ basis
            pull += weight * basis.T @ (np.log(level[good]) - basis @ old)
    new = old + np.linalg.solve(normal, pull)
    profile = np.maximum(new - new.max(), -20).round(3)
    return settings.model_copy(update={"profile": tuple(profile.tolist())})


def _with_lean(sample: Sample, config: Config, settings: AxisSettings) -> AxisSettings:
    """The zenith is linear in it."""
    none, one = (
        _columns(fit_axes(sample, config, settings.model_copy(update={"lean": lean})))
        for lean in (0.0, 1.0)
    )
    step, miss = one["zenith_deg"] - none["zenith_deg"], sample.truth_deg[:, 0] - none["zenith_deg"]
    weight = step / none["sigma_zenith_deg"] ** 2
    # Held to the old value within 0.3, for showers too steep to tell.
    lean = (np.nansum(weight * miss) + 10 * settings.lean) / (np.nansum(weight * step) + 10)
    return settings.model_copy(update={"lean": round(float(np.clip(lean, -5, 5)), 3)})


def _with_errors(sample: Sample, config: Config, settings: AxisSettings) -> AxisSettings:
    bare = settings.model_copy(update={"error_scale": 1.0, "floor_deg": 0.0})
    found = _columns(fit_axes(sample, config, bare))
    flat = np.hypot(*unit_vectors(found["zenith_deg"], found["azimuth_deg"])[:, :2].T)

    def loss(logs: Floats) -> float:
        scale, floor = np.exp(logs)
        along, across = scale * found["sigma_zenith_deg"], scale * found["sigma_azimuth_deg"] * flat
        wide = np.hypot(along, floor), np.hypot(across, floor)
        errors = {
            "sigma_zenith_deg": wide[0],
            "sigma_azimuth_deg": wide[1] / flat,
            "correlation": found["correlation"] * along * across / (wide[0] * wide[1]),
        }
        return float(np.nanmean(ellipse_losses(found | errors, sample.truth_deg)))

    scale, floor = np.exp(minimize(loss, np.log([1.2, 0.03]), method="Nelder-Mead").x)
    values = {"error_scale": np.clip(scale, 0.1, 100), "floor_deg": min(floor, 90.0)}
    return settings.model_copy(update={k: round(float(v), 4) for k, v in values.items()})


def _learn(sample: Sample, config: Config) -> AxisSettings:
    sample, settings = sample.select(np.arange(len(sample)) < _MOST_SHOWERS), config.axis
    for _ in range(_ROUNDS):
        settings = _with_profile(sample, fit_axes(sample, config, settings), settings)
    return _with_errors(sample, config, _with_lean(sample, config, settings))


def calibrate_axis(
    sample: Sample, config: Config, seed: int
) -> tuple[AxisSettings, list[Comparison]]:
    """The comparison judges each shower by settings that were fitted without it."""
    folds, axes = np.random.default_rng(seed).permutation(len(sample)) % _FOLDS, dict[int, Axis]()
    for held in (folds == fold for fold in range(_FOLDS)):
        found = fit_axes(sample.select(held), config, _learn(sample.select(~held), config))
        axes.update(zip(np.flatnonzero(held).tolist(), found, strict=True))
    return _learn(sample, config), compare(sample, config, [axes[i] for i in range(len(sample))])
