"""`wavetag explain`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from rich import box
from rich.console import Console
from rich.table import Table
from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import InputError
from wavetag.extras import require_extra
from wavetag.tags.cells import printable
from wavetag.wire.format import Message, to_json

if TYPE_CHECKING:
    from wavetag.readers.source import Reading
    from wavetag.tags.container import Tags

_FILE_HELP = "Files of events, an archive of tags, a folder, or a season."


def _show(explanation: Message) -> None:
    from wavetag.tags.wording import CUT_HEADINGS, in_words

    words, console = in_words(explanation), Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 120
    console.print(printable(words.headline), style="bold")
    if words.cuts:
        table = Table(*CUT_HEADINGS, box=box.SIMPLE_HEAD)
        for cells in words.cuts:
            table.add_row(*map(printable, cells), style="bold" if cells[1] == "FAILED" else None)
        console.print(table)
    for sentence in words.sentences:
        console.print(printable(sentence), soft_wrap=True)


def _draw_traces(target: Path, event: "Tags", files: list[Path], how: "Reading") -> None:
    """The files are read once more, since traces are too many to keep."""
    from dataclasses import replace

    from wavetag.analysis.plots.trace_plot import EventTraces
    from wavetag.files.saving import replacing
    from wavetag.readers.opening import open_source
    from wavetag.site.layout import hexagonal_array

    kept, own_file = EventTraces(event), event[0].get("file")
    how = replace(how, picking=replace(how.picking, watcher=kept), takes_tags=True)
    how = replace(how, layout=how.layout or hexagonal_array())  # no position is needed
    with open_source([Path(own_file)] if own_file else files, how, lambda _: None) as source:
        for _ in source.blocks:
            pass
    if not kept.units:
        raise InputError("--traces needs an event with a hit, from a file that has traces")
    with replacing(target, opt.note) as draft:
        kept.figure(how.picking.recipe).savefig(draft)
    opt.note(f"wrote {target}")


@reads_files
def explain(
    files: Annotated[list[Path], Argument(metavar="FILE...", help=_FILE_HELP)],
    event: Annotated[str, Option(metavar="ID", help="The event's id, or its name in a table.")],
    layout: opt.LayoutPath = None,
    config: opt.ConfigPath = None,
    format: Annotated[Literal["text", "json"], Option(help="How to print it.")] = "text",
    run: Annotated[int | None, Option(help="Its run, if several runs have this id.")] = None,
    nth: Annotated[int, Option(min=1, help="Which one, if several events have this id.")] = 1,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Also draw the event.")] = None,
    traces: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also draw its traces and spectra, before and after."),
    ] = None,
    reading: ReadingOptions = USUAL_READING,
) -> None:
    """Say why one event was accepted or rejected.

    It prints each cut's value, its limit and its verdict.
    """
    from dataclasses import replace

    from wavetag.files.config import load_config
    from wavetag.files.saving import replacing
    from wavetag.offline.run import settings_of, tags_of
    from wavetag.readers.opening import open_source
    from wavetag.tags.container import Tags
    from wavetag.tags.explaining import explain_row, rows_of_event

    settings, found, count = load_config(config, layout=layout, frame=reading.frame), None, 0
    if plot:
        require_extra("--plot", "matplotlib")
        from wavetag.analysis.plots.event_plot import event_figure
        from wavetag.analysis.plots.figures import check_format

        opt.prepare_target(plot, *files, layout, config)
        check_format(plot)
    if traces:
        require_extra("--traces", "matplotlib")
        from wavetag.analysis.plots.figures import check_format

        opt.prepare_target(traces, *files, layout, config)
        check_format(traces)
    how = reading.under(settings)
    with open_source(files, replace(how, takes_tags=True), opt.note) as source:
        if plot and source.holds_tags and not source.season:
            raise InputError(f"{source.name} holds tags and no hits, so there is nothing to draw")
        tagging = tags_of(source, settings, opt.note, hits=True, event=event)
        for tagged in tagging:  # from the start, since the veto learns from every earlier event
            rows = rows_of_event(tags := Tags(tagged, tagging.context), event)
            rows = rows if run is None else [row for row in rows if tags[row].get("run") == run]
            if count < nth <= count + len(rows):
                found = tags[[rows[nth - count - 1]]]
            count += len(rows)
    if found is None:
        held = f"only {count} events with the id" if count else "no event"
        raise InputError(f"{files[0]} has {held} {printable(event)}")
    if count > 1:
        opt.note(
            f"{count} events have this id. This is number {nth}, and --nth or --run shows another"
        )
    explanation = explain_row(found, 0, settings.cuts if config else None)
    if format == "json":
        print(to_json(explanation))
    else:
        _show(explanation)
    if traces:
        _draw_traces(traces, found, files, how)
    if plot:
        if not len(found.hits):
            raise InputError("only accepted events have their hits here; draw it from its own file")
        settings = settings_of(tagging, settings, opt.note)
        setup = found.context.setup_of(found[0].get("config"))
        with replacing(plot, opt.note) as target:
            event_figure(found, setup.config if setup else settings).savefig(target)
        opt.note(f"wrote {plot}")
