"""The pictures of an exposure. Each takes its columns, by bin of energy."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from wavetag.analysis.exposure.flux import bins_of, published_flux
from wavetag.analysis.exposure.probing import KEPT
from wavetag.analysis.exposure.throwing import ENERGY_EDGES_EEV, UNTRIGGERED
from wavetag.analysis.plots.figures import BLUE, GREY, ORANGE, label, new_figure
from wavetag.frames.tabular import Tabular

_MIDDLES_EEV = np.sqrt(ENERGY_EDGES_EEV[:-1] * ENERGY_EDGES_EEV[1:])
_ENERGY = "the primary's energy (EeV)"
_LIMITS_SHOWN = 2  # empty bins beyond the last that has a count


def flux_figure(bins: Tabular) -> Figure:
    left, right = (figure := new_figure(10, 4.2)).subplots(1, 2)
    exposure, seen = bins["exposure_km2_sr_yr"], bins["exposure_km2_sr_yr"] > 0
    band = (bins[f"exposure_{side}_threshold"][seen] for side in ("higher", "lower"))
    left.fill_between(_MIDDLES_EEV[seen], *band, color=BLUE, alpha=0.2, label="threshold ± 20%")
    errors = bins["exposure_error"][seen]
    left.errorbar(_MIDDLES_EEV[seen], exposure[seen], errors, fmt="o", color=BLUE, label="exposure")
    left.set(xscale="log", yscale="log" if seen.any() else "linear")
    left.legend(frameon=False, loc="lower right")
    label(left, _ENERGY, "km² sr yr", "Exposure")

    flux, low, high = (bins[key] * _MIDDLES_EEV**3 for key in ("flux", "flux_low", "flux_high"))
    last = np.flatnonzero(bins["counts"]).max(initial=int(np.isfinite(flux).argmax()))
    is_limit = (low == 0) & (np.arange(len(flux)) <= last + _LIMITS_SHOWN)
    fine_eev, is_measured = np.geomspace(ENERGY_EDGES_EEV[0], ENERGY_EDGES_EEV[-1], 200), low > 0
    right.plot(fine_eev, published_flux(fine_eev) * fine_eev**3, color=GREY, label="Pierre Auger")
    errors = np.array([flux - low, high - flux])[:, is_measured]
    right.errorbar(
        _MIDDLES_EEV[is_measured],
        flux[is_measured],
        errors,
        fmt="o",
        color=ORANGE,
        label="this season",
    )
    right.plot(
        _MIDDLES_EEV[is_limit], high[is_limit], "v", color=ORANGE, mfc="none", label="upper limit"
    )
    right.set(xscale="log", yscale="log")
    right.legend(frameon=False)
    label(right, _ENERGY, "E³ × flux (EeV² / km² sr yr)", "Flux, with 68% intervals")
    return figure


def fates_figure(throws: NDArray[Any], names: list[str]) -> Figure:
    """Of the showers that would trigger the whole array."""
    axes, lit = (figure := new_figure(10, 3.6)).subplots(), throws[throws["fate"] != UNTRIGGERED]
    bins, count, below = bins_of(lit["energy_eev"]), len(_MIDDLES_EEV), 0 * _MIDDLES_EEV
    total = np.bincount(bins, lit["weight"], count)[:count] + 1e-300
    for number, name in enumerate([KEPT, *(n for n in names if n not in (KEPT, UNTRIGGERED))]):
        share = (
            100 * np.bincount(bins, lit["weight"] * (lit["fate"] == name), count)[:count] / total
        )
        widths, colour = np.diff(ENERGY_EDGES_EEV), f"C{number}" if number else "0.85"
        axes.bar(
            ENERGY_EDGES_EEV[:-1], share, widths, below, align="edge", color=colour, label=name
        )
        below = below + share
    axes.set(xscale="log", ylim=(0, 100))
    figure.legend(loc="outside right upper", frameon=False)
    label(axes, _ENERGY, "share (%)", "Where the showers went that would trigger the whole array")
    return figure
