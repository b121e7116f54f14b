"""`wavetag align`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import Console
from typer import Option

from wavetag.cli import options as opt
from wavetag.cli.output import new_table
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.extras import require_extra
from wavetag.tags.cells import printable

if TYPE_CHECKING:
    from wavetag.analysis.calibration.alignment import Alignment

_SHOWN_CLOCKS = 20


def _show(result: "Alignment", has_beacon: bool) -> None:
    layout, clocks = result.layout, result.clocks
    table = new_table(
        "Clocks, in ns", "antenna", "hits", "offset", "error", "change", "timing error"
    )
    names, measured = layout.columns()["id"], clocks.measured.nonzero()[0]
    for row in sorted(measured, key=lambda row: -abs(clocks.offset_ns[row]))[:_SHOWN_CLOCKS]:
        figures = (layout.offset_ns, clocks.error_ns, clocks.offset_ns, clocks.sigma_ns)
        table.add_row(
            printable(names[row]), f"{clocks.hits[row]:,}", *(f"{f[row]:.1f}" for f in figures)
        )
    Console(markup=False).print(table)
    print(
        f"Measured {len(measured)} of {len(layout)} clocks on {result.events:,} events; the "
        "largest changes are above."
    )
    print(
        f"Left out {result.hits - clocks.hits.sum():,} of {result.hits:,} hits, which did not fit."
    )
    for at, words in result.faults.items():
        done = "its offset corrects that" if clocks.measured[at] else "it is left as it was"
        print(f"The clock of antenna {printable(names[at])} {words}; {done}.")
    unmeasured = (row for row in (~clocks.measured).nonzero()[0] if row not in result.faults)
    if unknown := [printable(names[row]) for row in unmeasured]:
        print(f"Unmeasurable, and left as they were: {', '.join(unknown)}")
    slope = "" if has_beacon else ", nor a slope across the array without --beacon"
    print(f"No event can reveal an offset that all clocks share{slope}. The errors include that.")
    print(
        f"Residual on events left out of the fit: {result.before_ns:.1f} ns before, "
        f"{result.after_ns:.1f} ns after"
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
    config: opt.ConfigPath = None,
    reading: ReadingOptions = USUAL_READING,
    seed: opt.Seed = 1,
) -> None:
    """Find the offset of each antenna's clock.

    It uses showers, aircraft or a beacon, and writes a layout with offsets and timing errors.
    """
    require_extra("align", "scipy")
    from wavetag.analysis.calibration import alignment
    from wavetag.files.config import load_config
    from wavetag.readers.opening import open_source
    from wavetag.tables.layouts import write_layout

    opt.prepare_target(out, *table, config)
    settings = load_config(config, layout=layout, frame=reading.frame)
    beacon_m = opt.place("--beacon", beacon)
    with open_source(table, reading.under(settings), opt.note) as source:
        if layout and source.layout is None:  # it runs row by row with the table, and must stay
            opt.prepare_target(out, layout)
        result = alignment.align(source, settings, beacon_m, seed, opt.note)
    write_layout(out, result.layout, result.clocks.error_ns, opt.note)
    _show(result, beacon_m is not None)
    opt.note(f"wrote {out}")
