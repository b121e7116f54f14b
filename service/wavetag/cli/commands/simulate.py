"""`wavetag simulate`."""

import contextlib
import itertools
import time
from pathlib import Path
from typing import Annotated, Any, Literal, TextIO

from typer import Option

from wavetag.cli import options as opt
from wavetag.errors import InputError
from wavetag.files.saving import replacing
from wavetag.net import sender as sending
from wavetag.net.sockets import Sockets
from wavetag.processes import until_interrupted
from wavetag.wire.endpoints import DEFAULT_INPUT


def simulate(
    output: opt.Target = DEFAULT_INPUT,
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
    data: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Also push each event's data here, for a gate.")
    ] = None,
    data_kb: Annotated[float, Option(min=0, max=1e5, help="The size of that data.")] = 160.0,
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
    from wavetag.simulation import feeds
    from wavetag.simulation.dirt import Dirt
    from wavetag.simulation.events import EPOCH_NS, Simulator
    from wavetag.tables.layouts import read_layout

    if hits and random_hz and not table:
        raise InputError("--random-hz is for event packets; with --hits, give --noise-hz")
    if data and (hits or table):
        raise InputError("--data goes with event packets, and not with --hits or --table")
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
        config=settings,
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
            sockets = stack.enter_context(Sockets())
            sender = sending.open_sender(sockets, link, lossless=False)
            opt.note(f"waiting for a subscriber on {output}")
            sending.wait_for_subscribers(sender, subscribers, wait, interrupted)
            then = []
            if data:
                opt.note(f"waiting for a gate on {data}")
                to_gate = opt.link(data, bind, key, peer_key)
                then = [sending.data_sender(sockets, to_gate, int(1000 * data_kb), interrupted)]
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
        sent = sending.send_on_time(sender, schedule, topic.encode(), interrupted, *then)
        opt.note(f"sent {sent} packets")
