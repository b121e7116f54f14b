"""`wavetag serve`."""

from typing import Annotated

from typer import Option

from wavetag.cli import options as opt
from wavetag.wire.endpoints import (
    DEFAULT_INPUT,
    DEFAULT_METRICS,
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
    metrics: Annotated[str | None, opt.metrics(DEFAULT_METRICS)] = None,
    hits: opt.Hits = False,
    frame: opt.Frame = None,
    topic: opt.TopicFilter = None,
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
