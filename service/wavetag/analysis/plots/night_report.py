"""The page for the morning after."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wavetag.analysis.plots.event_plot import event_figure
from wavetag.analysis.plots.figures import BLUE, GREY, ORANGE, label, new_figure
from wavetag.analysis.plots.pages import embedded, render
from wavetag.ranking.night import Night
from wavetag.ranking.ranker import Ranker
from wavetag.site.settings import Config
from wavetag.tags.container import Tags
from wavetag.tags.explaining import explain_row
from wavetag.tags.wording import CUT_HEADINGS, in_words, shown_time

_DRAWN, _EXPLAINED, _SOURCES = 10, 50, 20
_STRAY = 0.002  # of the events, at each end: an absurd time must not stretch the axis


def _timeline(night: Night, best: Tags) -> Figure | None:
    seconds = np.concatenate([points[:, 1] for points in night.points.values()])
    if not len(seconds):
        return None
    start_s, end_s = np.quantile(seconds, [_STRAY, 1 - _STRAY], method="nearest")
    span_s = end_s - start_s
    unit, unit_s = (
        ("hours", 3600) if span_s > 7200 else ("minutes", 60) if span_s > 120 else ("seconds", 1)
    )
    figure = new_figure(10, 8)
    rates, *sky = figure.subplots(3, 1, sharex=True)
    for accept, name, colour in ((False, "rejected", GREY), (True, "accepted", BLUE)):
        middles_s, rates_hz = night.rates_hz(accept)
        rates.plot(
            (middles_s - start_s) / unit_s, rates_hz, ".", color=colour, markersize=3, label=name
        )
        _, times_s, *angles_deg = night.points[accept].T
        for axes, angle_deg in zip(sky, angles_deg, strict=True):
            axes.plot((times_s - start_s) / unit_s, angle_deg, ".", color=colour, markersize=2)
    best_at = (best.records["first_hit_ns"] * 1e-9 - start_s) / unit_s
    for axes, key in zip(sky, ("zenith_deg", "azimuth_deg"), strict=True):
        axes.plot(best_at, best[key], "*", color=ORANGE, markersize=9, label="best candidates")
    margin = 0.02 * max(span_s, 1.0) / unit_s
    rates.set(yscale="log", xlim=(-margin, span_s / unit_s + margin))
    label(rates, "", f"events a second, in {night.bin_s} s")
    label(sky[0], "", "zenith (°)")
    label(sky[1], f"{unit} after {shown_time(1e9 * start_s)}", "azimuth (°)")
    handles = [*rates.get_legend_handles_labels()[0], *sky[0].get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, markerscale=1.5)
    return figure


def _candidate(best: Tags, row: int, config: Config) -> dict[str, Any]:
    is_drawn = best.has_hits and row < _DRAWN
    picture = embedded(event_figure(best[[row]], config, with_words=False)) if is_drawn else None
    return {"tag": best[row], "words": in_words(explain_row(best, row)), "picture": picture}


def write_night(
    path: Path,
    name: str,
    night: Night,
    ranker: Ranker,
    best: Tags,
    config: Config,
    warnings: list[str],
) -> None:
    best, live_s, left, flow = best[:_EXPLAINED], ranker.live_time.seconds, night.events, []
    for cut, failed in night.failed.items():
        left -= night.failed_first[cut]
        flow += [(cut, failed, night.failed_first[cut], left)] * (failed > 0)
    timeline = _timeline(night, best)
    page = render(
        "plots/night_report.html",
        name=name,
        night=night,
        accepted=ranker.accepted,
        live_s=live_s,
        gaps=ranker.live_time.gaps,
        warnings=warnings,
        timeline=timeline and embedded(timeline),
        flow=flow,
        periods=[(p, night.periods.changes(i, best.context)) for i, p in enumerate(night.periods)],
        sources=night.busiest(_SOURCES),
        source_names=best.context.source_names,
        antennas=night.antennas_to_look_at(best.layout, live_s),
        candidates=[_candidate(best, row, config) for row in range(len(best))],
        cut_headings=CUT_HEADINGS,
        shown_time=shown_time,
    )
    path.write_text(page, encoding="utf-8")
