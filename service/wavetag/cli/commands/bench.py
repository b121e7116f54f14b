"""`wavetag bench`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any, Literal

from rich.console import Console
from typer import Exit, Option

from wavetag.bench.results import PERCENTILES, compare, failures
from wavetag.cli import options as opt
from wavetag.cli.output import new_table
from wavetag.cli.pipes import outlive_the_reader
from wavetag.errors import InputError
from wavetag.extras import require_extra
from wavetag.files.saving import replacing
from wavetag.wire.format import to_json

_COUNTS = ("sent", "lost", "reordered", "duplicated", "errors")


def _print(report: dict[str, Any], title: str) -> None:
    service, relay, console = report["service"], report["relay"], Console()
    table = new_table(title, "µs", *PERCENTILES)
    for name, row, style in (
        ("wavetag", service["latency_us"], ",.1f"),
        ("bare relay", relay["latency_us"], ",.1f"),
        ("ratio", report["ratio"], ".2f"),
        ("compiled relay", report["compiled_relay"]["latency_us"], ",.1f"),
        ("generator late (wavetag)", service["generator_lateness_us"], ",.1f"),
        ("generator late (relay)", relay["generator_lateness_us"], ",.1f"),
    ):
        table.add_row(name, *(format(value, style) for value in row.values()))
    counts = new_table("Events", "", *_COUNTS)
    for name, summary in (("wavetag", service), ("bare relay", relay)):
        counts.add_row(name, *(f"{summary[count]:,}" for count in _COUNTS))
    console.print(table, counts)
    if "sweep" in report:
        sweep = new_table("Rate sweep", "sustained", "offered Hz", "tags/s", "lost", "p99 µs")
        for step in report["sweep"]:
            figures = (
                step["rate_hz"],
                step["replies_per_s"],
                step["lost"],
                step["latency_us"]["p99"],
            )
            sweep.add_row("yes" if step["sustained"] else "no", *(f"{n:,.0f}" for n in figures))
        console.print(sweep)
        print(f"Highest rate without loss: {report['max_rate_hz']:,.0f} Hz")


def bench(
    rate: Annotated[
        float | None,
        Option(
            min=1,
            max=1e6,
            metavar="HZ",
            help="How many events come in a second. [default: 1000, or 20 with --hits]",
        ),
    ] = None,
    duration: Annotated[
        float,
        Option(
            min=0.01, metavar="SECONDS", help="How long to measure the service, and each relay."
        ),
    ] = 5.0,
    load: Annotated[
        Literal["steady", "poisson", "burst"], Option(help="How the events are spaced in time.")
    ] = "steady",
    burst: Annotated[int, Option(min=1, help="How many events are sent at once.")] = 100,
    stream: Annotated[
        Literal["showers", "background", "mixed"], Option(help="What kind of events to send.")
    ] = "showers",
    antennas: Annotated[int, Option(min=3, max=20_000, help="How many hits each event has.")] = 20,
    sweep: Annotated[
        bool, Option("--sweep", help="Also find the highest rate without loss.")
    ] = False,
    cpus: Annotated[str, Option(metavar="N,N", help="Run everything only on these cores.")] = "",
    json: Annotated[
        Path | None, Option(metavar="FILE", help="Write the report here, or with -, print it.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the percentiles.")] = None,
    max_p99: Annotated[
        str | None, Option(metavar="TIME", help="Fail if the p99 is over this, such as 500us.")
    ] = None,
    max_loss: Annotated[
        float | None, Option(min=0, max=1, help="Fail if a larger share is lost.")
    ] = None,
    input: Annotated[
        str | None,
        Option(metavar="ENDPOINT", help="A running service's input, to bind as its DAQ."),
    ] = None,
    output: Annotated[str | None, Option(metavar="ENDPOINT", help="That service's output.")] = None,
    config: opt.ConfigPath = None,
    layout: opt.LayoutPath = None,
    frame: opt.Frame = None,
    hits: opt.Hits = False,
    seed: opt.Seed = 1,
    key: opt.OwnKey = None,
    peer_key: Annotated[
        Path | None, Option(metavar="FILE", help="That service's public key.")
    ] = None,
) -> None:
    """Measure the latency of a service.

    It compares the round trip with that of a bare relay. It starts its own service, unless you give
    --input and --output. In that case, also give that service's --config and --layout.
    """
    from wavetag.bench import harness
    from wavetag.bench.load import Pattern, Stream, Workload
    from wavetag.files.config import load_config
    from wavetag.tables.layouts import read_layout

    outlive_the_reader()
    limit_us, cores = (
        1e6 * opt.seconds("--max-p99", max_p99, "us") if max_p99 else None,
        opt.whole_numbers("--cpus", cpus),
    )
    if (input is None) != (output is None):
        raise InputError("give both --input and --output for a running service, or neither")
    if plot:
        require_extra("--plot", "matplotlib")
        from wavetag.analysis.plots.figures import check_format, new_figure
        from wavetag.bench.plot import draw_percentiles

        check_format(plot)
    for path in filter(None, (plot, json)):
        opt.prepare_target(path, config, layout)
    settings = load_config(config, layout=layout, frame=frame, hits=hits or None)
    if settings.security.key and not input:
        raise InputError("with security.key set, start the service, and give --input and --output")
    hits, array = settings.hits.enabled, settings.array
    rate_hz = rate or (20.0 if hits else 1000.0)
    workload = Workload(
        read_layout(array.layout, array.frame, opt.note, renamed=array.columns),
        Stream(stream),
        antennas,
        hits,
        seed,
    )
    with contextlib.ExitStack() as stack:
        if input and output:
            peer = [peer_key] if peer_key else None
            packets = opt.link(input, not settings.input.bind, key, peer)
            target = harness.Target(packets, opt.link(output, not settings.output.bind, key, peer))
        else:
            opt.note("starting a service and a relay")
            given = {"--config": config, "--layout": layout, "--frame": frame}
            arguments = [f"{flag}={value}" for flag, value in given.items() if value]
            target = stack.enter_context(harness.own_service(arguments + ["--hits"] * hits))
        rig = stack.enter_context(
            harness.Harness(target, workload, cores, settings.input.topic, seed)
        )
        samples = rig.measure(rate_hz, duration, Pattern(load), burst)
        run = {
            "rate_hz": rate_hz,
            "load": load,
            "stream": stream,
            "antennas": antennas,
            "cpus": cores,
        }
        report = {"run": run | {"hits": hits}, **compare(*samples)}
        if sweep:
            report["sweep"] = rig.sweep(rate_hz)
            report["max_rate_hz"] = harness.highest_rate_hz(report["sweep"])
    report["failures"] = failures(report["service"], limit_us, max_loss)
    title = f"Round trip: {rate_hz:,.0f} Hz {load}, {antennas} antennas, cpus {cpus or 'any'}"
    if str(json) == "-":
        print(to_json(report))
    else:
        _print(report, title)
        if json:
            with replacing(json, opt.note) as path:
                path.write_text(to_json(report) + "\n")
    if plot:
        figure = new_figure(7.5, 4.5)
        draw_percentiles(figure.subplots(), samples[0], samples[1], title)
        with replacing(plot, opt.note) as path:
            figure.savefig(path)
    for failure in report["failures"]:
        opt.note(f"failed: {failure}")
    if report["failures"]:
        raise Exit(1)
