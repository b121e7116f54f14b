"""Getting the kernels compiled and into memory before the first packet.

Run as a module, this fills the compile cache: `python -m wavetag.daemon.warmup [--hits]`.
"""

import contextlib
import logging
import subprocess
import sys
from collections.abc import Callable

from wavetag.daemon.event_pump import pump_events
from wavetag.daemon.hit_pump import pump_hits
from wavetag.net.raw import WireState
from wavetag.processes import child
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config, Hits
from wavetag.trigger.hit_pipeline import HitPipeline
from wavetag.trigger.pipeline import Pipeline
from wavetag.wire.format import pack
from wavetag_kernels.native.cache import DigestCache, is_writable
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.native.linking import live_to_compile, take_over_numba
from wavetag_kernels.native.parts import leading, linked, parts_of

log = logging.getLogger("wavetag")

_REPORT_S = 5.0
_MODULES = {False: pump_events.__module__, True: pump_hits.__module__}


def pump_for(pipeline: Pipeline | HitPipeline) -> Callable[..., int]:
    """While it runs, other threads have the interpreter."""
    function: Callable[..., int] = pump_hits if isinstance(pipeline, HitPipeline) else pump_events
    return entry(function, WireState.array(), *pipeline.arguments, nogil=True)


def exercise(hits: bool, leads: bool = True) -> None:
    layout = hexagonal_array()
    ids, config = layout.ids[:8].tolist(), Config(hits=Hits(buffer_hits=1000))
    with linked(_MODULES[hits], leading(_MODULES[hits]) if leads else contextlib.nullcontext()):
        pipeline = HitPipeline(config, layout) if hits else Pipeline(config, layout)
        pump_for(pipeline)
    if isinstance(pipeline, HitPipeline):
        for antenna in ids:
            pipeline.process(pack({"antenna": antenna, "time_ns": [0]}), b"", 1)
        list(pipeline.flush())
    else:
        pipeline.process(pack({"event": 0, "t0_ns": 10**9, "antenna": ids, "time_ns": [0] * 8}))
        pipeline.process(b"")


def progress(hits: bool) -> str:
    parts = parts_of(_MODULES[hits])
    return f"compiled {sum(part.is_compiled for part in parts)} of {len(parts)} kernels"


def warm_up(hits: bool) -> None:
    """A compiler keeps over 100 MB for good, so where there is a cache, a child fills it."""

    def compile_elsewhere() -> None:
        DigestCache.on_miss = None
        log.info("compiling the kernels, once for this machine and version")
        if not is_writable():
            log.warning("cannot write their cache; set WAVETAG_CACHE_DIR")
            return
        with (
            leading(_MODULES[hits]),
            child(__name__, *["--hits"] * hits, stdin=subprocess.DEVNULL) as compiler,
        ):
            while compiler.poll() is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    compiler.wait(_REPORT_S)
                log.info("%s", progress(hits))

    take_over_numba()
    DigestCache.on_miss = compile_elsewhere
    try:
        exercise(hits, leads=False)
    finally:
        DigestCache.on_miss = None


if __name__ == "__main__":
    live_to_compile()
    exercise("--hits" in sys.argv, leads=False)
