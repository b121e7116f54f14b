"""The page for the morning after."""

from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wavetag.analysis.plots import candidate_plots
from wavetag.analysis.plots.event_plot import event_figure
from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label, new_figure
from wavetag.analysis.plots.pages import embedded, render
from wavetag.detector.account import Account
from wavetag.detector.wording import log_of, shown_span
from wavetag.errors import listed
from wavetag.events.findings import CLIPPED, DEAD, LINE, SPIKE, Finding
from wavetag.events.findings import in_words as finding_in_words
from wavetag.metrics.spells import BLIND, DOWN, NOISY, SUSPECT
from wavetag.ranking.night import Night
from wavetag.ranking.ranker import Ranker
from wavetag.site.settings import Config
from wavetag.tags.container import Tags
from wavetag.tags.explaining import explain_row
from wavetag.tags.wording import CUT_HEADINGS, in_words, shown_time

_DRAWN, _EXPLAINED, _SOURCES = 10, 50, 20
_MOST_ENTRIES, _MOST_SHADED, _NAMED_ROWS = 2000, 200, 40
_UNITS_S = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_TRACE_FAULTS = {DEAD: "black", CLIPPED: ORANGE, SPIKE: BLUE}
_STRAY = 0.002  # of the events, at each end: an absurd time must not stretch the axis


class _Axis(NamedTuple):
    """Of time, which the pictures share."""

    start_s: float
    span_s: float
    unit: str
    unit_s: int

    @classmethod
    def of(cls, night: Night) -> "_Axis | None":
        seconds = np.concatenate([points[:, 1] for points in night.points.values()])
        if not len(seconds):
            return None
        start_s, end_s = np.quantile(seconds, [_STRAY, 1 - _STRAY], method="nearest")
        span_s = max(end_s - start_s, 1.0)
        unit = next((name for name, size_s in _UNITS_S.items() if span_s > 2 * size_s), "seconds")
        return cls(start_s, span_s, unit, _UNITS_S[unit])

    def at(self, seconds: Any) -> Any:
        return (seconds - self.start_s) / self.unit_s

    def finish(self, axes: Axes, what: str, clock: str) -> None:
        axes.set_xlim(np.array([-0.02, 1.02]) * self.span_s / self.unit_s)
        label(axes, f"{self.unit} after {shown_time(1e9 * self.start_s, clock)}", what)


def _timeline(night: Night, account: Account, best: Tags, axis: _Axis) -> Figure:
    figure = new_figure(10, 9.5)
    rates, veto, *sky = figure.subplots(4, 1, sharex=True, height_ratios=[3, 2, 3, 3])
    middles_s, sums = night.bins()
    middles = axis.at(middles_s)
    for accept, name, colour in ((False, "rejected", GREY), (True, "accepted", BLUE)):
        rates.plot(middles, sums[name] / night.bin_s, ".", color=colour, markersize=3, label=name)
        _, times_s, *angles_deg = night.points[accept].T
        for axes, angle_deg in zip(sky, angles_deg, strict=True):
            axes.plot(axis.at(times_s), angle_deg, ".", color=colour, markersize=2)
    with np.errstate(invalid="ignore"):
        shares = [("of the events", sums["vetoed"] / (sums["accepted"] + sums["rejected"]), GREY)]
        if sums["heartbeats"].any():
            shares.append(("of the sky", sums["sky_vetoed"] / sums["heartbeats"], GREEN))
    for name, share, colour in shares:
        veto.plot(middles, 100 * share, ".", color=colour, markersize=3, label=name)
    veto.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2, frameon=False, markerscale=3)
    best_at = axis.at(best.records["first_hit_ns"] * 1e-9)
    for axes, key in zip(sky, ("zenith_deg", "azimuth_deg"), strict=True):
        axes.plot(best_at, best[key], "*", color=ORANGE, markersize=9, label="best candidates")
    blind = [spell for spell in account.spells() if spell.state == BLIND]
    for name, spells, colour in (
        ("outage", account.live_time.outages(), GREY),
        (BLIND, blind, ORANGE),
    ):
        for i, spell in enumerate(spells[:_MOST_SHADED]):
            ends = axis.at(1e-9 * np.array([spell.start_ns, spell.stop_ns]))
            rates.axvspan(*ends, color=colour, alpha=0.25, label=None if i else name)
    rates.set_yscale("log")
    veto.set_ylim(-4, 104)
    label(rates, "", f"events a second, in {night.bin_s} s")
    label(veto, "", "vetoed (%)")
    label(sky[0], "", "zenith (°)")
    axis.finish(sky[1], "azimuth (°)", account.clock)
    handles = [*rates.get_legend_handles_labels()[0], *sky[0].get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=5, markerscale=1.5)
    return figure


