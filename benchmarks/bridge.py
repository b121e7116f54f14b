"""The bridge to GRANDProto300's DAQ: its load, and its delay beside a bare `zmq.proxy`."""

import contextlib
import multiprocessing
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq

from benchmarks.measure import Figure, last_core
from benchmarks.released import cpu_s
from wavetag.grand.daq import messages
from wavetag.net.http import free_addresses, wait_until_ready
from wavetag.net.sockets import Link, Sockets
from wavetag.processes import child, pin

_UNITS, _HITS_HZ, _SECONDS = 300, 1000, 6
_SOAK_ROUNDS, _COUNTED_S = 5, 22  # of eleven harms each; and the longest that a count takes


def _proxy(unit, listen):
    context = zmq.Context()
    inner, outer = context.socket(zmq.DEALER), context.socket(zmq.ROUTER)
    inner.identity = b"proxy"
    inner.connect(unit)
    outer.bind(listen)
    zmq.proxy(outer, inner)


def _pair(sockets, unit, listen):
    """A unit, the route from it to the centre, and the centre."""
    router = sockets.open(zmq.ROUTER, Link(unit, True), {zmq.RCVTIMEO: 30_000})
    options = {zmq.IDENTITY: messages.CENTRE_IDENTITY, zmq.RCVTIMEO: 30_000}
    centre = sockets.open(zmq.DEALER, Link(listen), options)
    centre.send_multipart([b"\0", messages.mode_frame(2), messages.message(messages.Type.greeting)])
    return router, router.recv_multipart()[:-3], centre


def _delay_s(pair, payload):
    unit, route, centre = pair
    start_s = time.perf_counter()
    unit.send_multipart([*route, b"\0", payload])
    centre.recv_multipart()
    return time.perf_counter() - start_s


def bridge(out):
    hits, tags, gauges, *ports = free_addresses(5 + 2 * _UNITS)
    ends = [(f"tcp://{a}", f"tcp://{b}") for a, b in zip(ports[::2], ports[1::2], strict=True)]
    rows = "".join(f"{i},{a},{b}\n" for i, (a, b) in enumerate(ends[:_UNITS]))
    (units := out / "units.csv").write_text("id,unit,listen\n" + rows)
    links = ("--output", f"tcp://{hits}", "--input", f"tcp://{tags}", "--metrics", gauges)
    with contextlib.ExitStack() as stack:
        process = stack.enter_context(child("wavetag", "bridge", "--units", units, *links))
        proxy = multiprocessing.get_context("spawn").Process(target=_proxy, args=ends[-1])
        proxy.start()
        stack.callback(proxy.kill)
        wait_until_ready(process, f"http://{gauges}/readyz")
        sockets = stack.enter_context(Sockets(2 * _UNITS + 16))
        fed = sockets.open(zmq.SUB, Link(f"tcp://{hits}"), {zmq.SUBSCRIBE: b""})
        *pairs, bare = (_pair(sockets, *end) for end in ends)
        for pid in (process.pid, proxy.pid):
            pin(last_core(), pid)
        rng, ours, theirs, before_s = np.random.default_rng(1), [], [], cpu_s(process.pid)
        for second in range(_SECONDS):
            stamps_ns = (1_800_000_000 + second) * 10**9 + np.sort(rng.integers(0, 10**9, _HITS_HZ))
            payload = messages.times(stamps_ns, messages.Encoding.text)
            for pair in pairs:
                for delays, route in ((ours, pair), (theirs, bare)):
                    time.sleep(0.5 / _UNITS)
                    delays.append(_delay_s(route, payload))
                while fed.poll(0):
                    fed.recv()
        share = (cpu_s(process.pid) - before_s) / _SECONDS
    yield Figure("bridge, 300 units at 1 kHz: share of a core", 100 * share, "%", at_most=100)
    ours, theirs = statistics.median(ours) * 1e6, statistics.median(theirs) * 1e6
    detail = f"{ours:.0f} µs against {theirs:.0f} µs"
    yield Figure(
        "bridge delay against zmq.proxy, p50", ours / theirs, "×", at_most=2, detail=detail
    )


def bridge_soak(out):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from daq_chaos import DaqChaos
    from rig import Bench

    seed = int(time.time())
    for encoding in (messages.Encoding.text, messages.Encoding.matched):
        with tempfile.TemporaryDirectory(dir=out) as folder, Bench(Path(folder)) as bench:
            (chaos := DaqChaos(bench, encoding, seed)).run(_SOAK_ROUNDS)
            chaos.daq.wait(_COUNTED_S)
            name, uncounted = f"bridge soak, {encoding.name}", len(chaos.uncounted())
            detail = f"{len(chaos.lost()):,} of {len(chaos.showers):,} were lost; seed {seed}"
        yield Figure(f"{name}: lost, not counted", uncounted, "", at_most=0, detail=detail)
        yield Figure(f"{name}: stored twice", chaos.stored_twice(), "", at_most=0)
        well_s = chaos.longest_well_while_losing_s()
        yield Figure(f"{name}: well while losing", well_s, " s", at_most=6)
