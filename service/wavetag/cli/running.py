"""Commands that run or prepare the service. Each imports its work, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.errors import WARNING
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
        Option(metavar="ENDPOINT", help=f"The DAQ's publisher. [default: {DEFAULT_INPUT}]"),
    ] = None,
    output: Annotated[
        str | None,
        Option(metavar="ENDPOINT", help=f"Where tags go out. [default: {DEFAULT_OUTPUT}]"),
    ] = None,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help=f"For HTTP. [default: {DEFAULT_METRICS}]")
    ] = None,
    hits: opt.Hits = False,
    frame: opt.Frame = None,
    topic: Annotated[str | None, Option(help="Take only topics that begin with this.")] = None,
    instance: Annotated[str | None, Option(help="The name in this service's tags.")] = None,
    cpus: Annotated[str | None, Option(metavar="N,N", help="Pin the trigger to these.")] = None,
    busy_poll: Annotated[bool, Option("--busy-poll", help="Spin, and never sleep.")] = False,
) -> None:
    """Run the trigger: packets in, tags out. SIGHUP reloads the cuts and the layout."""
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
        serve.serve(lambda: load_config(config, **places, **rest, **switches))


def bridge(
    units: Annotated[Path, Option(metavar="FILE", help="CSV with the header id,unit,listen.")],
    mode: Annotated[
        Literal["listen", "trigger"], Option(help="Copy the times, or also request the waveforms.")
    ] = "listen",
    output: Annotated[
        str, Option(metavar="ENDPOINT", help="To bind, for the service's hits.")
    ] = DEFAULT_INPUT,
    input: opt.Services = None,
    standby: opt.Standby = False,
    metrics: Annotated[str, Option(metavar="HOST:PORT", help="For HTTP.")] = DEFAULT_BRIDGE_METRICS,
    key: opt.OwnKey = None,
    peer_key: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Each service's public key.")
    ] = None,
) -> None:
    """Stand between GRANDProto300's detector units and their centre, and feed `serve --hits`."""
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
    """Check a configuration and its layout as `serve` would, and print their digest."""
    from wavetag.daemon.serve import links_of
    from wavetag.daemon.warmup import exercise
    from wavetag.files.config import load_config
    from wavetag.files.layouts import layout_of
    from wavetag.offline.api import select
    from wavetag.trigger.feasibility import layout_warning
    from wavetag.trigger.state import digest_of

    settings = load_config(config, layout=layout, frame=frame)
    antennas = layout_of(settings, opt.note)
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
    """Make a CURVE key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    from wavetag.net.keys import make_keys

    public, secret = make_keys(name)
    print(f"public key: {public}\nsecret key: {secret}")


def demo(
    duration: Annotated[float, Option(min=0.1, metavar="SECONDS", help="How long to run.")] = 10.0,
    rate: Annotated[
        float | None,
        Option(min=1, metavar="HZ", help="Events a second. [default: 1000, or 40 with --daq]"),
    ] = None,
    daq: Annotated[
        Literal["gp80", "gp80-2026"] | None,
        Option(help="Trigger a stand-in for GRANDProto300's DAQ, of version 1.2.7 or of 2026."),
    ] = None,
    hits: opt.Hits = False,
    monitor: Annotated[bool, Option("--monitor", help="Also serve the live page.")] = False,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="For HTTP. [default: a free port]")
    ] = None,
    seed: opt.Seed = 1,
) -> None:
    """Run a simulator, the service and a consumer, and sum up."""
    from wavetag.cli.demo_view import show_daq_demo, show_demo
    from wavetag.demo import DemoPlan

    plan = DemoPlan(duration, rate or (40.0 if daq else 1000.0), hits, monitor, metrics, seed)
    if daq:
        show_daq_demo(plan, is_2026=daq != "gp80")
    else:
        show_demo(plan)


def monitor(
    input: Annotated[
        str, Option(metavar="ENDPOINT", help="The service's output.")
    ] = DEFAULT_OUTPUT,
    metrics: Annotated[str, Option(metavar="HOST:PORT", help="Its metrics.")] = DEFAULT_METRICS,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="For the page.")] = DEFAULT_MONITOR,
    bridge: Annotated[str | None, Option(metavar="HOST:PORT", help="A bridge's metrics.")] = None,
    duration: opt.Duration = None,
    bind: opt.Bind = False,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
) -> None:
    """Serve a live page for one service: sky map, rates, cut flow, latency and antenna health."""
    from wavetag.monitor.server import run_monitor

    run_monitor(opt.link(input, bind, key, peer_key), metrics, bridge, listen, duration, opt.note)
