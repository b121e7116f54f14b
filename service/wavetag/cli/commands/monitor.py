"""`wavetag monitor`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from wavetag.cli import options as opt
from wavetag.wire.endpoints import (
    DEFAULT_METRICS,
    DEFAULT_MONITOR,
    DEFAULT_OUTPUT,
)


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
    state: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Keep the candidates here over a restart. [default: under ~/.local/state/wavetag]",
        ),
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

    run_monitor(
        opt.link(input, bind, key, peer_key), metrics, bridge, listen, duration, state, opt.note
    )
