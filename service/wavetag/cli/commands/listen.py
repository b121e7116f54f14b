"""`wavetag listen`."""

import sys
from typing import Annotated

from typer import Option

from wavetag.cli import options as opt
from wavetag.cli.output import Format, FormatOption, tag_printer
from wavetag.client import Stream, links_to
from wavetag.processes import until_interrupted
from wavetag.wire.endpoints import DEFAULT_OUTPUT
from wavetag.wire.format import HEARTBEAT, TAG_PREFIX


def listen(
    input: opt.Services = None,
    standby: opt.Standby = False,
    topic: Annotated[
        str, Option(help="Print only this topic, such as tag.accept.")
    ] = TAG_PREFIX.decode(),
    format: FormatOption = Format.table,
    count: opt.Count = None,
    duration: opt.Duration = None,
    bind: opt.Bind = False,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
) -> None:
    """Print the tags of a running service.

    Any that are missed are reported on standard error.
    """
    links = links_to(input or [DEFAULT_OUTPUT], bind, key, peer_key or (), ("--key", "--peer-key"))
    show, shown = tag_printer(format, len(links) > 1 or bind), 0
    with (
        Stream(links, topic, None, opt.note, standby) as stream,
        until_interrupted(duration) as interrupted,
    ):
        for item in stream.messages(interrupted):
            if item is None:
                sys.stdout.flush()
                stream.require_welcome()
            elif item[0] != HEARTBEAT:
                show(item[1])
                shown += 1
            if shown == count:
                break
    if standby:
        opt.note(f"the services disagreed on {stream.disagreements:,} events")
