"""What the demo prints."""

import numpy as np
from rich.console import Console
from rich.live import Live

from wavetag.cli.output import cut_flow_table, new_table
from wavetag.demo import DemoPlan, Outcome, Tally, run_demo
from wavetag.errors import counted
from wavetag.grand.simulation.demo import run_daq_demo
from wavetag.metrics.reading import cut_flow, marks, quantile
from wavetag.simulation.stage import staged

_RECENT, _CANDIDATES = 2000, 8


def _status(tally: Tally) -> str:
    p50, p99 = np.percentile(tally.latency_ns[-_RECENT:], [50, 99]) / 1000
    rate_hz = tally.tags.total() / max(tally.elapsed_s, 1e-3)
    return (
        f"{tally.elapsed_s:5.1f} s  {rate_hz:6,.0f} tags/s  {tally.tags['accept']:4,} accepted  "
        f"latency p50 {p50:.1f} µs, p99 {p99:.1f} µs"
    )


def _candidates(console: Console, outcome: Outcome) -> None:
    headings = ("event", "score", "hits", "zenith°", "azimuth°", "truth", "missed by")
    table = new_table("The best candidates, against the truth", *headings)
    for tag, kind, miss_deg in outcome.candidates[:_CANDIDATES]:
        angles = (f"{tag[key]:.1f}" for key in ("zenith_deg", "azimuth_deg"))
        miss = f"{miss_deg:.2f}°" if kind == "shower" else ""
        table.add_row(
            str(tag["event"]), f"{tag['score']:.1f}", str(tag["n_antennas"]), *angles, kind, miss
        )
    console.print()
    console.print(table)
    kinds = [kind for _, kind, _ in outcome.candidates]
    if showers := kinds.count("shower"):
        console.print(
            f"The {len(kinds)} accepted events hold {showers} showers, and "
            f"{kinds[:showers].count('shower')} of those rank among the best {showers}."
        )


def _summary(console: Console, outcome: Outcome) -> None:
    tally, readings = outcome.tally, outcome.readings
    console.print(cut_flow_table(*cut_flow(readings), marks(readings)))
    truth = new_table("Against the truth", "source", "simulated", "accepted", "share")
    for kind in sorted(outcome.simulated | outcome.accepted, reverse=True):
        simulated, accepted = outcome.simulated[kind], outcome.accepted[kind]
        share = f"{accepted / simulated:.2%}" if simulated else "-"
        truth.add_row(kind, f"{simulated:,}", f"{accepted:,}", share)
    console.print(truth)
    tags = ", ".join(f"{tally.tags[name]:,} {name}" for name in ("accept", "reject", "error"))
    packets, lost = (int(readings[name][""]) for name in ("packets_total", "packets_lost_total"))
    console.print(f"Tags:          {tally.tags.total():,} ({tags}) from {packets:,} packets")
    console.print(f"Lost:          {lost} packets before the service, {tally.missed} tags after it")
    if tally.latency_ns:
        p50, p99, worst = np.percentile(tally.latency_ns, [50, 99, 100]) / 1000
        console.print(
            f"Latency:       p50 {p50:.1f} µs, p99 {p99:.1f} µs, max {worst:.0f} µs in the service"
        )
    for label, name in (("Transit:", "transit_seconds"), ("Wait for hits:", "hit_wait_seconds")):
        if readings[f"{name}_count"][""]:
            p50, p99 = (quantile(readings[f"{name}_bucket"], share) * 1e3 for share in (0.5, 0.99))
            console.print(f"{label:<15}p50 {p50:.2f} ms, p99 {p99:.2f} ms")
    if gate := outcome.gate:
        events = ", ".join(f"{n:,.0f} {name}" for name, n in gate["gate_events_total"].items())
        sizes = gate["gate_bytes_total"]
        held_ms = 1e3 * quantile(gate["gate_held_seconds_bucket"], 0.99)
        console.print(f"Gate:          {events}; p99 of the time held {held_ms:.1f} ms")
        console.print(
            f"Saved:         {sizes['discarded'] / 1e6:,.0f} of {sum(sizes.values()) / 1e6:,.0f} MB"
        )
    if errors := outcome.errors_deg:
        console.print(
            f"Angular error: median {np.median(errors):.2f}°, mean {np.mean(errors):.2f}° "
            f"over {len(errors)} accepted showers"
        )
    _candidates(console, outcome)


def show_demo(plan: DemoPlan) -> None:
    console, printed = Console(highlight=False, markup=False, soft_wrap=True), {0}
    with Live(console=console, auto_refresh=False, transient=True) as live:

        def show(tally: Tally) -> None:
            if tally.latency_ns and console.is_terminal:
                live.update(_status(tally), refresh=True)
            elif int(tally.elapsed_s) not in printed:
                printed.add(int(tally.elapsed_s))
                console.print(_status(tally))

        outcome = run_demo(plan, console.print, show)
    _summary(console, outcome)


def show_daq_demo(plan: DemoPlan, is_2026: bool) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    with staged(plan.metrics) as stage:
        seen = run_daq_demo(
            stage, plan.duration_s, plan.rate_hz, plan.seed, plan.monitor, is_2026, console.print
        )
    table = new_table(
        f"{seen.events:,} events on {seen.units} units",
        "",
        "wavetag",
        "the DAQ's trigger and duplicate filter" if is_2026 else "the DAQ's time window",
    )
    table.add_row(
        "showers captured",
        *(f"{n} of {seen.showers}" for n in (seen.captured, seen.captured_by_rule)),
    )
    table.add_row("events requested", f"{seen.requests:,}", f"{seen.requests_by_rule:,}")
    table.add_row(
        "waveform traffic",
        *(f"{n / 1e6:.1f} MB" for n in (seen.waveform_bytes, seen.waveform_bytes_by_rule)),
    )
    console.print(table)
    console.print(
        f"Traffic saved:   {1 - seen.waveform_bytes / max(seen.waveform_bytes_by_rule, 1):.0%}"
    )
    console.print("Hit to decision: p50 {:.2f} s, p99 {:.2f} s".format(*seen.delay_s))
    console.print(
        f"The bridge wanted {seen.wanted:,} waveforms, and the centre stored {seen.stored:,}."
    )
    console.print(f"The centre had to take over {counted(seen.fail_opens, 'time')}.")
