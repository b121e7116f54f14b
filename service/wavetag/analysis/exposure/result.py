"""What `exposure` returns."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.analysis.exposure import flux
from wavetag.analysis.exposure.conditions import Survey
from wavetag.analysis.exposure.probing import KEPT
from wavetag.analysis.exposure.throwing import ANTENNAS_DOWN, BLIND, LOW_SCORE, UNTRIGGERED, Terms
from wavetag.extras import require_extra
from wavetag.frames.tabular import Tabular
from wavetag.ranking.false_rate import ScoreCounts
from wavetag.wire.format import Message


def shown(number: float) -> str:
    """With about three digits."""
    if math.isnan(number):
        return "-"
    return f"{number:,.0f}" if 100 <= abs(number) < 1e5 else f"{number:.3g}"


class Exposure(Tabular):
    """A season's exposure and flux, with a row for each bin of the primary's energy.

    Attributes:
        live_s: The live time, in seconds.
        antennas_down: For each spell in which an antenna was down, `antenna`, `start_ns` and
        `stop_ns`. fates: For each fate, how many showers were `thrown` and met it, and how many
        real `showers`
            the published spectrum gives it. Those that do not trigger are without number.
        totals: The `candidates`, the `false` events among them, the showers that the published
            spectrum gives as `predicted`, and that number's errors.
    """

    _headline = "energy_low_eev", "energy_high_eev", "exposure_km2_sr_yr", "counts", "flux"

    def __init__(self, survey: Survey, terms: Terms, throws: NDArray[Any]) -> None:
        self.survey, self.terms, self.throws = survey, terms, throws
        self.live_s = survey.conditions.live_s
        self.antennas_down = [
            {key: getattr(spell, key) for key in ("antenna", "start_ns", "stop_ns")}
            for spell in survey.down
        ]

        # The false events are fitted among all the candidates of these zenith angles.
        found, counts = survey.candidates, ScoreCounts()
        has_axis = np.isfinite(found["axis_zenith_deg"])
        zenith_deg = np.where(has_axis, found["axis_zenith_deg"], found["zenith_deg"])
        chosen = (zenith_deg >= terms.zenith_deg[0]) & (zenith_deg < terms.zenith_deg[1])
        counts.add(found["score"][chosen])
        chosen &= ~(found["score"] < terms.min_score)
        self.candidates = {key: column[chosen] for key, column in found.items()}
        self.candidates["false"] = is_false = counts.false_shares(found["score"][chosen])
        self._columns = flux.exposure_columns(throws)
        self._columns |= flux.flux_columns(throws, found["energy_eev"][chosen], is_false)

        showers, self.fates = flux.showers_of(throws), dict[str, Message]()
        for name in (UNTRIGGERED, ANTENNAS_DOWN, BLIND, *terms.config.cuts.names, LOW_SCORE, KEPT):
            if (own := throws["fate"] == name).any() or name == KEPT:
                real = math.nan if name == UNTRIGGERED else float(showers[own].sum())
                self.fates[name] = {"thrown": int(own.sum()), "showers": real}
        kept, (lower, usual, higher) = showers[throws["fate"] == KEPT], showers @ throws["triggers"]
        self.totals = {
            "candidates": len(is_false),
            "false": float(is_false.sum()),
            "predicted": float(kept.sum()),
            "predicted_error": float(np.linalg.norm(kept)),
            "predicted_lower_threshold": float(kept.sum() * lower / (usual or math.inf)),
            "predicted_higher_threshold": float(kept.sum() * higher / (usual or math.inf)),
        }

    def keys(self) -> list[str]:
        return list(self._columns)

    def column(self, name: str) -> NDArray[Any]:
        return self._columns[name]

    def __len__(self) -> int:
        return len(self._columns["counts"])

    @property
    def bins(self) -> list[Message]:
        rows = zip(*(column.tolist() for column in self._columns.values()), strict=True)
        return [dict(zip(self._columns, row, strict=True)) for row in rows]

    def as_dict(self) -> Message:
        """What `--format json` prints."""
        conditions, terms = self.survey.conditions, self.terms
        return {
            "live_s": self.live_s,
            "zenith_deg": list(terms.zenith_deg),
            "threshold_uv_m": terms.config.array.threshold_uv_m,
            "min_score": terms.min_score,
            "random_hz": conditions.random_hz,
            "timing_scale": conditions.timing_scale,
            "spectrum": flux.SPECTRUM,
            **self.totals,
            "fates": self.fates,
            "antennas_down": self.antennas_down,
            "bins": self.bins,
        }

    def sentences(self) -> list[str]:
        totals, (low, high), conditions = self.totals, self.terms.zenith_deg, self.survey.conditions
        limit = f", with a score of {self.terms.min_score:g} or more" * (
            self.terms.min_score > -math.inf
        )
        predicted, error, lower, higher = (
            shown(number) for key, number in totals.items() if key.startswith("predicted")
        )
        return [
            f"The live time is {self.live_s:,.1f} s, by {self.survey.evidence}. Of the antennas, "
            f"{len({each['antenna'] for each in self.antennas_down})} were down at some time. Each "
            f"had random hits at {conditions.random_hz:,.0f} Hz.",
            f"From {low:g}° to {high:g}°{limit}, there are {totals['candidates']:,} candidates, of "
            f"which about {totals['false']:,.1f} are false.",
            f"The spectrum of the {flux.SPECTRUM} predicts {predicted} ± {error} showers. A "
            f"threshold that is 20% lower or higher makes that {lower} or {higher}.",
        ]

    def plot(self) -> Any:
        """A Matplotlib figure of the exposure and the flux."""
        require_extra("plot", "matplotlib")
        from wavetag.analysis.exposure.plots import flux_figure

        return flux_figure(self)
