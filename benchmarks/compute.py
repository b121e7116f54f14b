"""The library and the pipeline in one process, against NumPy and SciPy."""

import itertools

import numpy as np

import wavetag
from benchmarks.baselines import numpy_fit
from benchmarks.measure import Figure, each_round, interleaved, one_core
from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label, new_figure
from wavetag.analysis.validation.minimiser import minimise_pairs
from wavetag.bench.load import Stream, Workload
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config
from wavetag.trigger.memory import Memory
from wavetag.trigger.pipeline import Pipeline
from wavetag.wire.format import pack

_COUNTS = (3, 10, 30, 100, 300, 1000, 3000, 10_000)
_MAX_PAIRWISE = 1000


def showers(layout, antennas, count):
    simulator = Simulator(layout, shower_share=1.0, curved_share=0.0, antennas=antennas)
    events = list(itertools.islice(simulator.events(1000.0), count))
    return [(layout.position_m[e.antenna], e.time_ns.astype(float)) for e in events]


def packets(stream, count, antennas=20, layout=None, distinct=0):
    workload = Workload(layout or hexagonal_array(), stream, antennas, False, 1, distinct)
    return [event.packets[0] for event in workload.events(range(0, count * 10**6, 10**6))]


def _each(function, items):
    def job():
        for item in items:
            function(*item)

    return job, len(items)


def _batch(events, copies):
    positions, times = (np.concatenate(column * copies) for column in zip(*events, strict=True))
    offsets = np.arange(0, len(times) + 1, len(events[0][1]))
    return lambda: wavetag.reconstruct_batch(positions, times, offsets), len(offsets) - 1


def _fresh(stream, size, rounds, antennas=20, layout=None):
    """A new stretch of the stream for each round: the veto's clock must run on."""
    count, process = size * (rounds + 1), Pipeline(layout=layout).process
    payloads = iter(packets(stream, count, antennas, layout, min(count, 6000)))

    def job():
        for payload in itertools.islice(payloads, size):
            process(payload)

    return job, size


def speed(_out):
    events, rounds = showers(hexagonal_array(), 20, 2000), 21
    for event in events[:100]:  # a baseline that gives other answers would be no baseline
        assert abs(numpy_fit(*event)[0] - wavetag.reconstruct(*event).zenith_deg) < 1e-6
    jobs = {
        "numpy": _each(numpy_fit, events[:300]),
        "batch": _batch(events, 10),
        "call": _each(wavetag.reconstruct, events * 2),
        "showers": _fresh(Stream.showers, 3000, rounds),
        "background": _fresh(Stream.background, 3000, rounds),
    }
    with one_core():
        seconds = interleaved(jobs, rounds)
    for what, name, target in (
        ("reconstruct_batch, per event", "batch", 200),
        ("one reconstruct call", "call", 40),
        ("packet to tag, showers", "showers", 10),
        ("packet to tag, background", "background", 10),
    ):
        detail = f"{seconds[name] * 1e6:.3g} µs against NumPy's {seconds['numpy'] * 1e6:.0f} µs"
        yield Figure(what, seconds["numpy"] / seconds[name], "×", at_least=target, detail=detail)


def beyond_the_plane(_out):
    """The axis, the sky and `select`, each against packet to tag without it, on the same events."""

    def stream(share, amplitudes):
        simulator = Simulator(hexagonal_array(), 1, share, antennas=20, amplitudes=amplitudes)
        return [event.packet() for event in itertools.islice(simulator.events(10.0), 4000)]

    def tagging(events, **settings):
        payloads, pipeline = [pack(event) for event in events], Pipeline(Config(**settings))

        def job():
            pipeline.memory = Memory()
            pipeline.reconfigure(pipeline.config, pipeline.layout)
            for payload in payloads:
                pipeline.process(payload)

        return job, len(payloads)

    plain, mixed, layout = stream(1.0, False), stream(0.01, False), hexagonal_array()
    hits = {key: np.concatenate([e[key] for e in mixed]) for key in ("antenna", "time_ns")}
    hits |= {key: np.repeat([e[key] for e in mixed], 20) for key in ("event", "t0_ns")}
    table = wavetag.read_events(hits, layout)
    jobs = {
        "plain": tagging(plain),
        "axis": tagging(stream(1.0, True)),
        "sky": tagging(plain, site={"latitude_deg": 41, "longitude_deg": 94}),
        "mixed": tagging(mixed),
        "select": (lambda: wavetag.select(table), len(mixed)),
    }
    with one_core():
        us = {name: 1e6 * seconds for name, seconds in interleaved(jobs).items()}
    for what, ours, base, limit in (
        ("the axis, against the rest of packet to tag", us["axis"] - us["plain"], us["plain"], 5),
        ("sky coordinates, likewise", us["sky"] - us["plain"], us["plain"], None),
        ("select on columns, against packet to tag", us["select"], us["mixed"], 1),
    ):
        detail = f"{ours:.1f} µs against {base:.1f} µs"
        yield Figure(what, ours / base, "×", at_most=limit, detail=detail)


def scaling(out):
    layout, rounds = hexagonal_array(max(_COUNTS)), 21
    with one_core():
        jobs = {}
        for count in _COUNTS:
            events = showers(layout, count, max(4, min(400, 20_000 // count)))
            jobs["reconstruct", count] = _each(wavetag.reconstruct, events * 3)
            jobs["packet to tag", count] = _fresh(
                Stream.showers, len(events), rounds, count, layout
            )
            jobs["NumPy/SciPy", count] = _each(numpy_fit, events[:40])
            if count <= _MAX_PAIRWISE:
                pairs = [
                    (*event, np.full(count, 10.0), 1.00014)
                    for event in events[: 1 + 300 // count // 10]
                ]
                jobs["pairwise minimiser", count] = _each(minimise_pairs, pairs)
        turns = each_round(dict(sorted(jobs.items())), rounds)  # those of one kind in a row
    seconds = {job: np.median(values) for job, values in turns.items()}
    figure = new_figure(7.5, 4.5)
    axes = figure.subplots()
    colours = {
        "pairwise minimiser": GREY,
        "NumPy/SciPy": ORANGE,
        "packet to tag": GREEN,
        "reconstruct": BLUE,
    }
    for name, colour in colours.items():
        counts = [count for count in _COUNTS if (name, count) in seconds]
        axes.loglog(
            counts, [seconds[name, n] * 1e6 for n in counts], "o-", color=colour, label=name
        )
    label(axes, "antennas", "µs for each event", "Time against antenna count, one core")
    axes.legend()
    figure.savefig(out / "scaling.png")
    for name in ("reconstruct", "packet to tag"):
        small, large = seconds[name, 1000], seconds[name, 10_000]
        detail = f"{large * 1e6:.0f} µs against {small * 1e6:.1f} µs"
        ratio = np.median(np.divide(turns[name, 10_000], turns[name, 1000]))
        yield Figure(
            f"10,000 against 1,000 antennas, {name}", ratio, "×", at_most=12, detail=detail
        )
