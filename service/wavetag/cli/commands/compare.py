"""`wavetag compare`."""

import csv
import json
from pathlib import Path
from typing import Annotated, Literal

from rich.console import Console
from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.output import new_table
from wavetag.files.saving import replacing
from wavetag.tags.cells import printable


def compare(
    archive: Annotated[Path, Argument(help="A file or folder that `record --tags` wrote.")],
    daq: Annotated[
        list[Path],
        Argument(metavar="DAQ_FILE...", help="The DAQ's own files and logs, or folders."),
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a CSV row for each event.")
    ] = None,
    format: Annotated[Literal["table", "json"], Option(help="How to print the sums.")] = "table",
) -> None:
    """Compare our tags with what the DAQ stored.

    This is for runs of GRANDProto300 in which the bridge listened.
    """
    from wavetag.grand.comparing import Comparison, Row

    if out:
        opt.prepare_target(out, archive, *daq)
    found = Comparison(archive, daq, opt.note)
    if out:
        with replacing(out, opt.note) as target, target.open("w", newline="") as stream:
            writer = csv.writer(stream)
            writer.writerow(Row._fields)
            writer.writerows(found)
    theirs, ours = found.daq_waveforms, found.our_waveforms
    if format == "json":
        events = [{"taken_by": who, "why": why, "events": n} for who, why, n in found.counts()]
        sums = {"daq_waveforms": theirs, "trigger_mode_waveforms": ours}
        saved_bytes = round((theirs - ours) * found.waveform_bytes)
        print(json.dumps({"events": events, **sums, "saved_bytes": saved_bytes}))
        return
    table = new_table("wavetag and the DAQ", "taken by", "events", "why the other did not")
    table.columns[2].justify = "left"
    for who, why, count in found.counts():
        table.add_row(who, f"{count:,}", printable(why))
    Console(highlight=False, markup=False).print(table)
    if theirs:
        sizes = [
            f"{n:,} waveforms ({n * found.waveform_bytes / 1e6:,.1f} MB)" for n in (theirs, ours)
        ]
        print(
            "While both recorded, the DAQ stored {}.\nTrigger mode would have stored {}.".format(
                *sizes
            )
        )
        print(f"That is {abs(1 - ours / theirs):.0%} {'less' if ours <= theirs else 'more'}.")
