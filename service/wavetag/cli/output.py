"""Tags and cut flows, as text."""

import csv
import importlib.util
import sys
from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, TypeAlias

from rich import box
from rich.table import Table
from typer import Option

from wavetag.tags.cells import csv_cell, printable
from wavetag.wire.fields import AXIS_KEYS, CANDIDATE_KEYS, OPTIONAL_KEYS, SKY_KEYS
from wavetag.wire.format import Message, to_json

if TYPE_CHECKING:
    from wavetag.tags.container import Tags

Column: TypeAlias = tuple[str, str, int, str]  # heading, key, width, format
_MANY_TAGS = 200
_COLUMNS: Sequence[Column] = (
    ("event", "event", 13, ""),
    ("hits", "n_antennas", 4, ""),
    ("zenith°", "zenith_deg", 8, ".3f"),
    ("azimuth°", "azimuth_deg", 8, ".3f"),
    ("error°", "error_deg", 8, ".3f"),
    ("rms ns", "residual_ns", 8, ".1f"),
)
_IF_ACCEPTED = {
    "score: {:.1f}": ("score",),
    "axis: {:.3f} {:.3f} ± {:.3f}": ("axis_zenith_deg", "axis_azimuth_deg", "axis_sigma_psi_deg"),
    "energy: {:.3g} ± {:.2g} EeV": ("energy_eev", "sigma_energy_eev"),
    "ra, dec: {:.3f} {:+.3f} ± {:.3f}": ("ra_deg", "dec_deg", "sky_major_deg"),
}


class Format(StrEnum):
    table = "table"
    csv = "csv"
    jsonl = "jsonl"


FormatOption = Annotated[Format, Option(help="How to print the tags.")]


def heading_cells(columns: Sequence[Column]) -> list[str]:
    return [heading.rjust(width) for heading, _, width, _ in columns]


def number_cells(columns: Sequence[Column], tag: Message) -> list[str]:
    return [
        (format(tag[key], style) if isinstance(tag.get(key), int | float) else "-").rjust(width)
        for _, key, width, style in columns
    ]


def _table_row(tag: Message, with_instance: bool) -> str:
    cells = [printable(tag.get("instance")).ljust(12)] if with_instance else []
    tag = {"error_deg": tag.get("sigma_psi_deg")} | tag  # a tag of version 0.1 has only that
    cells += number_cells(_COLUMNS, tag)
    decision = "error" if "error" in tag else "accept" if tag.get("accept") else "reject"
    notes = [printable(tag.get("error") or tag.get("reasons") or "")]
    notes += [
        f"{key}: {printable(tag[key])}"
        for key in ("run", "marks", "source", "flags", "dropped")
        if tag.get(key)
    ]
    if tag.get("accept"):
        for text, keys in _IF_ACCEPTED.items():
            if all(isinstance(tag.get(key), int | float) for key in keys):
                notes.append(text.format(*(tag[key] for key in keys)))
    return "  ".join([*cells, decision.ljust(8), "; ".join(filter(None, notes))]).rstrip()


def csv_columns(keys: Sequence[str]) -> list[str]:
    """From the first tag's keys, with those that only a later one may have."""
    first = (key for key in keys if key not in OPTIONAL_KEYS)
    later = (
        "error",
        "antenna",
        "time_ns",
        "wait_ns",
        *AXIS_KEYS,
        *SKY_KEYS,
        *OPTIONAL_KEYS,
        "run",
        "marks",
    )
    never = () if "false_per_day" in keys else CANDIDATE_KEYS
    return [key for key in dict.fromkeys(["event", *first, *later]) if key not in never]


def tag_printer(
    style: Format, with_instance: bool = False, columns: list[str] | None = None
) -> Callable[[Message], None]:
    """A function that prints each tag to standard output, after a header if the style has one."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    columns = [] if columns is None else columns

    def show(tag: Message) -> None:
        if style == Format.jsonl:
            print(to_json(tag))
            return
        if not columns:
            columns.extend(csv_columns(list(map(str, tag))))
            if style == Format.csv:
                writer.writerow(map(csv_cell, columns))
            else:
                headings = heading_cells(_COLUMNS)
                print(
                    *["instance".ljust(12)] * with_instance, *headings, "decision  notes", sep="  "
                )
        if style == Format.csv:
            writer.writerow([csv_cell(tag.get(column)) for column in columns])
        else:
            print(_table_row(tag, with_instance))

    return show


def tags_printer(style: Format) -> Callable[["Tags"], None]:
    """As `tag_printer`, and for CSV many times faster if pyarrow is installed."""
    columns = list[str]()
    show = tag_printer(style, columns=columns)
    has_pyarrow = importlib.util.find_spec("pyarrow") is not None

    def show_all(tags: "Tags") -> None:
        if style != Format.csv or not has_pyarrow or len(tags) < _MANY_TAGS:
            for tag in tags:
                show(tag)
        else:
            from wavetag.tags.fast_csv import csv_rows

            if not columns:
                show(tags[0])
                tags = tags[1:]
            sys.stdout.write(csv_rows(tags, columns))
        sys.stdout.flush()

    return show_all


def new_table(title: str, *headings: str) -> Table:
    """Its first column holds names, and the others numbers."""
    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    return table


def cut_flow_table(
    events: int, cuts: Sequence[tuple[str, int, int]], marks: Mapping[str, tuple[int, int]]
) -> Table:
    from wavetag.site.built_in_cuts import CUTS

    table = new_table("Cut flow", "cut", "failed", "failed first", "left", "share")
    left = events
    table.add_row("all events", "", "", f"{left:,}", "100.00%" if events else "-")
    for name, failed, first in cuts:
        left -= first
        marked, passing = marks.get(name, (0, 0))
        if marked:
            table.add_row(f"{name} (shadow)", f"{marked:,}", "", f"would take {passing:,}", "")
        if marked and not failed:
            continue
        if not failed and name in CUTS and not CUTS[name].is_usual:
            continue
        share = f"{left / events:.2%}" if events else "-"
        table.add_row(name, f"{failed:,}", f"{first:,}", f"{left:,}", share)
    return table
