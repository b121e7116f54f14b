"""`wavetag gate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from wavetag.cli import options as opt
from wavetag.errors import InputError
from wavetag.wire.endpoints import DEFAULT_DATA, DEFAULT_GATE_METRICS, DEFAULT_GATED, DEFAULT_OUTPUT


def gate(
    data: Annotated[
        str, Option(metavar="ENDPOINT", help="The DAQ's PUSH socket, which has each event's data.")
    ] = DEFAULT_DATA,
    input: opt.Services = None,
    standby: opt.Standby = False,
    output: Annotated[
        str, Option(metavar="ENDPOINT", help="Offer what is kept on a PUSH socket here.")
    ] = DEFAULT_GATED,
    deadline: Annotated[
        str, Option(metavar="TIME", help="Keep data whose tag has not come within this time.")
    ] = "200ms",
    buffer_mb: Annotated[
        float, Option(min=1e-3, help="The most data to hold, for tags and for the storage.")
    ] = 256.0,
    metrics: Annotated[str, opt.metrics(DEFAULT_GATE_METRICS)] = DEFAULT_GATE_METRICS,
    key: opt.OwnKey = None,
    peer_key: opt.ServiceKeys = None,
    data_key: Annotated[
        Path | None, Option(metavar="FILE", help="The DAQ's public key, if its data is encrypted.")
    ] = None,
    allow: opt.AllowedKeys = None,
) -> None:
    """Pass on the data of accepted events, and discard the rest.

    It stands between a DAQ and its storage. In any doubt, it keeps the data.
    """
    from wavetag.daemon.logs import service_log
    from wavetag.errors import log_note
    from wavetag.gate.loop import Gate
    from wavetag.net.http import serving
    from wavetag.net.keys import load_keys
    from wavetag.net.sockets import Link
    from wavetag.processes import until_interrupted

    deadline_s = opt.seconds("--deadline", deadline)
    if key and not (peer_key or data_key or allow):
        raise InputError("--key is set, so give --peer-key, --data-key or --allow")
    services = opt.services(input or [DEFAULT_OUTPUT], standby, key if peer_key else None, peer_key)
    daq = Link(
        data,
        False,
        load_keys(key, [data_key], False, ("--key", "--data-key")) if data_key else None,
    )
    storage = Link(
        output, True, load_keys(key, allow, True, ("--key", "--allow")) if allow else None
    )
    with (
        service_log(),
        until_interrupted() as interrupted,
        Gate(daq, services, storage, deadline_s, int(1e6 * buffer_mb)) as running,
        serving(metrics, running.counts),
    ):
        log_note(f"ready: data from {data} to {output}; metrics on http://{metrics}/metrics")
        running.run(interrupted)
        running.finish()
