"""`wavetag compare`."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Literal

from rich.console import Console
from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.output import new_table
from wavetag.errors import WARNING, counted
from wavetag.files.saving import replacing
from wavetag.tags.cells import csv_cell, printable


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path, opt.note) as target, target.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(header)
        writer.writerows(map(csv_cell, row) for row in rows)


def _with_daq(archive: Path, daq: list[Path], out: Path | None, format: str) -> None:
    from wavetag.grand.comparing import Comparison, Row

    found = Comparison(archive, daq, opt.note)
    if out:
        _write(out, Row._fields, found)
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


def _with_tags(archive: Path, other: list[Path], out: Path | None, format: str) -> None:
    from wavetag.tags.archive import open_tags
    from wavetag.tags.differences import COLUMNS, Differences

    found = Differences(open_tags(archive, opt.note), open_tags(other, opt.note))
    sums = found.sums()
    if not sums["events"]:
        opt.note(f"{WARNING}the two have no event in common")
    if out:
        _write(out, COLUMNS, found.rows())
    if format == "json":
        print(json.dumps(sums))
        return
    print(f"They share {counted(sums['events'], 'event')}, and both accept {sums['kept']:,}.")
    table = new_table("From the first to the second", "cut", "lost", "gained")
    for cut in sums["lost"] | sums["gained"]:
        table.add_row(printable(cut), *(f"{sums[way].get(cut, 0):,}" for way in ("lost", "gained")))
    if table.rows:
        Console(highlight=False, markup=False).print(table)
    for key, what, unit in (("direction_deg", "direction", "°"), ("score", "score", "")):
        shift = sums[key]
        print(
            f"Of those that both accept, {shift['changed']:,} changed their {what} by over "
            f"{shift['over']:g}{unit}. The median change is {shift['median']:.3g}{unit}, and the "
            f"largest {shift['max']:.3g}{unit}."
        )
    for side in ("first", "second"):
        if (alone := sums[f"only_{side}"])["events"]:
            events = counted(alone["events"], "event")
            print(f"Only the {side} has {events}, and it accepts {alone['accepted']:,} of them.")


def compare(
    archive: Annotated[Path, Argument(help="An archive of tags, or a season.")],
    other: Annotated[
        list[Path],
        Argument(metavar="OTHER...", help="Another of the same stream, or the DAQ's own files."),
    ],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also write a CSV row for each event that one took."),
    ] = None,
    format: Annotated[Literal["table", "json"], Option(help="How to print the sums.")] = "table",
) -> None:
    """Compare two sets of tags, or ours with what the DAQ stored.

    Of two sets, it gives the events that each cut loses or gains. The DAQ's files are those of a
    run of GRANDProto300 in which the bridge listened.
    """
    from wavetag.tags.archive import holds_tags

    if out:
        opt.prepare_target(out, archive, *other)
    (_with_tags if holds_tags(other) else _with_daq)(archive, other, out, format)
