"""`wavetag calibrate`."""

from pathlib import Path
from typing import Annotated

from rich.console import Console
from typer import Option

from wavetag.cli import options as opt
from wavetag.cli.output import new_table
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.extras import require_extra


@reads_files
def calibrate(
    table: opt.TablePath,
    out: Annotated[Path, Option(metavar="FILE", help="The configuration to write.")],
    truth: opt.TruthPath = None,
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
    from wavetag.analysis.calibration import errors as calibration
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
