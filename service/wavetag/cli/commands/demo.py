"""`wavetag demo`."""

from typing import Annotated, Literal

from typer import Option

from wavetag.cli import options as opt
from wavetag.errors import InputError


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
    gate: Annotated[
        bool, Option("--gate", help="Also filter 160 kB of data for each event.")
    ] = False,
    monitor: Annotated[bool, Option("--monitor", help="Also serve the live page.")] = False,
    metrics: Annotated[str | None, opt.metrics("a free port")] = None,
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

    if gate and (hits or daq):
        raise InputError("--gate needs event packets, so it goes with neither --hits nor --daq")
    rate_hz = rate or (40.0 if daq else 1000.0)
    plan = DemoPlan(
        duration, rate_hz, hits, monitor, metrics, seed, Dirt(random_hz, second_pulses), gate
    )
    if daq:
        show_daq_demo(plan, is_2026=daq != "gp80")
    else:
        show_demo(plan)
