"""The settings of the energy, fitted to showers whose energy is known."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from wavetag.analysis.calibration.axes import fit_rings
from wavetag.analysis.samples import Sample
from wavetag.simulation.showers import unit_vectors
from wavetag.site.energy import Energy
from wavetag.site.settings import Config
from wavetag_kernels.aliases import Floats
from wavetag_kernels.pointing.energy import EnergyModel, Ring, energy_eev
from wavetag_kernels.pointing.ring import USUAL_CHERENKOV_DEG

_FOLDS = 5
_SCATTER = 0.1  # of ln E. A shower that misses by more has less and less say
# For a sample too narrow to tell: the field's exponent, and the two terms of the air.
_PRIOR, _PRIOR_SPREAD = np.array([0.55, 0.0, 0.0]), np.array([0.3, 2.0, 3.0])
_EDGE = 0.02  # this share of the showers lies beyond each end of a calibrated range
_WORST_SHARE = 0.05  # of the rings: those that fit worst are left out
_ANY_FIELD_UT = (1e-3, 100.0)


class EnergyResult(NamedTuple):
    """The figures judge each shower by settings that were fitted without it."""

    settings: Energy
    measured: float  # the share of the showers that get an energy
    resolution: float  # half the central 68% of measured / true
    bias: float  # its median, less one
    covered: float  # the share whose truth is within one error


class _Showers(NamedTuple):
    rings: Floats  # a row of `Ring` for each
    field_ut: Floats  # across the axis
    true_eev: Floats

    def only(self, keep: np.ndarray) -> "_Showers":
        return _Showers(*(column[keep] for column in self))

    def measured(self, settings: Energy) -> Floats:
        """The energies and their errors, as two rows."""
        settings.fill(model := EnergyModel.array()[0])
        pairs = zip(self.rings.tolist(), self.field_ut.tolist(), strict=True)
        return np.array([energy_eev(Ring(*ring), field_ut, model) for ring, field_ut in pairs]).T


def _range(values: Floats) -> tuple[float, float]:
    low, high = (float(f"{x:.3g}") for x in np.quantile(values, [_EDGE, 1.0 - _EDGE]))
    return low, high


def _learn(showers: _Showers, unit: str | None) -> Energy:
    misfit = Ring(*showers.rings.T).misfit
    good = showers.only(misfit <= np.quantile(misfit, 1.0 - _WORST_SHARE))
    level, _, _, cherenkov_deg, _ = good.rings.T
    has_field, cherenkov_range_deg = np.isfinite(good.field_ut).all(), _range(cherenkov_deg)

    # ln E − A = offset − p ln(B sin α) + c₁ u + c₂ u²
    u = np.log(cherenkov_deg.clip(*cherenkov_range_deg) / USUAL_CHERENKOV_DEG)
    log_field = np.log(good.field_ut) if has_field else 0.0 * u
    design = np.column_stack([1.0 + 0.0 * u, -log_field, u, u * u])
    wanted = np.log(good.true_eev) - level

    def misses(terms: Floats) -> Floats:
        return np.concatenate(
            [(design @ terms - wanted) / _SCATTER, (terms[1:] - _PRIOR) / _PRIOR_SPREAD]
        )

    start = np.r_[np.median(wanted - design[:, 1:] @ _PRIOR), _PRIOR]
    bounds = [-200, 0, -np.inf, -np.inf], [200, 3, np.inf, np.inf]
    offset, exponent, *air = (
        least_squares(misses, start, bounds=bounds, loss="soft_l1").x.round(3).tolist()
    )
    found = Energy.model_validate(
        {
            "amplitude_unit": unit,
            "offset": offset,
            "field_exponent": exponent * has_field,
            "air_terms": air,
            "energy_range_eev": _range(good.true_eev),
            "cherenkov_range_deg": cherenkov_range_deg,
            "field_range_ut": _range(good.field_ut) if has_field else _ANY_FIELD_UT,
        }
    )
    energy, error = showers.measured(found)
    pulls = (np.abs(energy - showers.true_eev) / error)[np.isfinite(energy)]
    scale = np.quantile(pulls, 0.68).clip(0.1, 100) if len(pulls) else 100.0
    return found.model_copy(update={"error_scale": round(float(scale), 2)})


def calibrate_energy(sample: Sample, config: Config, seed: int) -> EnergyResult | None:
    """None if most of the showers would get no energy. `config` has the calibrated axis."""
    axes, rings = zip(*fit_rings(sample, config, config.axis), strict=True)
    toward = unit_vectors(*np.array([axis[:2] for axis in axes]).T)
    turn_deg = config.site.x_azimuth_deg if sample.altitude_m is None else 0.0
    field_ut = np.linalg.norm(np.cross(toward, config.site.field_ut(turn_deg)), axis=1)
    showers = _Showers(np.array(rings), field_ut, np.asarray(sample.energy_eev))
    showers = showers.only(np.isfinite(showers.rings.sum(axis=1)))
    if 2 * (count := len(showers.rings)) < len(sample):
        return None
    unit = sample.amplitude_unit or config.energy.amplitude_unit
    folds, found = np.random.default_rng(seed).permutation(count) % _FOLDS, np.zeros((2, count))
    for held in (folds == fold for fold in range(_FOLDS)):
        found[:, held] = showers.only(held).measured(_learn(showers.only(~held), unit))
    if 2 * (has_energy := np.isfinite(found[0])).sum() < len(sample):
        return None
    (energy, error), true_eev = found[:, has_energy], showers.true_eev[has_energy]
    low, middle, high = np.quantile(energy / true_eev, [0.16, 0.5, 0.84])
    covered = np.mean(np.abs(energy - true_eev) <= error)
    figures = len(energy) / len(sample), (high - low) / 2, middle - 1.0, covered
    return EnergyResult(_learn(showers, unit), *map(float, figures))
