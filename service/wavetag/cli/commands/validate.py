"""`wavetag validate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import InputError
from wavetag.extras import require_extra
from wavetag.files.saving import replacing
from wavetag.wire.format import to_json

_SKY_S_PER_SHOWER, _LONGEST_SKY_S = 0.3, 3600.0  # of simulated background


@reads_files
def validate(
    table: Annotated[
        Path | None,
        Argument(metavar="[TABLE]", help="Your showers. The default is to simulate some."),
    ] = None,
    truth: opt.TruthPath = None,
    out: Annotated[Path, Option(metavar="FILE", help="Write the report to this file.")] = Path(
        "validation.html"
    ),
    json: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write its figures to this file. [default: --out, with .json for .html]",
        ),
    ] = None,
    layout: opt.LayoutPath = None,
    config: opt.ConfigPath = None,
    reading: ReadingOptions = USUAL_READING,
    background: Annotated[
        Path | None,
        Option(metavar="FILE", help="A recording, a table or a season to inject the showers into."),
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

    It writes one HTML page, which also repeats the studies of the paper, and its figures as JSON.
    """
    require_extra("validate", "scipy", "matplotlib", "jinja2")
    from wavetag.analysis.samples import paper_zeniths, read_sample, simulate_sample
    from wavetag.analysis.validation import efficiency, rejection
    from wavetag.analysis.validation.dirtiness import measure_dirtiness
    from wavetag.analysis.validation.efficiency import Background
    from wavetag.analysis.validation.report import write_report
    from wavetag.files.config import load_config
    from wavetag.readers.opening import open_source, season_in
    from wavetag.readers.source import Reading
    from wavetag.simulation.dirt import Dirt
    from wavetag.tables.layouts import layout_of

    if truth and not table:
        raise InputError("--truth goes with a TABLE; give neither for the built-in simulation")
    opt.prepare_target(out, table, truth, layout, config, background)
    if json := json or (out.with_suffix(".json") if out.suffix == ".html" else None):
        opt.prepare_target(json, table, truth, layout, config, background, out)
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
    if background and (season := season_in(background)):
        require_extra("a season", "pyarrow")
        from wavetag.season.revisiting import setup_of, whole_source

        own, antennas = setup_of(season)
        stream = Background.of(lambda: whole_source(season, antennas, own.site.clock), settings)
    elif background:
        with open_source(background, Reading.of(settings, background_layout), opt.note) as source:
            stream = Background.held(source, settings)
    else:
        seconds = min(events * _SKY_S_PER_SHOWER, _LONGEST_SKY_S)
        sky = rejection.simulated_background(lit, settings, seconds, seed, dirt)
        stream = Background.held(sky, settings)
    probed, kept = (
        efficiency.inject(showers, stream, settings, seed),
        efficiency.alone(showers, settings),
    )
    kept = efficiency.among(kept, probed, stream) if background else kept
    curves = rejection.measure_rejection(showers, probed, stream, settings, seed)
    with replacing(out, opt.note) as target:
        summary, figures = write_report(target, sample, settings, seed, kept, curves, dirtiness)
    print(summary)
    opt.note(f"wrote {out}")
    if json:
        with replacing(json, opt.note) as target:
            target.write_text(to_json(figures) + "\n", encoding="utf-8")
        opt.note(f"wrote {json}")