def _antenna_chart(account: Account, axis: _Axis) -> Figure | None:
    """A row for each antenna that had a fault."""
    spells = [spell for spell in account.spells() if spell.antenna is not None]
    names = {
        s.antenna: account.name_of(s.antenna) for s in sorted(spells, key=lambda s: s.antenna or 0)
    }
    if not names:
        return None
    figure, rows = new_figure(10, 1.4 + 0.22 * min(len(names), _NAMED_ROWS)), list(names)
    axes = figure.subplots()
    for state, colour in ((NOISY, BLUE), (SUSPECT, ORANGE), (DOWN, "black")):
        if own := [spell for spell in spells if spell.state == state]:
            starts, stops = axis.at(1e-9 * np.array([(s.start_ns, s.stop_ns) for s in own])).T
            places = [rows.index(spell.antenna) for spell in own]
            axes.barh(places, stops - starts, 0.7, starts, color=colour, label=state)
    step = 1 + (len(rows) - 1) // _NAMED_ROWS
    axes.set_yticks(range(0, len(rows), step), list(names.values())[::step], parse_math=False)
    axes.invert_yaxis()
    axis.finish(axes, "antenna", account.clock)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _traces_chart(findings: list[Finding], axis: _Axis, clock: str) -> Figure:
    figure = new_figure(10, 5.5)
    lines, faults = figure.subplots(2, 1, sharex=True)
    units = sorted({each.antenna for each in findings if each.kind in _TRACE_FAULTS})
    for place, (kind, colour) in enumerate({LINE: GREY, **_TRACE_FAULTS}.items()):
        if own := [each for each in findings if each.kind == kind]:
            axes, shift = lines if kind == LINE else faults, 0.2 * (place - 2)
            heights = [
                each.value if kind == LINE else units.index(each.antenna) + shift for each in own
            ]
            starts, stops = axis.at(
                1e-9 * np.array([(each.start_ns, each.stop_ns) for each in own])
            ).T
            axes.hlines(heights, starts, stops, colour, linewidth=3)
            axes.plot(starts, heights, "s", color=colour, markersize=3, label=kind)
    step = 1 + len(units) // 16
    faults.set_yticks(range(0, len(units), step), list(map(str, units[::step])))
    label(lines, "", "carrier (MHz)")
    axis.finish(faults, "unit", clock)
    figure.legend(loc="outside upper center", ncols=4, markerscale=2)
    return figure


def _by_unit(findings: list[Finding]) -> dict[int, str]:
    words = dict[int, dict[str, None]]()
    for each in sorted(findings, key=lambda each: each[1:4]):
        words.setdefault(each.antenna, {})[finding_in_words(each.kind, each.value)] = None
    return {antenna: listed(own) for antenna, own in words.items()}


def _sky(ranker: Ranker) -> Figure | None:
    best = ranker.sketch[np.isfinite(ranker.sketch["ra_deg"] + ranker.sketch["score"])]
    best = best[ranker.counts.false_shares(best["score"]) < candidate_plots.LIKELY]
    if not len(best) or not ranker.live_time.seconds:
        return None
    seen = candidate_plots.shuffled_in_time(best, ranker.live_time.stretches_ns())
    return candidate_plots.sky_figure(best["ra_deg"], best["dec_deg"], *seen)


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
    account, axis, sources = ranker.account, _Axis.of(night), night.sources.busiest()
    blind = [spell for spell in account.spells() if spell.state == BLIND]
    are_real = [  # jitter makes up sources
        log.is_located
        and not any(s.start_ns <= log.first_ns <= log.last_ns <= s.stop_ns for s in blind)
        for log in sources
    ]
    chart, sky = axis and _antenna_chart(account, axis), _sky(ranker)
    histograms = (
        candidate_plots.histograms_figure(ranker.counts, ranker.sketch) if len(best) else None
    )
    page = render(
        "plots/night_report.html",
        name=name,
        night=night,
        accepted=ranker.accepted,
        live_s=live_s,
        account=account,
        log=log_of(account),
        most_entries=_MOST_ENTRIES,
        warnings=warnings,
        timeline=axis and embedded(_timeline(night, account, best, axis)),
        flow=flow,
        periods=[(p, night.periods.changes(i, best.context)) for i, p in enumerate(night.periods)],
        sources=list(compress(sources, are_real))[:_SOURCES],
        unlocated=[log for log, is_real in zip(sources, are_real, strict=True) if not is_real],
        source_names=best.context.source_names,
        antenna_chart=chart and embedded(chart),
        traces_chart=axis
        and night.findings
        and embedded(_traces_chart(night.findings, axis, account.clock)),
        findings=_by_unit(night.findings),
        histograms=histograms and embedded(histograms),
        sky=sky and embedded(sky),
        uptimes=account.uptimes(),
        candidates=[_candidate(best, row, config) for row in range(len(best))],
        cut_headings=CUT_HEADINGS,
        shown_time=lambda time_ns: shown_time(time_ns, account.clock),
        span=shown_span,
    )
    path.write_text(page, encoding="utf-8")
