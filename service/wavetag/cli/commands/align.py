"""`wavetag align`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from rich.console import Console
from typer import Option

from wavetag.cli import options as opt
from wavetag.cli.output import new_table
from wavetag.cli.progress import progress_shown
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import InputError
from wavetag.extras import require_extra
from wavetag.tags.cells import printable

if TYPE_CHECKING:
    from wavetag.analysis.calibration.alignment import Alignment

_SHOWN_CLOCKS, _NOTABLE_TURN_DEG = 20, 0.1


def _show_clocks(result: "Alignment") -> None:
    layout, histories = result.layout, result.histories
    table = new_table(
        "Clocks, in ns", "antenna", "hits", "offset", "error", "change", "timing error"
    )
    middle_ns = sum(result.span_ns or (0, 0)) // 2
    own = layout.rows()[layout.rows_at(layout.ids, np.full(len(layout), middle_ns))]
    changes_ns = {
        row: each.offset_ns[each.at(np.array(middle_ns))] for row, each in histories.items()
    }
    for row in sorted(changes_ns, key=lambda row: -abs(changes_ns[row]))[:_SHOWN_CLOCKS]:
        figures = (
            own["offset_ns"][row],
            own["offset_error_ns"][row],
            changes_ns[row],
            own["sigma_ns"][row],
        )
        name = printable(layout.name_of(layout.ids[row]))
        table.add_row(name, f"{result.hits[row]:,}", *(f"{figure:.1f}" for figure in figures))
    Console(markup=False).print(table)
    print(
        f"Measured {len(histories)} of {len(layout)} clocks on {result.events:,} events; the "
        f"largest changes{', halfway through,' * (layout.periods is not None)} are above."
    )


def _show(result: "Alignment", has_beacon: bool) -> None:
    from wavetag.analysis.calibration.alignment import USUAL_ZENITH_DEG
    from wavetag.site.layout import EVER_NS
    from wavetag.tags.wording import shown_time

    _show_clocks(result)
    layout = result.layout
    names = [printable(layout.name_of(antenna)) for antenna in layout.ids.tolist()]
    left_out = result.all_hits - result.hits.sum()
    print(f"Left out {left_out:,} of {result.all_hits:,} hits, which did not fit.")
    for move in result.moves:
        dates = zip((" from", " until"), move[2:], strict=True)
        when = "".join(
            f"{word} {shown_time(t, layout.clock)}" for word, t in dates if t not in EVER_NS
        )
        if move._replace(row=move.to, to=move.row) not in result.moves:
            print(f"Board {names[move.row]} has moved to the place of {names[move.to]}{when}.")
        elif move.row < move.to:
            print(f"Boards {names[move.row]} and {names[move.to]} have changed places{when}.")
    for row, words in sorted(result.faults.items()):
        done = "its offset corrects that" if row in result.histories else "it is left as it was"
        print(f"The clock of antenna {names[row]} {', and '.join(words)}; {done}.")
    if unknown := [
        n for row, n in enumerate(names) if row not in {*result.histories, *result.faults}
    ]:
        print(f"Unmeasurable, and left as they were: {', '.join(unknown)}")
    if flights := result.flights:
        matched = f"{flights.flights:,} of {flights.passed:,} flights"
        print(f"Matched {flights.events:,} events to {matched}.")
        if abs(flights.turn_deg) > _NOTABLE_TURN_DEG:
            print(f"They suggest adding {-flights.turn_deg:.2f}° to site.x_azimuth_deg.")
    slope = (
        ""
        if has_beacon or flights
        else ", nor a slope across the array without --beacon or --flights"
    )
    print(f"No event can reveal an offset that all clocks share{slope}. The errors include that.")
    before_ns, after_ns = np.sqrt(np.mean(np.hstack(result.residuals_ns) ** 2, axis=1))
    residuals = f"{before_ns:.1f} ns before, {after_ns:.1f} ns after"
    print(f"Residual on events left out of the fit: {residuals}")
    if result.turns_deg:
        before_deg, after_deg = np.mean(result.turns_deg, axis=0)
        print(
            f"For a shower from {USUAL_ZENITH_DEG:g}° on seven antennas, these changes move the "
            f"direction by {before_deg:.2f}°. The clocks still leave an error of {after_deg:.2f}°."
        )


@reads_files
def align(
    table: opt.TablePaths,
    out: Annotated[Path, Option(metavar="FILE", help="The layout to write.")],
    layout: opt.LayoutPath = None,
    beacon: Annotated[
        str | None,
        Option(
            metavar="N,W,UP", help="All the events are of a transmitter at this place, in metres."
        ),
    ] = None,
    flights: Annotated[
        Path | None, Option(metavar="FILE", help="Aircraft's reports, as OpenSky exports them.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw each clock, and the residuals.")
    ] = None,
    config: opt.ConfigPath = None,
    reading: ReadingOptions = USUAL_READING,
    seed: opt.Seed = 1,
) -> None:
    """Follow each antenna's clock, and find moved boards.

    It takes events or a season, and writes a layout with offsets, timing errors and dates.
    """
    require_extra("align", "scipy", *["matplotlib"] * bool(plot))
    from wavetag.analysis.calibration import alignment
    from wavetag.files.config import load_config
    from wavetag.files.saving import replacing
    from wavetag.readers.opening import open_source, season_in
    from wavetag.tables.flights import read_reports
    from wavetag.tables.layouts import write_layout

    if beacon and flights:
        raise InputError("with --beacon all the events are the beacon's, so give no --flights")
    opt.prepare_target(out, *table, config, flights)
    if plot:
        from wavetag.analysis.plots.clock_plot import clock_figure
        from wavetag.analysis.plots.figures import check_format

        check_format(plot)
        opt.prepare_target(plot, *table, config, flights, layout)
    settings = load_config(config, layout=layout, frame=reading.frame)
    beacon_m = opt.place("--beacon", beacon)
    reports = read_reports(flights, opt.note) if flights else None
    with contextlib.ExitStack() as stack:
        if season := season_in(table):
            require_extra("a season", "pyarrow")
            from wavetag.season.revisiting import setup_of, whole_source

            own_settings, antennas = setup_of(season)
            antennas = reading.under(settings).read_layout(opt.note) or antennas
            settings = settings if config else own_settings
            source = whole_source(season, antennas, settings.site.clock)
        else:
            source = stack.enter_context(open_source(table, reading.under(settings), opt.note))
        if layout and source.layout is None:  # it runs row by row with the table, and must stay
            opt.prepare_target(out, layout)
        show = stack.enter_context(progress_shown())
        result = alignment.align(
            source,
            settings,
            beacon_m,
            reports,
            seed,
            opt.note,
            lambda share: show("Fitting clocks", round(100 * share), 100),
        )
    write_layout(out, result.layout, opt.note)
    _show(result, beacon_m is not None)
    opt.note(f"wrote {out}")
    if plot:
        with replacing(plot, opt.note) as target:
            clock_figure(result).savefig(target)
        opt.note(f"wrote {plot}")
