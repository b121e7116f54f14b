"""Commands that work on files."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.progress import Progress
from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.output import Format, cut_flow_table, new_table, show_alignment, tags_printer
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import InputError
from wavetag.extras import require_extra
from wavetag.files.saving import replacing

_SKY_S_PER_SHOWER, _LONGEST_SKY_S = 0.3, 3600.0  # of simulated background
_TRUTH_HELP = (
    "Each event's id, true zenith and true azimuth, in degrees. ROOT files have their own."
)


@reads_files
def reconstruct(
    table: opt.TablePaths,
    layout: opt.LayoutPath = None,
    config: opt.ConfigPath = None,
    format: Annotated[Format, Option(help="How to print the tags.")] = Format.table,
    reading: ReadingOptions = USUAL_READING,
    event: Annotated[int | None, Option(help="Print and plot only the event with this id.")] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the sky and the cut flow, or a single event."),
    ] = None,
) -> None:
    """Tag the events in a file.

    The tags are those that the service would give. They go to standard output, and the notes and
    the cut flow go to standard error.
    """
    import numpy as np

    from wavetag.files.config import load_config
    from wavetag.offline.run import OfflineRun
    from wavetag.offline.sources import open_source
    from wavetag.offline.tags import Tags

    settings, console = (
        load_config(config, layout=layout, frame=reading.frame),
        Console(stderr=True),
    )
    if plot:
        require_extra("--plot", "matplotlib")
        from wavetag.analysis.run_plots import RunPlot

        opt.prepare_target(plot, *table, layout, config)
        picture = RunPlot(plot, settings, opt.note)
    show, shown = tags_printer(format), 0
    # Rows that scroll past on the same terminal are progress enough, and would tear the bar.
    quiet = not sys.stderr.isatty() or (sys.stdout.isatty() and event is None)
    bar = Progress(console=console, transient=True, disable=quiet, redirect_stdout=False)
    with open_source(table, reading.under(settings), opt.note) as source:
        run = OfflineRun(source, settings, opt.note, hits=bool(plot))
        with bar, ThreadPoolExecutor(1) as writer:  # it prints while the next rows are read
            written = writer.submit(sys.stdout.flush)
            task = bar.add_task("Reconstructing", total=1.0)
            for tagged in run:
                tags = Tags(tagged, run.context)
                tags = tags if event is None else tags[np.ma.filled(tags.event == event, False)]
                written.result()
                written = writer.submit(show, tags)
                shown += len(tags)
                if plot:
                    picture.add(tags)
                bar.update(task, completed=source.progress())
            written.result()
    if event is not None and not shown:
        raise InputError(f"{table[0]} has no event {event}")
    console.print(cut_flow_table(*run.trigger.cut_flow()))
    if plot:
        picture.save(*run.trigger.cut_flow())
        opt.note(f"wrote {plot}")


@reads_files
def calibrate(
    table: opt.TablePath,
    out: Annotated[Path, Option(metavar="FILE", help="The configuration to write.")],
    truth: Annotated[Path | None, Option(metavar="FILE", help=_TRUTH_HELP)] = None,
    layout: opt.LayoutPath = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Start from these settings.")
    ] = None,
    reading: ReadingOptions = USUAL_READING,
    seed: opt.Seed = 1,
) -> None:
    """Fit the errors and the energy to simulated showers.

    It writes the result as settings.
    """
    require_extra("calibrate", "scipy")
    from wavetag.analysis import calibration
    from wavetag.analysis.samples import read_sample
    from wavetag.files.config import load_config

    opt.prepare_target(out, table, truth, layout)
    settings = load_config(config, layout=layout, frame=reading.frame)
    sample = read_sample(table, truth, settings, reading.under(settings), opt.note)
    result = calibration.calibrate(sample, settings, seed, opt.note)
    calibration.write_config(out, result, config, opt.note)
    headings = ("showers", "number", "68% before", "68% after", "95% before", "95% after")
    report = new_table("Coverage, each shower judged by a fit that left it out", *headings)
    for part in result.groups:
        shares = (f"{side[level]:.0%}" for level in (0, 1) for side in (part.before, part.after))
        report.add_row(part.name, str(part.size), *shares)
    Console().print(report)
    if result.comparison:
        headings = ("showers", "number", "median°", "mean°", "68%", "95%")
        report = new_table("The plane fit, then the axis, in each pair of numbers", *headings)
        for row in result.comparison:
            errors = (" ".join(f"{x:.3f}" for x in pair) for pair in (row.median_deg, row.mean_deg))
            shares = (" ".join(f"{side[i]:4.0%}" for side in row.coverage) for i in (0, 1))
            report.add_row(row.name, str(row.size), *errors, *shares)
        Console().print(report)
    if energy := result.energy:
        print(
            f"Energy, judged likewise: resolution {energy.resolution:.1%}, "
            f"bias {energy.bias:+.1%}. {energy.measured:.0%} of the showers get one, and the "
            f"error covers {energy.covered:.0%} of those."
        )
    for name, value in result.values.items():
        print(f"{name} = {value:g}")
    opt.note(f"wrote {out}")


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
    from wavetag.analysis import alignment
    from wavetag.files.config import load_config
    from wavetag.files.layouts import write_layout
    from wavetag.offline.sources import open_source

    opt.prepare_target(out, *table, config)
    settings, beacon_m = (
        load_config(config, layout=layout, frame=reading.frame),
        opt.place("--beacon", beacon),
    )
    with open_source(table, reading.under(settings), opt.note) as source:
        if layout and source.layout is None:  # it runs row by row with the table, and must stay
            opt.prepare_target(out, layout)
        result = alignment.align(source, settings, beacon_m, seed, opt.note)
    write_layout(out, result.layout, result.clocks.error_ns, opt.note)
    show_alignment(result, beacon_m is not None)
    opt.note(f"wrote {out}")


@reads_files
def validate(
    table: Annotated[
        Path | None,
        Argument(metavar="[TABLE]", help="Your showers. The default is to simulate some."),
    ] = None,
    truth: Annotated[Path | None, Option(metavar="FILE", help=_TRUTH_HELP)] = None,
    out: Annotated[Path, Option(metavar="FILE", help="Write the report to this file.")] = Path(
        "validation.html"
    ),
    layout: opt.LayoutPath = None,
    config: opt.ConfigPath = None,
    reading: ReadingOptions = USUAL_READING,
    background: Annotated[
        Path | None,
        Option(metavar="FILE", help="A recording or a table to inject the showers into."),
    ] = None,
    background_layout: Annotated[
        Path | None, Option(metavar="FILE", help="Its layout, if that is not --layout.")
    ] = None,
    events: Annotated[int, Option(min=40, max=10**6, help="How many showers to simulate.")] = 2000,
    random_hz: opt.RandomHz = 0.0,
    second_pulses: opt.SecondPulses = 0.0,
    seed: opt.Seed = 1,
) -> None:
    """Measure which showers the selection keeps.

    It writes one HTML page, which also repeats the studies of the paper.
    """
    require_extra("validate", "scipy", "matplotlib", "jinja2")
    from wavetag.analysis import efficiency, rejection
    from wavetag.analysis.dirtiness import measure_dirtiness
    from wavetag.analysis.report import write_report
    from wavetag.analysis.samples import paper_zeniths, read_sample, simulate_sample
    from wavetag.files.config import load_config
    from wavetag.files.layouts import layout_of
    from wavetag.offline.sources import Reading, open_source
    from wavetag.simulation.dirt import Dirt

    if truth and not table:
        raise InputError("--truth goes with a TABLE; give neither for the built-in simulation")
    opt.prepare_target(out, table, truth, layout, config, background)
    settings = load_config(config, layout=layout, frame=reading.frame)
    if table:
        sample = read_sample(table, truth, settings, reading.under(settings), opt.note)
        showers = sample
    else:
        showers = simulate_sample(settings, events, seed, opt.note, [None])
        sample = simulate_sample(settings, events, seed, lambda _: None, paper_zeniths(showers))
    lit, dirt = showers.layout(), Dirt(random_hz, second_pulses)
    array = lit if table else layout_of(settings, lambda _: None)
    dirtiness = measure_dirtiness(showers, array, settings, dirt, seed)
    showers = showers.with_dirt(dirt, array, seed)
    if background:
        how = Reading.of(settings, background_layout)
        with open_source(background, how, opt.note) as source:
            held = efficiency.hold(source, settings)
        kept = efficiency.injected(showers, held, settings, seed, opt.note)
    else:
        seconds = min(events * _SKY_S_PER_SHOWER, _LONGEST_SKY_S)
        sky = rejection.simulated_background(lit, settings, seconds, seed, dirt)
        held, kept = efficiency.hold(sky, settings), efficiency.alone(showers, settings)
    curves = rejection.measure_rejection(showers, held, settings, seed)
    with replacing(out, opt.note) as target:
        print(write_report(target, sample, settings, seed, kept, curves, dirtiness))
    opt.note(f"wrote {out}")
