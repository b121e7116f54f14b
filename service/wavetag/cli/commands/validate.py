"""`wavetag validate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.errors import InputError
from wavetag.extras import require_extra
from wavetag.files.saving import replacing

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
    from wavetag.analysis.samples import paper_zeniths, read_sample, simulate_sample
    from wavetag.analysis.validation import efficiency, rejection
    from wavetag.analysis.validation.dirtiness import measure_dirtiness
    from wavetag.analysis.validation.report import write_report
    from wavetag.files.config import load_config
    from wavetag.readers.opening import open_source
    from wavetag.readers.source import Reading
    from wavetag.simulation.dirt import Dirt
    from wavetag.tables.layouts import layout_of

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
