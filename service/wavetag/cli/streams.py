"""Commands that send packets, or read a stream."""

import contextlib
import itertools
import sys
import time
from pathlib import Path
from typing import Annotated, Any, Literal, TextIO

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.cli.output import Format, tag_printer
from wavetag.cli.reading import USUAL_READING, ReadingOptions, reads_files
from wavetag.client import Stream, links_to
from wavetag.errors import InputError
from wavetag.files.saving import replacing
from wavetag.net import sender as sending
from wavetag.net.sockets import Sockets
from wavetag.processes import until_interrupted
from wavetag.wire.endpoints import DEFAULT_INPUT, DEFAULT_OUTPUT
from wavetag.wire.format import HEARTBEAT, TAG_PREFIX

Output = Annotated[str, Option(metavar="ENDPOINT", help="The service's input.")]


def simulate(
    output: Output = DEFAULT_INPUT,
    rate: Annotated[
        float, Option(min=1e-3, metavar="HZ", help="How many events come in a second.")
    ] = 1000.0,
    duration: opt.Duration = None,
    count: opt.Count = None,
    seed: opt.Seed = 1,
    layout: opt.LayoutPath = None,
    frame: opt.Frame = None,
    showers: Annotated[
        float, Option(min=0, max=1, help="The share of the events that are showers.")
    ] = 0.01,
    curved: Annotated[float, Option(min=0, max=1, help="The share of curved showers.")] = 0.8,
    sigma_ns: Annotated[
        float, Option(min=0, max=1e6, help="The timing noise of a hit, in ns.")
    ] = 10.0,
    wrong_hits: Annotated[
        float, Option(min=0, max=1, help="The share of hits that are up to 2 µs off.")
    ] = 0.0,
    random_hz: opt.RandomHz = 0.0,
    second_pulses: opt.SecondPulses = 0.0,
    sky: Annotated[
        Literal["simple", "hard"],
        Option(
            help="hard adds power lines, rare sources, traffic, flights, a storm and bad clocks."
        ),
    ] = "simple",
    start_ns: Annotated[
        int | None, Option(min=0, max=2**62, help="The DAQ's clock at the start. [default: now]")
    ] = None,
    hits: opt.Hits = False,
    noise_hz: opt.NoiseHz = 200.0,
    truth: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write what each event really is to this CSV file."),
    ] = None,
    table: Annotated[
        Path | None, Option(metavar="FILE", help="Write this CSV file instead of sending.")
    ] = None,
    topic: opt.Topic = "",
    subscribers: opt.Subscribers = 1,
    wait: opt.Wait = 600.0,
    bind: opt.Bind = True,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
) -> None:
    """Simulate showers among background.

    It sends them to the service as a DAQ would, or writes them to a table.
    """
    from wavetag.files.config import load_config
    from wavetag.files.layouts import read_layout
    from wavetag.simulation import feeds
    from wavetag.simulation.dirt import Dirt
    from wavetag.simulation.events import EPOCH_NS, Simulator

    if hits and random_hz and not table:
        raise InputError("--random-hz is for event packets; with --hits, give --noise-hz")
    if table and not (count or duration):
        raise InputError("--table needs --count or --duration")
    array = (settings := load_config(layout=layout, frame=frame)).array
    for path in filter(None, (table, truth)):
        opt.prepare_target(path, array.layout, truth if path is table else None)
    antennas = read_layout(array.layout, array.frame, opt.note, renamed=array.columns)
    simulator = Simulator(
        antennas,
        seed,
        showers,
        curved,
        sigma_ns,
        wrong_share=wrong_hits,
        amplitudes=True,
        site_altitude_m=settings.site.altitude_m,
        hard=sky == "hard",
        dirt=Dirt(random_hz, second_pulses),
    )
    with contextlib.ExitStack() as stack:

        def writer(path: Path) -> TextIO:
            return stack.enter_context(
                stack.enter_context(replacing(path, opt.note)).open("w", newline="")
            )

        if not table:
            interrupted = stack.enter_context(until_interrupted())
            link = opt.link(output, bind, key, peer_key)
            sender = sending.open_sender(stack.enter_context(Sockets()), link, lossless=False)
            opt.note(f"waiting for a subscriber on {output}")
            sending.wait_for_subscribers(sender, subscribers, wait, interrupted)
        start = start_ns if start_ns is not None else EPOCH_NS if table else time.time_ns()
        events: Any = itertools.islice(simulator.events(rate, start), count)
        if duration is not None:
            events = itertools.takewhile(lambda e: e.t0_ns - start < duration * 1e9, events)
        if truth:
            events = feeds.with_truth(events, writer(truth))
        if not table:  # again, since a file that is being written takes Ctrl-C for a failure
            interrupted = stack.enter_context(until_interrupted())
        if table:
            opt.note(
                f"wrote {feeds.write_table(events, antennas, writer(table))} events to {table}"
            )
            return
        ids = antennas.ids[~antennas.masked] if hits else None
        schedule = feeds.simulated(events, start, ids, noise_hz, seed)
        opt.note(
            f"sent {sending.send_on_time(sender, schedule, topic.encode(), interrupted)} packets"
        )


@reads_files
def replay(
    table: opt.TablePaths,
    layout: opt.LayoutPath = None,
    output: Output = DEFAULT_INPUT,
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
    from wavetag.offline.sources import open_source
    from wavetag.simulation import feeds

    settings, link = (
        load_config(config, layout=layout, frame=reading.frame),
        opt.link(output, bind, key, peer_key),
    )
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


def listen(
    input: opt.Services = None,
    standby: opt.Standby = False,
    topic: Annotated[
        str, Option(help="Print only this topic, such as tag.accept.")
    ] = TAG_PREFIX.decode(),
    format: Annotated[Format, Option(help="How to print the tags.")] = Format.table,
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


def record(
    file: Annotated[Path, Argument(help="The recording to create.")],
    input: Annotated[
        list[str] | None,
        Option(
            metavar="ENDPOINT",
            help=f"What to record. [default: {DEFAULT_INPUT}, or {DEFAULT_OUTPUT} with --tags]",
        ),
    ] = None,
    tags: Annotated[
        bool, Option("--tags", help="Archive a service's tags, for read_tags.")
    ] = False,
    standby: opt.Standby = False,
    rotate_mb: Annotated[
        float | None, Option(min=1e-3, help="Start a new file at this size.")
    ] = None,
    rotate_s: Annotated[float | None, Option(min=0.1, help="Start a new file this often.")] = None,
    topic: Annotated[str, Option(help="Take only topics that begin with this.")] = "",
    count: opt.Count = None,
    duration: opt.Duration = None,
    bind: opt.Bind = False,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
) -> None:
    """Save live packets or tags to a file.

    `replay` and `reconstruct` read the packets. `candidates` and `explain` read the tags.
    """
    from wavetag.recorder import Plan, record_pair, record_stream

    endpoints, tags = input or [DEFAULT_OUTPUT if tags else DEFAULT_INPUT], tags or standby
    rest = topic, Plan(file, rotate_mb, rotate_s, count, duration), opt.note
    if standby or len(endpoints) > 1:
        saved, lost = record_pair(opt.services(endpoints, standby, key, peer_key), *rest)
    else:
        saved, lost = record_stream(opt.link(endpoints[0], bind, key, peer_key), *rest)
    where = file.with_stem(f"{file.stem}-*") if rotate_mb or rotate_s else file
    opt.note(
        f"saved {saved} {'tags' if tags else 'packets'} in {where}; {lost} were lost on the way, "
        "by their seq"
    )
