"""`wavetag bench`."""

import contextlib
import math
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Exit, Option

from wavetag.cli import options as opt
from wavetag.cli.pipes import outlive_the_reader
from wavetag.errors import WARNING, InputError
from wavetag.extras import require_extra
from wavetag.files.saving import replacing
from wavetag.processes import until_interrupted
from wavetag.wire.format import to_json

if TYPE_CHECKING:
    from wavetag.bench.results import Samples

_USUAL_DURATION_S = 5.0


def _save_plot(
    path: Path, service: "Samples", relay: "Samples", title: str, deadline_us: float | None
) -> None:
    from wavetag.analysis.plots.figures import new_figure
    from wavetag.bench.plot import draw_percentiles, draw_timeline

    figure = new_figure(12, 4.5)
    left, right = figure.subplots(1, 2)
    draw_percentiles(left, service, relay, title)
    draw_timeline(right, service, deadline_us)
    with replacing(path, opt.note) as target:
        figure.savefig(target)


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
        float | None,
        Option(
            min=0.01,
            metavar="SECONDS",
            help="How long the service is under its load. [default: 5, or all of --replay]",
        ),
    ] = None,
    load: Annotated[
        Literal["steady", "poisson", "burst"], Option(help="How the events are spaced in time.")
    ] = "steady",
    burst: Annotated[int, Option(min=1, help="How many events are sent at once.")] = 100,
    stream: Annotated[
        Literal["showers", "background", "mixed", "hard"],
        Option(help="What kind of events to send."),
    ] = "showers",
    antennas: Annotated[int, Option(min=3, max=20_000, help="How many hits each event has.")] = 20,
    sweep: Annotated[
        bool, Option("--sweep", help="Also find the highest rate without loss.")
    ] = False,
    cpus: Annotated[str, Option(metavar="N,N", help="Run everything only on these cores.")] = "",
    json: Annotated[
        Path | None, Option(metavar="FILE", help="Write the report here, or with -, print it.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the percentiles, and the latency over time.")
    ] = None,
    hdr: Annotated[
        Path | None, Option(metavar="FILE", help="Write an interval log of HdrHistogram.")
    ] = None,
    replay: Annotated[
        Path | None,
        Option(metavar="RECORDING", help="Send these packets, at their own pace or at --rate."),
    ] = None,
    deadline: Annotated[
        str | None, Option(metavar="TIME", help="Count the events that have no tag by then.")
    ] = None,
    against: Annotated[
        Path | None, Option(metavar="REPORT", help="Fail if it is worse than this earlier report.")
    ] = None,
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
    watch: Annotated[
        bool, Option("--watch", help="Send nothing: listen to --input and --output.")
    ] = False,
    gate: Annotated[
        bool, Option("--gate", help="Start a gate too, and time the data that it passes on.")
    ] = False,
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
    from wavetag.bench import harness, verdict, watching
    from wavetag.bench.ledger import Side
    from wavetag.bench.load import Pattern, Replay, Schedule, Stream, Workload
    from wavetag.bench.report import circumstances, write_hdr
    from wavetag.bench.results import Samples, compare
    from wavetag.cli.bench_view import print_report
    from wavetag.files.config import load_config
    from wavetag.tables.layouts import layout_of

    outlive_the_reader()
    limit_us = 1e6 * opt.seconds("--max-p99", max_p99, "us") if max_p99 else None
    deadline_us = 1e6 * opt.seconds("--deadline", deadline) if deadline else None
    cores, earlier = (
        opt.whole_numbers("--cpus", cpus),
        verdict.read_report(against) if against else None,
    )
    if (input is None) != (output is None) or (watch and not input):
        raise InputError("give both --input and --output for a running service, or neither")
    if watch and (replay or sweep or gate):
        raise InputError("--watch sends nothing, so it cannot go with --replay, --sweep or --gate")
    require_extra("--hdr", *["hdrh"] * bool(hdr))
    if plot:
        require_extra("--plot", "matplotlib")
        from wavetag.analysis.plots.figures import check_format

        check_format(plot)
    for path in filter(None, (plot, json, hdr)):
        opt.prepare_target(path, config, layout, replay)
    settings = load_config(config, layout=layout, frame=frame, hits=hits or None)
    if settings.security.key and (gate or not input):
        raise InputError("with security.key set, give --input and --output, and no --gate")
    hits, topic = settings.hits.enabled, settings.input.topic
    if hits and (replay or watch or gate):
        raise InputError("--replay, --watch and --gate need event packets, and not single hits")
    rate_hz = None if watch or (replay and not rate) else rate or (20.0 if hits else 1000.0)
    duration_s = duration or (math.inf if replay else _USUAL_DURATION_S)
    what = "watched" if watch else replay.name if replay else f"{antennas} antennas"
    title = f"{what}, cpus {cpus or 'any'}"
    title = f"Round trip: {rate_hz:,.0f} Hz {load}, {title}" if rate_hz else f"Latency: {title}"
    run: dict[str, Any] = {"rate_hz": rate_hz, "load": load, "stream": stream, "antennas": antennas}
    run |= {
        "cpus": cores,
        "hits": hits,
        "gate": gate,
        "watch": watch,
        "replay": replay and replay.name,
    }
    with contextlib.ExitStack() as stack:
        spool = stack.enter_context(tempfile.TemporaryFile()) if hdr else None
        limits_us = [us for us in (limit_us, deadline_us) if us is not None]
        ours = {Side.service: Samples(limits_us, None if gate else spool)}
        ours |= {Side.gate: Samples(limits_us, spool)} if gate else {}
        service, last = ours[Side.service], ours[max(ours)]
        array = layout_of(settings, opt.note)
        events = Replay(replay, duration_s) if replay else None
        if input and output:
            peer = [peer_key] if peer_key else None
            packets = opt.link(input, not (settings.input.bind or watch), key, peer)
            target = harness.Target(packets, opt.link(output, not settings.output.bind, key, peer))
        else:
            opt.note("starting a service and a relay")
            given = {"--config": config, "--layout": layout, "--frame": frame}
            arguments = [f"{flag}={value}" for flag, value in given.items() if value]
            target = stack.enter_context(harness.own_service(arguments + ["--hits"] * hits))
        report: dict[str, Any]
        if watch:
            started_s, relays = time.time(), [Samples()]
            is_interrupted = stack.enter_context(until_interrupted())
            tag = watching.watch(target, topic, duration_s, service, is_interrupted)
            report = {"service": service.summary()}
        else:
            target = stack.enter_context(harness.own_gate(target)) if gate else target
            sent = events or Workload(array, Stream(stream), antennas, hits, seed)
            rig = stack.enter_context(harness.Harness(target, sent, cores, topic))
            rig.is_interrupted = is_interrupted = stack.enter_context(until_interrupted())
            count = max(round(min((rate_hz or 0) * min(duration_s, 1e9), 2**62)), 1)
            schedule = Schedule(rate_hz, count, Pattern(load), burst, seed) if rate_hz else None
            started_s = time.time()
            relays = rig.measure(schedule, ours, len(array) if hits else 1)
            tag, report = rig.last_tag, compare(service, *relays)
            if sweep and not is_interrupted():
                report["sweep"] = rig.sweep(rate_hz or 1000.0)
                report["max_rate_hz"] = harness.highest_rate_hz(report["sweep"])
        failures = ["it was interrupted before its end"] * (is_interrupted() and bool(limits_us))
        if hdr and spool:
            with replacing(hdr, opt.note) as path, path.open("w") as log:
                write_hdr(log, spool, started_s)
    report["service"] |= service.details()
    report |= {"gate": last.summary()} if gate else {}
    about = {name: tag.get(name) for name in ("software", "config")}
    report = {**about, **circumstances(started_s, seed), "run": run, **report}
    if deadline_us is not None:
        report["deadline"] = {"us": deadline_us, "missed": last.misses[deadline_us]}
    failures += verdict.failures(service, limit_us, max_loss)
    if gate and last.sent:
        failures += (f"through the gate, {f}" for f in verdict.failures(last, limit_us, max_loss))
    if earlier:
        if unlike := [
            name for name, value in earlier.get("run", {}).items() if run.get(name) != value
        ]:
            opt.note(f"{WARNING}{against} is of a run with another {', '.join(unlike)}")
        failures += verdict.regressions(report, earlier)
    report["failures"] = failures
    if str(json) == "-":
        print(to_json(report))
    else:
        print_report(report, title)
        if json:
            with replacing(json, opt.note) as path:
                path.write_text(to_json(report) + "\n")
    if plot:
        _save_plot(plot, service, relays[0], title, deadline_us)
    for failure in failures:
        opt.note(f"failed: {failure}")
    if failures:
        raise Exit(1)
