"""The life of the service: start, reload, stop."""

import gc
import logging
import os
import signal
from collections.abc import Callable

import zmq

from wavetag.daemon.loop import IDLE_MS, Loop
from wavetag.daemon.memory_file import MemoryFile
from wavetag.daemon.time_scale import TimeScaleCheck
from wavetag.daemon.warmup import warm_up
from wavetag.errors import InputError, log_note
from wavetag.files.config import unknown_variables
from wavetag.files.layouts import layout_of
from wavetag.metrics.collector import Description
from wavetag.metrics.supervisor import Exporter
from wavetag.net.inlet import Inlet
from wavetag.net.keys import load_keys
from wavetag.net.sockets import Link, Sockets
from wavetag.net.watching import Doorman
from wavetag.processes import Supervisor, pin
from wavetag.site.changes import changed_antennas, changed_settings
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.software import SOFTWARE
from wavetag.trigger.feasibility import why_steep_showers_fail
from wavetag.trigger.hit_pipeline import HitPipeline
from wavetag.trigger.pipeline import Frames, Pipeline, Trigger
from wavetag_kernels.native.stopwatch import monotonic_ns
from wavetag_kernels.plane.fit import Flag

log = logging.getLogger("wavetag")
_LINGER_USED = 0.98  # of its length: libzmq counts whole milliseconds

_NEED_RESTART = ("instance", "input", "output", "metrics", "tuning")


def links_of(config: Config) -> tuple[Link, Link]:
    security, links = config.security, []
    for name, side in (("input", config.input), ("output", config.output)):
        server = getattr(security, f"{name}_server_key")
        own = "allowed_senders" if name == "input" else "allowed_readers"
        allowed = (*security.allowed_clients, *getattr(security, own))
        peers = allowed if side.bind else [server] if server else []
        peer_setting = f"{own} or allowed_clients" if side.bind else f"{name}_server_key"
        keys = load_keys(
            security.key, peers, side.bind, ("security.key", f"security.{peer_setting}")
        )
        links.append(Link(side.endpoint, side.bind, keys))
    return links[0], links[1]


def _layout(config: Config) -> Layout:
    layout = layout_of(config, log_note)
    if cause := why_steep_showers_fail(config, layout):
        log.warning("%s", cause)
    return layout


def _reload(load: Callable[[], Config], trigger: Trigger, links: tuple[Link, Link]) -> list[Frames]:
    old, record = trigger.config, trigger.counters.record
    try:
        config = load()
        layout, new_links = _layout(config), links_of(config)
        if config.hits.enabled != old.hits.enabled:
            raise InputError("hits.enabled cannot change without a restart")
    except Exception as error:  # whatever a file holds, the run goes on
        record["failed_reloads"] += 1
        record["reload_failing"] = 1
        log.error("reload refused, and the old settings stay: %s", error)
        return []
    stale = [name for name in _NEED_RESTART if getattr(config, name) != getattr(old, name)]
    for link, new in zip(links, new_links, strict=True):
        if (
            link.keys
            and new.keys
            and link.bind
            and new.bind
            and link.keys.public == new.keys.public
        ):
            link.keys.peers = new.keys.peers
        elif link.keys != new.keys:
            stale.append("security")
    if stale:
        log.warning("changes to %s wait for a restart", ", ".join(dict.fromkeys(stale)))
    kept = {name: getattr(old, name) for name in _NEED_RESTART}
    config = config.model_copy(update=kept)
    changes = [*changed_settings(old, config), *changed_antennas(trigger.layout, layout)]
    tags = trigger.reconfigure(config, layout)
    record["reloads"] += 1
    record["reload_failing"] = 0
    log.info(
        "reloaded: config %s, %d antennas; %s",
        trigger.digest,
        len(layout),
        "; ".join(changes) or "nothing changed",
    )
    return tags


def serve(load: Callable[[], Config]) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP calls `load` again."""
    early_reloads: list[bool] = []
    signal.signal(signal.SIGHUP, lambda *_: early_reloads.append(True))
    for number in (signal.SIGTERM, signal.SIGINT):  # nothing to flush yet, and a compiler to outrun
        signal.signal(number, lambda *_: os._exit(0))
    config = load()
    layout, links = _layout(config), links_of(config)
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
        outlet = sockets.new(zmq.PUB, links[1], queue)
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
        loop.each_second.append(TimeScaleCheck(pipeline))

        def reload(*_: object) -> None:
            loop.between_packets(lambda: _reload(load, pipeline, links))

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
    """When the linger runs out, libzmq drops the queued tags. Only the time tells of it."""
    start_ns = monotonic_ns()
    sockets.close()
    if 0 < linger_s * _LINGER_USED <= (monotonic_ns() - start_ns) * 1e-9:
        log.warning(
            "a reader had not taken all its tags after %g s, and loses the rest; "
            "raise output.linger_s",
            linger_s,
        )
