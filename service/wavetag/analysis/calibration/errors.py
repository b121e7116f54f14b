"""`wavetag calibrate`: the timing error and the floors, and then the axis and the energy."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w
from scipy.optimize import minimize

from wavetag.analysis.calibration.axes import Comparison, calibrate_axis, with_amplitudes
from wavetag.analysis.calibration.energies import EnergyResult, calibrate_energy
from wavetag.analysis.samples import (
    Sample,
    coverage,
    ellipse_losses,
    pulls,
    size_groups,
    zenith_groups,
)
from wavetag.errors import WARNING, InputError, Notes
from wavetag.files.config import load_config, read_settings
from wavetag.files.saving import replacing
from wavetag.site.settings import AxisSettings, Config, FitSettings
from wavetag_kernels.aliases import Floats
from wavetag_kernels.plane.fit import Flag

# With 50, a coverage of 68% is known to ±7 points. With fewer, a result would say nothing.
MIN_SHOWERS = 50
_FOLDS = 10
_NAMES = ("sigma_ns", "floor_zenith_deg", "floor_across_deg")
_START, _BOUNDS = (10.0, 0.1, 0.1), ((0.01, 1e4), (0.0, 10.0), (0.0, 10.0))
_ANTENNA_EDGES = (3, 10, 20, 60, np.inf)


class Group(NamedTuple):
    name: str
    size: int
    before: list[float]  # coverage at each of LEVELS
    after: list[float]


class Calibration(NamedTuple):
    values: dict[str, float]
    settings: FitSettings
    groups: list[Group]
    axis: AxisSettings | None = None  # if the showers have amplitudes
    comparison: Sequence[Comparison] = ()
    energy: EnergyResult | None = None  # if their energies are known too


def _with(settings: FitSettings, values: Floats) -> FitSettings:
    return settings.model_copy(update=dict(zip(_NAMES, values.tolist(), strict=True)))


def _best_values(sample: Sample, settings: FitSettings) -> Floats:
    """By maximum likelihood."""

    def loss(values: Floats) -> float:
        return float(np.mean(ellipse_losses(sample.fit(_with(settings, values)), sample.truth_deg)))

    # In logarithms: a simplex that touches a bound sticks to it.
    low, high = np.transpose(_BOUNDS)
    options = {"xatol": 1e-3, "fatol": 1e-7, "initial_simplex": np.log(_START) + 0.7 * np.eye(4, 3)}
    found = minimize(
        lambda logs: loss(np.clip(np.exp(logs), low, high)),
        np.log(_START),
        method="Nelder-Mead",
        options=options,
    )
    values: Floats = np.clip(np.exp(found.x), low, high)
    return values


def calibrate(sample: Sample, config: Config, seed: int, note: Notes) -> Calibration:
    settings, fits = config.fit, sample.fit(config.fit)
    # Their errors are not ellipses, or their hits are not one front's.
    unfit = fits["flag_bits"].astype(int) & (Flag.near_horizon | Flag.mirror_ambiguous) != 0
    unfit |= fits["residual_ns"] > max(
        config.cuts.max_residual_ns, 5 * np.nanmedian(fits["residual_ns"])
    )
    unfit |= ~np.isfinite(fits["sigma_azimuth_deg"])
    if unfit.any():
        note(f"leaving out {unfit.sum()} showers near the horizon, ambiguous or badly fitted")
    sample = sample.select(~unfit)
    if len(sample) < MIN_SHOWERS:
        raise InputError(
            f"{len(sample)} usable showers are too few to calibrate: it takes {MIN_SHOWERS}"
        )
    if np.isfinite(sample.sigma_ns).any():
        note("antennas with a timing error of their own keep it; sigma_ns is for the others")

    before, after = pulls(sample.fit(settings), sample.truth_deg)[0], np.empty(len(sample))
    folds = np.random.default_rng(seed).permutation(len(sample)) % _FOLDS
    for fold in range(_FOLDS):
        held = sample.select(folds == fold)
        learnt = _with(settings, _best_values(sample.select(folds != fold), settings))
        after[folds == fold] = pulls(held.fit(learnt), held.truth_deg)[0]

    sizes = np.diff(sample.offsets)
    parts = [("all", sizes > 0)]
    parts += [(f"zenith {name}", part) for name, part in zenith_groups(sample.truth_deg[:, 0])]
    parts += size_groups(sizes, _ANTENNA_EDGES, "antennas")
    groups = [
        Group(n, int(p.sum()), coverage(before[p]), coverage(after[p])) for n, p in parts if p.any()
    ]
    best = np.round(_best_values(sample, settings), 4)
    if np.isfinite(sample.sigma_ns).all():
        best[0] = settings.sigma_ns  # nothing in the sample depends on it
    values, settings = dict(zip(_NAMES, best.tolist(), strict=True)), _with(settings, best)
    lit = with_amplitudes(sample)
    if len(lit) < MIN_SHOWERS or not config.axis.enabled:
        return Calibration(values, settings, groups)
    config = config.model_copy(update={"fit": settings})
    axis, comparison = calibrate_axis(lit, config, seed)
    energy = _energy(lit, config.model_copy(update={"axis": axis}), seed, note)
    return Calibration(values, settings, groups, axis, comparison, energy)


def _energy(sample: Sample, config: Config, seed: int, note: Notes) -> EnergyResult | None:
    if sample.energy_eev is None or np.sum(known := sample.energy_eev > 0) < MIN_SHOWERS:
        note(f"the energy is not calibrated: that takes the true energies of {MIN_SHOWERS} showers")
        return None
    if config.site.magnetic_field_ut is None:
        note("the energy would be better with site.magnetic_field_ut in the file given to --config")
    if not (result := calibrate_energy(sample.select(known), config, seed)):
        note(f"{WARNING}the energy is not calibrated: the amplitudes do not follow the energies")
    return result


def write_config(path: Path, result: Calibration, base: Path | None, note: Notes) -> None:
    """The settings of `base`, or else those already at `path`, with the calibrated [fit], [axis]
    and [energy]."""
    tree = read_settings(base.resolve()) if base else {}
    if not base and path.is_file():
        with contextlib.suppress(InputError):
            load_config(path)
            tree = read_settings(path.resolve())
    kept = {} if base else {k: v for k, v in tree.get("fit", {}).items() if k not in result.values}
    tree["fit"] = result.settings.model_dump(mode="json") | kept
    if not tree["fit"]["sigma_model"]:
        del tree["fit"]["sigma_model"]
    if result.axis:
        tree["axis"] = result.axis.model_dump(mode="json")
    if result.energy:
        tree["energy"] = result.energy.settings.model_dump(mode="json", exclude_none=True)
    overall = result.groups[0]
    heading = (
        f"# From `wavetag calibrate` on {overall.size} showers. Cross-validated, the 68% region\n"
        f"# held {overall.after[0]:.0%} of them, and the 95% region {overall.after[1]:.0%}.\n\n"
    )
    with replacing(path, note) as target:
        target.write_text(heading + tomli_w.dumps(tree), encoding="utf-8")
