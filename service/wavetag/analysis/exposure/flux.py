"""From the thrown showers and the candidates to the exposure and the flux, by energy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from wavetag.analysis.exposure.probing import KEPT
from wavetag.analysis.exposure.throwing import ENERGY_EDGES_EEV
from wavetag.simulation.showers import ELECTROMAGNETIC_SHARE
from wavetag_kernels.aliases import Floats, Integers

SPECTRUM = "Pierre Auger Observatory (arXiv:2109.13400)"
# Its flux per km² sr yr EeV at an energy in EeV; its indices; and where and how gently they change.
_FLUX, _AT_EEV = 1.309, 10**0.5
_INDICES = np.array([2.64, 3.298, 2.52, 3.08, 5.2])
_BREAKS_EEV, _WIDTHS = np.array([0.124, 4.9, 14.0, 47.0]), np.array([0.43, 0.05, 0.05, 0.05])
# The measured spectrum's index may differ from that one's by about the last of these numbers.
_TILTS, _TILT_SPREAD = np.linspace(-2.0, 2.0, 81), 0.5
_ONE_SIGMA = 0.1587  # is left out on each side of an interval
_LEAST_MEASURED = 10  # thrown showers whose tags fall in a bin, for a flux there
_BINS = len(ENERGY_EDGES_EEV) - 1
_LN_WIDTH = float(np.log(ENERGY_EDGES_EEV[1] / ENERGY_EDGES_EEV[0]))


def published_flux(energy_eev: Floats) -> Floats:
    """Per km² sr yr EeV."""

    # J ∝ E^−γ₀ ∏ [1 + (E / Eᵢ)^(1 / ωᵢ)]^((γᵢ₋₁ − γᵢ) ωᵢ)
    def log_shape(log_eev: Any) -> Any:
        bends = np.logaddexp(0.0, np.subtract.outer(log_eev, np.log(_BREAKS_EEV)) / _WIDTHS)
        return -_INDICES[0] * log_eev - bends @ (np.diff(_INDICES) * _WIDTHS)

    return np.asarray(_FLUX * np.exp(log_shape(np.log(energy_eev)) - log_shape(np.log(_AT_EEV))))


def showers_of(throws: NDArray[Any]) -> Floats:
    """How many real showers each throw stands for, by the published spectrum."""
    energy_eev = throws["energy_eev"]
    return np.asarray(throws["weight"] * published_flux(energy_eev) * energy_eev * _LN_WIDTH)


def bins_of(energy_eev: Floats) -> Integers:
    """One beyond the last for an energy that is in none."""
    bins = ENERGY_EDGES_EEV.searchsorted(energy_eev, "right") - 1
    return np.where(bins < 0, _BINS, bins)


def _sums(bins: Integers, weights: Any = None) -> Floats:
    return np.bincount(bins, weights, _BINS + 1)[:_BINS].astype(float)


def exposure_columns(throws: NDArray[Any]) -> dict[str, Floats]:
    """By the true energy. The threshold changes which showers trigger, and not the share of those
    that is kept."""
    bins, kept = bins_of(throws["energy_eev"]), throws["weight"] * (throws["fate"] == KEPT)
    lower, usual, higher = (_sums(bins, throws["weight"] * own) for own in throws["triggers"].T)
    exposure = _sums(bins, kept)
    overall = exposure.sum() / usual.sum() if usual.any() else 0.0
    share = np.divide(exposure, usual, np.full(_BINS, overall), where=usual > 0)
    return {
        "energy_low_eev": ENERGY_EDGES_EEV[:-1],
        "energy_high_eev": ENERGY_EDGES_EEV[1:],
        "exposure_km2_sr_yr": exposure,
        "exposure_error": np.sqrt(_sums(bins, kept**2)),
        "exposure_lower_threshold": share * lower,
        "exposure_higher_threshold": share * higher,
    }


def flux_columns(throws: NDArray[Any], measured_eev: Floats, is_false: Floats) -> dict[str, Floats]:
    """By the measured energy. `is_false` is each candidate's probability of being background.

    A steep spectrum moves counts between bins. So the published one is followed through the thrown
    showers' tags, after its index is fitted to the counts. Then, in each bin,

        flux = that spectrum × (counts − false events) / the counts that it predicts
    """
    kept, own = throws[throws["fate"] == KEPT], bins_of(measured_eev / ELECTROMAGNETIC_SHARE)
    bins, showers = bins_of(kept["measured_eev"] / ELECTROMAGNETIC_SHARE), showers_of(kept)
    counts, false = _sums(own), _sums(own, is_false)
    is_known = _sums(bins) >= _LEAST_MEASURED
    tilted = np.array([_sums(bins, showers * kept["energy_eev"] ** tilt) for tilt in _TILTS])
    log_shares = np.log(tilted[:, is_known] / tilted[:, is_known].sum(axis=1, keepdims=True))
    best = np.argmax(log_shares @ (counts - false)[is_known] - 0.5 * (_TILTS / _TILT_SPREAD) ** 2)
    middles_eev = np.sqrt(ENERGY_EDGES_EEV[:-1] * ENERGY_EDGES_EEV[1:])
    published, predicted = published_flux(middles_eev), np.where(is_known, tilted[best], np.nan)
    per_count = published * middles_eev ** _TILTS[best] / predicted

    # Garwood's interval for a Poisson count, less the false events
    fewest = np.nan_to_num(special.gammaincinv(counts, _ONE_SIGMA))
    most = special.gammaincinv(counts + 1, 1 - _ONE_SIGMA)
    of_throws = (
        np.sqrt(_sums(bins, (showers * kept["energy_eev"] ** _TILTS[best]) ** 2)) / predicted
    )
    return {
        "counts": counts.astype(int),
        "false_counts": false,
        "predicted_counts": _sums(bins, showers),
        "flux": per_count * (counts - false),
        "flux_low": per_count * np.maximum(fewest - false, 0.0),
        "flux_high": per_count * (most - false),
        "flux_throws_error": per_count * (counts - false) * of_throws,
        "published_flux": published,
    }
