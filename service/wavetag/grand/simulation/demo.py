"""`wavetag demo --daq`: stand-in units and centre here, the bridge and the service as
children."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wavetag.errors import RunError
from wavetag.grand.daq import rules
from wavetag.grand.daq.messages import Encoding
from wavetag.grand.simulation import standins
from wavetag.metrics.reading import quantile, read_metrics
from wavetag.net.http import free_addresses, wait_until_ready
from wavetag.processes import until_interrupted
from wavetag.simulation.events import SHOWER, SimulatedEvent, Simulator
from wavetag.simulation.stage import Stage
from wavetag.site.layout import hexagonal_array
from wavetag.tables.layouts import write_layout
from wavetag_kernels.aliases import Integers

_UNITS, _NOISE_HZ, _SHOWERS_HZ = 48, 100.0, 2.0
_SETTINGS = "[hits]\nenabled = true\nwait_s = 2.5\n"
_STEP_S, _START_S, _LAST_WAIT_S = 0.01, 60.0, 3.5


class DaqOutcome(NamedTuple):
    units: int
    events: int
    showers: int
    captured: int
    captured_by_rule: int
    requests: int
    requests_by_rule: int
    waveform_bytes: int
    waveform_bytes_by_rule: int
    wanted: int
    stored: int
    fail_opens: int
    delay_s: tuple[float, float]  # from a hit to its request: the median, and the 99th percentile


def _hits(
    events: list[SimulatedEvent], start_ns: int, seconds: float, seed: int
) -> tuple[Integers, Integers]:
    rng = np.random.default_rng(seed)
    noise = rng.poisson(_NOISE_HZ * _UNITS * seconds)
    stamps_ns = np.concatenate(
        [
            start_ns + rng.integers(0, int(seconds * 1e9), noise),
            *(e.t0_ns + e.time_ns for e in events),
        ]
    )
    units = np.concatenate([rng.integers(0, _UNITS, noise), *(e.antenna for e in events)])
    return stamps_ns[order := np.argsort(stamps_ns)], units[order]


def _captured(showers: list[SimulatedEvent], stamps_ns: set[int]) -> int:
    """Those with enough of their waveforms to reconstruct."""
    return sum(len(stamps_ns & set((s.t0_ns + s.time_ns).tolist())) >= 5 for s in showers)


def run_daq_demo(
    stage: Stage,
    seconds: float,
    rate_hz: float,
    seed: int,
    monitor: bool,
    is_2026: bool,
    say: Callable[[str], None],
) -> DaqOutcome:
    layout, spare = hexagonal_array(_UNITS), free_addresses(1 + 2 * _UNITS + len(stage.addresses))
    gauges, *ports = (port for port in spare if port not in stage.addresses)
    own, listen = ([f"tcp://{port}" for port in ports[i : 2 * _UNITS : 2]] for i in (0, 1))
    encoding = Encoding.matched if is_2026 else Encoding.text
    places_m = dict(enumerate(layout.position_m))
    files = {name: stage.folder / name for name in ("layout.csv", "units.csv", "site.toml")}
    write_layout(files["layout.csv"], layout, say)
    files["units.csv"].write_text(
        "id,unit,listen\n" + "".join(map("{},{},{}\n".format, layout.ids, own, listen))
    )
    files["site.toml"].write_text(_SETTINGS)
    with contextlib.ExitStack() as stack:
        units = [stack.enter_context(standins.Unit(endpoint, encoding)) for endpoint in own]
        links = ("--output", stage.packets, "--input", stage.tags, "--metrics", gauges)
        bridge = stage.start("bridge", "--units", files["units.csv"], "--mode", "trigger", *links)
        stage.start_service(say, "--config", files["site.toml"], "--layout", files["layout.csv"])
        wait_until_ready(bridge, f"http://{gauges}/readyz")
        if monitor:
            stage.start_monitor(say, "--bridge", gauges)
        # Ours is the better veto on repeats, so the centre's own filter is off, as the manual says.
        steered, ends = rules.Trigger2026(places_m, drops_duplicates=False), dict(enumerate(listen))
        centre = stack.enter_context(
            standins.Centre2026(ends, trigger=steered) if is_2026 else standins.Centre(ends)
        )
        interrupted = stack.enter_context(until_interrupted())

        def run_until(done: Callable[[], object]) -> None:
            while not done():
                for unit in units:
                    unit.step()
                centre.step()
                time.sleep(_STEP_S)

        def reading(name: str) -> dict[str, float]:
            if not (readings := read_metrics(gauges, "bridge_units")):
                raise RunError("the bridge stopped during the demo")
            return readings[f"bridge_{name}"]

        give_up_s = time.monotonic() + _START_S
        run_until(
            lambda: (
                (reading("triggering")[""] and all(u.running for u in units))
                or time.monotonic() > give_up_s
            )
        )
        say(
            f"{_UNITS} stand-in units take data for {seconds:g} s, with {_NOISE_HZ:g} Hz of "
            "noise each."
        )
        start_ns = time.time_ns()
        stream = Simulator(layout, seed, min(_SHOWERS_HZ / rate_hz, 0.5)).events(rate_hz, start_ns)
        events = list(itertools.takewhile(lambda e: e.t0_ns < start_ns + seconds * 1e9, stream))
        (stamps_ns, owners), given = _hits(events, start_ns, seconds, seed), 0

        def feed() -> bool:
            nonlocal given
            due = int(stamps_ns.searchsorted(time.time_ns()))
            for stamp, owner in zip(
                stamps_ns[given:due].tolist(), owners[given:due].tolist(), strict=True
            ):
                units[owner].hit(stamp)
            given = due
            return given == len(stamps_ns) or interrupted()

        run_until(feed)
        for unit in units:  # a hit in a later second makes each report its last one
            unit.hit(time.time_ns() + 10**9)
        end_s = time.monotonic() + _LAST_WAIT_S
        run_until(lambda: time.monotonic() > end_s)
        wanted = int(sum(reading("waveforms_wanted_total").values()))
        delays = reading("request_delay_seconds_bucket")
        fail_opens = reading("fail_opens_total")[""]

    stamps_ns, owners = stamps_ns[:given], owners[:given]
    events = [event for event in events if given and event.t0_ns <= stamps_ns[-1]]
    showers, each_second = [event for event in events if event.kind == SHOWER], stamps_ns // 10**9
    trigger = rules.Trigger2026(places_m) if is_2026 else rules.Trigger()
    by_rule = [
        event
        for own in (each_second == second for second in np.unique(each_second))
        for event in trigger.events(stamps_ns[own], owners[own], np.ones(own.sum()))
    ]
    return DaqOutcome(
        *(_UNITS, len(events), len(showers)),
        _captured(showers, {stored.stamp_ns for stored in centre.stored}),
        _captured(showers, {stamp for event in by_rule for stamp, _ in event}),
        *(len({stored.number for stored in centre.stored}), len(by_rule)),
        sum(stored.size for stored in centre.stored),
        sum(map(len, by_rule)) * standins.waveform_bytes(encoding),
        *(wanted, len(centre.stored), int(fail_opens)),
        (quantile(delays, 0.5), quantile(delays, 0.99)),
    )
