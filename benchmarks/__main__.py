"""Runs the benchmarks, and prints each figure beside its target. Exits 1 if one is missed."""

import argparse
import json
import os
import sys
from pathlib import Path


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one core, for the baselines too
    from benchmarks import (
        bridge,
        compute,
        fast_soak,
        files,
        floors,
        gate,
        hit_soak,
        hits,
        overload,
        released,
        season,
        service,
        showers,
        soak,
        stages,
    )

    usual = [compute.speed, stages.breakdown, compute.scaling, service.round_trip]
    usual += [service.throughput, service.scraping, service.memory, hits.event_builder]
    usual += [compute.beyond_the_plane, service.transports, hits.large_arrays]
    usual += [released.starts, released.bursts, released.hard_sky, released.largest_event]
    usual += [files.clean_csv, gate.gate, bridge.bridge, season.traces, season.season]
    usual += [floors.real_events, floors.short_runs, floors.envelopes]
    usual += [showers.real_showers, showers.at_one_khz, overload.noisy_antennas]
    long = [files.large_tables, soak.soak, fast_soak.fast_soak, hit_soak.hit_soak]
    long += [gate.gate_soak, bridge.bridge_soak]
    groups = {group.__name__: group for group in (*usual, *long)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "groups", nargs="*", help=f"of {', '.join(groups)}; the last {len(long)} only if named"
    )
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="for plots and JSON")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"no such group: {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(f"{'what':<46}{'measured':>11}  {'target':<10}")
    figures = []
    for group in [groups[name] for name in arguments.groups] or usual:
        for figure in group(arguments.out):
            figures.append(figure)
            value = f"{figure.value:,.0f}" if abs(figure.value) >= 100 else f"{figure.value:.3g}"
            verdict = "" if not figure.target else "met" if figure.met else "MISSED"
            row = f"{figure.what:<46}{value + figure.unit:>11}  {figure.target:<12}{verdict:<8}"
            print(row + figure.detail, flush=True)
    report = json.dumps([figure._asdict() for figure in figures], indent=1, default=float)
    (arguments.out / "figures.json").write_text(report)
    sys.exit(0 if all(figure.met for figure in figures) else 1)


if __name__ == "__main__":
    main()
