"""`wavetag replay`."""

import itertools
from typing import Annotated, Any

from typer import Option

from wavetag.cli import options as opt
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.net import sender as sending
from wavetag.net.sockets import Sockets
from wavetag.processes import until_interrupted
from wavetag.wire.endpoints import DEFAULT_INPUT


@reads_files
def replay(
    table: opt.TablePaths,
    layout: opt.LayoutPath = None,
    output: opt.Target = DEFAULT_INPUT,
    rate: Annotated[
        float | None,
        Option(
            min=0,
            metavar="HZ",
            help="Send at this rate, or with 0, at once. [default: 1000, or as recorded]",
        ),
    ] = None,
    reading: ReadingOptions = USUAL_READING,
    config: opt.ConfigPath = None,
    ids_only: Annotated[
        bool, Option("--ids-only", help="Send no positions: the service's layout applies.")
    ] = False,
    hits: opt.Hits = False,
    noise_hz: opt.NoiseHz = 0.0,
    seed: opt.Seed = 1,
    topic: opt.Topic = "",
    subscribers: opt.Subscribers = 1,
    wait: opt.Wait = 600.0,
    bind: opt.Bind = True,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
) -> None:
    """Send a table or a recording to the service.

    It waits until the service has subscribed.
    """
    from wavetag.files.config import load_config
    from wavetag.readers.opening import open_source
    from wavetag.simulation import feeds

    settings = load_config(config, layout=layout, frame=reading.frame)
    link = opt.link(output, bind, key, peer_key)
    rate_hz = 1000.0 if rate is None else rate
    with open_source(table, reading.under(settings), opt.note) as source:
        schedule: Any
        if source.clock in ("gps", "tai"):
            opt.note(
                f'times are sent as they are, so the service needs site.clock = "{source.clock}"'
            )
        if source.messages is not None:
            schedule = feeds.recorded(source.messages, rate)
        elif hits:
            schedule = feeds.tabled_hits(source.blocks, source.layout, rate_hz, noise_hz, seed)
        else:
            schedule = feeds.tabled(source.blocks, source.layout, rate_hz, ids_only)
        schedule = itertools.chain(list(itertools.islice(schedule, 1)), schedule)  # faults first
        with Sockets() as sockets, until_interrupted() as interrupted:
            sender = sending.open_sender(sockets, link, lossless=True)
            opt.note(f"waiting for a subscriber on {output}")
            sending.wait_for_subscribers(sender, subscribers, wait, interrupted)
            sent = sending.send_on_time(sender, schedule, topic.encode(), interrupted)
    opt.note(f"sent {sent} packets")
