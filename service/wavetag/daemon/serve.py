"""The life of the service: start, reload, stop."""

import gc
import logging
import os
import signal
from collections.abc import Callable
from pathlib import Path

import zmq

from wavetag.daemon.loop import IDLE_MS, Loop
from wavetag.daemon.memory_file import MemoryFile
from wavetag.daemon.reloading import Reloader, checked_layout, links_of
from wavetag.daemon.remarks import Remarks
from wavetag.daemon.time_scale import TimeScaleCheck
from wavetag.daemon.warmup import warm_up
from wavetag.files.config import unknown_variables
from wavetag.metrics.collector import Description
from wavetag.metrics.supervisor import Exporter
from wavetag.net.inlet import Inlet
from wavetag.net.sockets import Sockets
from wavetag.net.watching import Doorman
from wavetag.processes import Supervisor, pin
from wavetag.site.settings import Config
from wavetag.software import SOFTWARE
from wavetag.trigger.hit_pipeline import HitPipeline
from wavetag.trigger.pipeline import Pipeline
from wavetag_kernels.native.stopwatch import monotonic_ns
from wavetag_kernels.plane.fit import Flag

log = logging.getLogger("wavetag")
_LINGER_USED = 0.98  # of its length: libzmq counts whole milliseconds


def serve(load: Callable[[], Config], file: Path | None = None) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP calls `load` again, which reads `file`."""
    early_reloads: list[bool] = []
    signal.signal(signal.SIGHUP, lambda *_: early_reloads.append(True))
    for number in (signal.SIGTERM, signal.SIGINT):  # nothing to flush yet, and a compiler to outrun
        signal.signal(number, lambda *_: os._exit(0))
    config, reloader = load(), Reloader(load, file)
    layout, links = checked_layout(config), links_of(config)
    for name in unknown_variables():
        log.warning("the variable %s is not a setting, and has no effect", name)
    limits = config.metrics.stuck_after_s, config.metrics.max_antennas
    about = Description(config.instance, SOFTWARE, [flag.name for flag in Flag], *limits)

    with Exporter(config.metrics.address, about) as exporter, Sockets() as sockets:
        record = exporter.counters.record
        record["loop_ns"] = record["packet_ns"] = monotonic_ns()
        exporter.counters.set_cuts(config.cuts.names)
        pin(config.tuning.cpus)

        def count_denial() -> None:
            record["denied"] += 1
            log.warning("refused a client whose key is not among those allowed in [security]")

        for link in links:
            if link.keys:
                link.keys.on_denied = count_denial
        queue = {zmq.SNDHWM: config.output.queue, zmq.LINGER: int(config.output.linger_s * 1000)}
        outlet = sockets.new(zmq.XPUB, links[1], {**queue, zmq.XPUB_VERBOSE: 1})
        doorman = Doorman(sockets, outlet, links[1])
        warm_up(config.hits.enabled)
        kind = HitPipeline if config.hits.enabled else Pipeline
        pipeline = kind(config, layout, exporter.counters)
        pipeline.on_error = lambda error: log.warning("bad packet: %s", error)
        memory_file = MemoryFile(pipeline)
        gc.collect()
        gc.freeze()  # the compiler's objects would make each full collection take 100 ms
        inlet = Inlet(sockets, links[0], config.input, IDLE_MS)
        loop = Loop(pipeline, inlet, outlet, doorman)
        supervisor = Supervisor()
        loop.each_second = [exporter.revive, memory_file.save_if_due, supervisor.alive]
        loop.each_second += [TimeScaleCheck(pipeline), Remarks(pipeline)]

        def reload(*_: object) -> None:
            loop.between_packets(lambda: reloader.reload(pipeline, links))

        signal.signal(signal.SIGHUP, reload)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: loop.stop())
        if early_reloads:
            reload()
        record["loop_ns"], record["ready"] = monotonic_ns(), 1
        log.info(
            "ready: %s from %s, tags on %s, metrics on http://%s/metrics, %d antennas, config %s",
            *("hits" if config.hits.enabled else "events", links[0].endpoint, links[1].endpoint),
            *(config.metrics.address, len(layout), pipeline.digest),
        )
        supervisor.ready()
        loop.run(config.tuning.busy_poll)
        record["ready"] = 0
        memory_file.save_and_wait()
        log.info("stopping after %d packets, %d lost", record["packets"], record["lost"])
        _close(sockets, config.output.linger_s)


def _close(sockets: Sockets, linger_s: float) -> None:
    """When the linger runs out, libzmq drops the queued tags. Only the time tells of it. A signal
    with a handler would end the wait too, and pyzmq would not say so."""
    for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    start_ns = monotonic_ns()
    sockets.close()
    if 0 < linger_s * _LINGER_USED <= (monotonic_ns() - start_ns) * 1e-9:
        log.warning(
            "a reader had not taken all its tags after %g s, and loses the rest; "
            "raise output.linger_s",
            linger_s,
        )
