"""The page of `wavetag exposure --report`."""

from pathlib import Path

import numpy as np

from wavetag.analysis.exposure.plots import fates_figure, flux_figure
from wavetag.analysis.exposure.probing import KEPT
from wavetag.analysis.exposure.result import Exposure, shown
from wavetag.analysis.plots.candidate_plots import LIKELY, sky_figure
from wavetag.analysis.plots.pages import embedded, render
from wavetag.tags.wording import shown_time


def write_report(path: Path, name: str, exposure: Exposure, warnings: list[str]) -> None:
    throws, found, sky = exposure.throws, exposure.candidates, None
    kept = throws[(throws["fate"] == KEPT) & np.isfinite(throws["ra_deg"])]
    if len(kept):
        is_likely = found["false"] < LIKELY
        places = found["ra_deg"][is_likely], found["dec_deg"][is_likely]
        sky = embedded(sky_figure(*places, kept["ra_deg"], kept["dec_deg"], kept["weight"]))
    page = render(
        "exposure/report.html",
        name=name,
        exposure=exposure,
        warnings=warnings,
        flux=embedded(flux_figure(exposure)),
        fates=embedded(fates_figure(throws, list(exposure.fates))),
        sky=sky,
        real=shown,
        shown_time=lambda time_ns: shown_time(time_ns, exposure.terms.config.site.clock),
    )
    path.write_text(page, encoding="utf-8")
