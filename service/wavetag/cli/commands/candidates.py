"""`wavetag candidates`."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.output import (
    Column,
    Format,
    FormatOption,
    heading_cells,
    number_cells,
    tag_printer,
)
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import WARNING, InputError, counted
from wavetag.extras import require_extra
from wavetag.tags.cells import printable
from wavetag.wire.endpoints import DEFAULT_CANDIDATES, DEFAULT_OUTPUT
from wavetag.wire.format import Message

if TYPE_CHECKING:
    from wavetag.tags.container import Tags

_FILES_HELP = "Tables, recordings, archives of tags, or a season. Without any, a running service."
_TOP_HELP = "Print only this many, at the end. [default: 20 as a table of files, or else all]"
_TABLE_TOP, _REPORT_TOP = 20, 50
_COLUMNS: Sequence[Column] = (
    ("score", "score", 6, ".1f"),
    ("false/day", "false_per_day", 9, ".3g"),
    ("hits", "n_antennas", 4, ""),
    ("zenith°", "zenith_deg", 7, ".2f"),
    ("azimuth°", "azimuth_deg", 8, ".2f"),
    ("error°", "error_deg", 6, ".2f"),
)


def _printer(style: Format) -> Callable[["Tags"], None]:
    from wavetag.tags.wording import shown_time

    headings = ["event".rjust(13), "time".ljust(23), *heading_cells(_COLUMNS)]

    def show_row(tag: Message) -> None:
        if headings:
            print(*headings, sep="  ")
            headings.clear()
        axis = {key.removeprefix("axis_"): tag[key] for key in tag if key.startswith("axis_")}
        cells = number_cells(_COLUMNS, tag | axis)
        notes = [f"run {tag['run']}"] if tag.get("run") is not None else []
        notes += [f"{tag['energy_eev']:.2g} EeV"] if "energy_eev" in tag else []
        notes += [printable(Path(tag["file"]).name)] if "file" in tag else []
        name = printable(tag.get("event_name") or tag["event"])
        print(name.rjust(13), shown_time(tag["first_hit_ns"]).ljust(23), *cells, *notes, sep="  ")

    show = show_row if style == Format.table else tag_printer(style)

    def show_all(tags: "Tags") -> None:
        for tag in tags:
            show(tag)
        sys.stdout.flush()

    return show_all


@reads_files
def candidates(
    files: Annotated[list[Path] | None, Argument(metavar="[FILE...]", help=_FILES_HELP)] = None,
    input: opt.Services = None,
    standby: opt.Standby = False,
    output: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT", help=f"Where to publish, when live. [default: {DEFAULT_CANDIDATES}]"
        ),
    ] = None,
    top: Annotated[int | None, Option(min=1, help=_TOP_HELP)] = None,
    format: FormatOption = Format.table,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a page on the run.")
    ] = None,
    duration: opt.Duration = None,
    layout: opt.LayoutPath = None,
    config: opt.ConfigPath = None,
    reading: ReadingOptions = USUAL_READING,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
    allow: opt.AllowedKeys = None,
) -> None:
    """Rank the accepted events, best first.

    It scores them in hindsight, from files or from a running service.
    """
    from wavetag.detector.wording import shown_span
    from wavetag.files.config import load_config
    from wavetag.files.saving import replacing
    from wavetag.net.keys import load_keys
    from wavetag.net.sockets import Link
    from wavetag.processes import until_interrupted
    from wavetag.ranking.from_files import rank_files
    from wavetag.ranking.live import LiveRanker, publish_candidates
    from wavetag.ranking.night import Night

    if files and (input or standby or output or duration):
        raise InputError("--input, --output and --duration are for a live stream; give no file")
    if report:
        require_extra("--report", "matplotlib", "jinja2")
        opt.prepare_target(report, *files or (), layout, config)
    settings = load_config(config, layout=layout, frame=reading.frame)
    night, show, warnings = Night(), _printer(format), list[str]()

    def note(sentence: str) -> None:
        opt.note(sentence)
        if sentence.startswith(WARNING) and len(warnings) < _REPORT_TOP:
            warnings.append(sentence.removeprefix(WARNING))

    top = top or (_TABLE_TOP if files and format == Format.table else None)
    kept = max(top or 0, _REPORT_TOP)
    if files:
        name, how, show_all = str(files[0]), reading.under(settings), None if top else show
        watcher = night if report else None
        ranker, settings = rank_files(files, how, settings, kept, watcher, show_all, note)
    else:
        endpoints = input or [DEFAULT_OUTPUT]
        live = LiveRanker(kept, night if report else None)
        name = " and ".join(endpoints)
        readers = load_keys(key, allow or (), True, ("--key", "--allow"))
        links = (
            opt.services(endpoints, standby, key, peer_key),
            Link(output or DEFAULT_CANDIDATES, True, readers),
        )
        with until_interrupted(duration) as interrupted:
            for due in publish_candidates(live, *links, interrupted, note):
                show(due[:0] if top else due)
        ranker = live.ranker
    read_warnings = [*warnings]  # the report has a table for the account's own
    best = ranker.finish(note)
    show(best[: top or 0])
    opt.note(
        f"{ranker.accepted:,} accepted events in {ranker.live_time.seconds:,.0f} s of live time"
    )
    if outages := ranker.live_time.outages():
        lost = shown_span(1e-9 * sum(spell.stop_ns - spell.start_ns for spell in outages))
        opt.note(
            f"that is without {counted(len(outages), 'outage')} of {lost} in all, by "
            f"{ranker.live_time.evidence}; --report lists them"
        )
    if report:
        from wavetag.analysis.plots.night_report import write_night

        with replacing(report, opt.note) as target:
            write_night(target, name, night, ranker, best, settings, read_warnings)
        opt.note(f"wrote {report}")
