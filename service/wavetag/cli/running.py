"""Commands that run or prepare the service. Each imports its work, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.errors import WARNING, InputError
from wavetag.wire.endpoints import (
    DEFAULT_BRIDGE_METRICS,
    DEFAULT_INPUT,
    DEFAULT_METRICS,
    DEFAULT_MONITOR,
    DEFAULT_OUTPUT,
)


def serve(
    config: opt.ConfigPath = None,
    layout: opt.LayoutPath = None,
    input: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT", help=f"The address of the DAQ's socket. [default: {DEFAULT_INPUT}]"
        ),
    ] = None,
    output: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT",
            help=f"The address on which tags are published. [default: {DEFAULT_OUTPUT}]",
        ),
    ] = None,
    metrics: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help=f"The address of the metrics and the health checks. [default: {DEFAULT_METRICS}]",
        ),
    ] = None,
    hits: opt.Hits = False,
    frame: opt.Frame = None,
    topic: Annotated[str | None, Option(help="Take only topics that begin with this.")] = None,
    instance: Annotated[str | None, Option(help="The name in this service's tags.")] = None,
    cpus: Annotated[
        str | None, Option(metavar="N,N", help="Run the service only on these cores.")
    ] = None,
    busy_poll: Annotated[
        bool, Option("--busy-poll", help="Never sleep, and use a whole core.")
    ] = False,
) -> None:
    """Run the service, which turns packets into tags.

    SIGHUP makes it read its settings and its layout again.
    """
    from wavetag.daemon import logs, serve
    from wavetag.files.config import load_config

    places = {
        "layout": layout,
        "frame": frame,
        "input": input,
        "output": output,
        "metrics": metrics,
    }
    rest = {"topic": topic, "instance": instance, "cpus": cpus}
    switches = {"hits": hits or None, "busy_poll": busy_poll or None}
    with logs.service_log():
        serve.serve(lambda: load_config(config, **places, **rest, **switches), config)


def bridge(
    units: Annotated[
        Path, Option(metavar="FILE", help="The units, as CSV with the header id,unit,listen.")
    ],
    mode: Annotated[
        Literal["listen", "trigger"],
        Option(help="Only copy the times, or also choose what is stored."),
    ] = "listen",
    output: Annotated[
        str, Option(metavar="ENDPOINT", help="Offer the hits to the service on this address.")
    ] = DEFAULT_INPUT,
    input: opt.Services = None,
    standby: opt.Standby = False,
    metrics: Annotated[
        str, Option(metavar="HOST:PORT", help="The address of the metrics and the health checks.")
    ] = DEFAULT_BRIDGE_METRICS,
    key: opt.OwnKey = None,
    peer_key: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Each service's public key.")
    ] = None,
) -> None:
    """Connect GRANDProto300's DAQ to the service.

    The bridge stands between the units and their centre, and feeds `serve --hits`.
    """
    from wavetag.daemon.logs import service_log
    from wavetag.errors import log_note
    from wavetag.grand.bridge import Bridge
    from wavetag.grand.bridge_memory import path_beside, remembered
    from wavetag.grand.bridge_metrics import Gauges, serving
    from wavetag.grand.units import read_units
    from wavetag.processes import until_interrupted

    services = opt.services(input or [DEFAULT_OUTPUT], standby, key, peer_key)
    links, triggers = (opt.link(output, True, key, peer_key), services), mode == "trigger"
    with service_log(), until_interrupted() as interrupted:
        addresses = read_units(units, log_note)
        gauges = Gauges([address.id for address in addresses], triggers)
        with (
            serving(metrics, gauges),
            remembered(path_beside(units)) as memory,
            Bridge(addresses, triggers, *links, gauges, memory) as running,
        ):
            log_note(
                f"bridging {len(addresses)} units in {mode} mode; metrics on http://{metrics}/metrics"
            )
            running.run(interrupted)


def check(
    config: opt.ConfigPath = None,
    layout: opt.LayoutPath = None,
    frame: opt.Frame = None,
    compile: Annotated[bool, Option("--compile", help="Also fill the compile cache.")] = False,
) -> None:
    """Check the settings and the layout.

    It reads them as `serve` would, and prints the digest that tags will carry.
    """
    from wavetag.daemon.reloading import links_of
    from wavetag.daemon.warmup import exercise
    from wavetag.files.config import empty_file, load_config
    from wavetag.files.layouts import layout_of
    from wavetag.files.text import read_small
    from wavetag.offline.api import select
    from wavetag.trigger.feasibility import layout_warning, settings_notes
    from wavetag.trigger.state import digest_of

    settings = load_config(config, layout=layout, frame=frame)
    if file := empty_file(config):
        if not settings.array.layout and not read_small(file).strip():
            raise InputError(f"{file} is empty, so the service would use the built-in array")
        opt.note(f"{WARNING}{file} holds no setting")
    antennas = layout_of(settings, opt.note)
    for sentence in settings_notes(settings):
        opt.note(sentence)
    links_of(settings)
    if compile:
        for hits in (False, True):
            exercise(hits)
        select({name: [0] for name in ("event", "time_ns", "north_m", "west_m", "up_m")})
    masked = antennas.masked.sum()
    print(f"config {digest_of(settings, antennas)}: {len(antennas)} antennas, {masked} masked")
    if cause := layout_warning(settings, antennas):
        opt.note(WARNING + cause)


def keygen(name: Annotated[Path, Argument(help="The files' path, without an ending.")]) -> None:
    """Make a pair of keys for encryption.

    Hand out NAME.key, and keep NAME.key_secret.
    """
    from wavetag.net.keys import make_keys

    public, secret = make_keys(name)
    print(f"public key: {public}\nsecret key: {secret}")


def demo(
    duration: Annotated[float, Option(min=0.1, metavar="SECONDS", help="How long to run.")] = 10.0,
    rate: Annotated[
        float | None,
        Option(
            min=1,
            metavar="HZ",
            help="How many events come in a second. [default: 1000, or 40 with --daq]",
        ),
    ] = None,
    daq: Annotated[
        Literal["gp80", "gp80-2026"] | None,
        Option(help="Trigger a stand-in for GRANDProto300's DAQ, of version 1.2.7 or of 2026."),
    ] = None,
    hits: opt.Hits = False,
    monitor: Annotated[bool, Option("--monitor", help="Also serve the live page.")] = False,
    metrics: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="The address of the metrics and the health checks. [default: a free port]",
        ),
    ] = None,
    random_hz: opt.RandomHz = 200.0,
    second_pulses: opt.SecondPulses = 0.02,
    seed: opt.Seed = 1,
) -> None:
    """Try wavetag on a simulated DAQ.

    It runs a simulator, the service and a reader, and then prints a summary.
    """
    from wavetag.cli.demo_view import show_daq_demo, show_demo
    from wavetag.demo import DemoPlan
    from wavetag.simulation.dirt import Dirt

    rate_hz = rate or (40.0 if daq else 1000.0)
    plan = DemoPlan(duration, rate_hz, hits, monitor, metrics, seed, Dirt(random_hz, second_pulses))
    if daq:
        show_daq_demo(plan, is_2026=daq != "gp80")
    else:
        show_demo(plan)


def monitor(
    input: Annotated[
        str, Option(metavar="ENDPOINT", help="The service's output.")
    ] = DEFAULT_OUTPUT,
    metrics: Annotated[
        str, Option(metavar="HOST:PORT", help="The address of its metrics.")
    ] = DEFAULT_METRICS,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Serve the page on this address.")
    ] = DEFAULT_MONITOR,
    bridge: Annotated[
        str | None, Option(metavar="HOST:PORT", help="The address of a bridge's metrics.")
    ] = None,
    duration: opt.Duration = None,
    bind: opt.Bind = False,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
) -> None:
    """Serve the live page of a running service.

    The page shows the sky, the rates, the cut flow, the latency and the antennas.
    """
    from wavetag.monitor.server import run_monitor

    run_monitor(opt.link(input, bind, key, peer_key), metrics, bridge, listen, duration, opt.note)
