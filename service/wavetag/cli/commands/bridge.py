"""`wavetag bridge`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from wavetag.cli import options as opt
from wavetag.wire.endpoints import (
    DEFAULT_BRIDGE_METRICS,
    DEFAULT_INPUT,
    DEFAULT_OUTPUT,
)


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
    metrics: Annotated[str, opt.metrics(DEFAULT_BRIDGE_METRICS)] = DEFAULT_BRIDGE_METRICS,
    key: opt.OwnKey = None,
    peer_key: opt.ServiceKeys = None,
) -> None:
    """Connect GRANDProto300's DAQ to the service.

    The bridge stands between the units and their centre, and feeds `serve --hits`.
    """
    from wavetag.daemon.logs import service_log
    from wavetag.errors import log_note
    from wavetag.grand.bridge.loop import Bridge
    from wavetag.grand.bridge.memory import path_beside, remembered
    from wavetag.grand.bridge.metrics import Gauges
    from wavetag.grand.bridge.units import read_units
    from wavetag.net.http import serving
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
