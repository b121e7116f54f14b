"""`wavetag exposure`."""

import csv
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import Console
from rich.text import Text
from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.output import new_table
from wavetag.cli.progress import progress_shown
from wavetag.errors import WARNING, InputError
from wavetag.extras import require_extra
from wavetag.wire.format import to_json

if TYPE_CHECKING:
    from wavetag.analysis.exposure.result import Exposure


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def _angles(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(
            f"--zenith takes two angles in degrees, as 65:85, and not {text!r}"
        ) from None
    return low, high


def _print_tables(found: "Exposure") -> None:
    from wavetag.analysis.exposure.result import shown

    console = Console(width=None if sys.stdout.isatty() else 140)
    headings = (
        "EeV",
        "km² sr yr",
        "±",
        "−20%",
        "+20%",
        "counts",
        "false",
        "predicted",
        "flux",
        "68% interval",
    )
    bins = new_table("Exposure, with the threshold changed; and flux per km² sr yr EeV", *headings)
    for row in found.bins:
        if row["exposure_lower_threshold"] or row["counts"]:
            low, high, *exposures, _, _, predicted, flux, least, most = map(
                shown, list(row.values())[:12]
            )
            counts = f"{row['counts']:,}", f"{row['false_counts']:,.1f}", predicted
            bins.add_row(
                f"{low} to {high}", *exposures, *counts, flux, f"{least} to {most}" * (flux != "-")
            )
    fates = new_table(
        "Where the showers went", "fate", "thrown", "real showers, by the published spectrum"
    )
    for name, own in found.fates.items():
        fates.add_row(Text(name), f"{own['thrown']:,}", shown(own["showers"]))
    console.print(bins, fates)
    print(*found.sentences(), sep="\n")


def exposure(
    season: Annotated[Path, Argument(metavar="SEASON", help="A folder that `process` wrote.")],
    zenith: Annotated[
        str, Option(metavar="LOW:HIGH", help="The zenith angles, in degrees.")
    ] = "65:85",
    format: Annotated[Format, Option(help="How to print the result.")] = Format.table,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a page with plots.")
    ] = None,
    threshold_uv_m: Annotated[
        float | None,
        Option(help="The peak field at which an antenna triggers. [default: array.threshold_uv_m]"),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Take that setting, and no other, from this file.")
    ] = None,
    min_score: Annotated[
        float | None, Option(help="Count only the candidates with this score in hindsight.")
    ] = None,
    min_antennas: Annotated[
        int | None,
        Option(
            min=1, help="The hits that the DAQ needs for an event. [default: cuts.min_antennas]"
        ),
    ] = None,
    throws: Annotated[int, Option(min=1, max=10**7, help="How many showers to throw.")] = 120_000,
    seed: opt.Seed = 1,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Measure a season's exposure, and its flux.

    It throws showers into the season's own stream, and sees which of them are kept.
    """
    require_extra("exposure", "distributed", "pyarrow", "scipy")
    from wavetag.analysis.exposure.run import Request, measure
    from wavetag.files.config import load_config
    from wavetag.files.saving import replacing

    if report:
        require_extra("--report", "matplotlib", "jinja2")
        opt.prepare_target(report, season, config)
    if config and threshold_uv_m is None:
        threshold_uv_m = load_config(config).array.threshold_uv_m
    limits, warnings = (threshold_uv_m, min_score, min_antennas), list[str]()

    def note(sentence: str) -> None:
        opt.note(sentence)
        warnings.extend([sentence.removeprefix(WARNING)] * sentence.startswith(WARNING))

    request = Request(_angles(zenith), *limits, throws, seed, scheduler, workers)
    with progress_shown() as progress:
        found = measure(season, request, note, progress)
    if format == Format.json:
        print(to_json(found.as_dict()))
    elif format == Format.csv:
        (writer := csv.DictWriter(sys.stdout, found.keys(), lineterminator="\n")).writeheader()
        writer.writerows({k: v for k, v in row.items() if v == v} for row in found.bins)
    else:
        _print_tables(found)
    if report:
        from wavetag.analysis.exposure.report import write_report

        with replacing(report, opt.note) as target:
            write_report(target, str(season), found, warnings)
        opt.note(f"wrote {report}")
