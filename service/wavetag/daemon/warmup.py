"""Getting the kernels compiled and into memory before the first packet.

Run as a module, this fills the compile cache: `python -m wavetag.daemon.warmup [--hits]`.
"""

import logging
import subprocess
import sys

from wavetag.processes import child
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config, Hits
from wavetag.trigger.hit_pipeline import HitPipeline
from wavetag.trigger.pipeline import Pipeline
from wavetag.wire.format import pack
from wavetag_kernels.native.cache import DigestCache, is_writable

log = logging.getLogger("wavetag")


def _exercise(hits: bool) -> None:
    layout = hexagonal_array()
    ids = layout.ids[:8].tolist()
    if hits:
        builder = HitPipeline(Config(hits=Hits(buffer_hits=1000)), layout)
        for antenna in ids:
            builder.process(pack({"antenna": antenna, "time_ns": [0]}), b"", 1)
        list(builder.flush())
    else:
        pipeline = Pipeline(layout=layout)
        pipeline.process(pack({"event": 0, "t0_ns": 10**9, "antenna": ids, "time_ns": [0] * 8}))
        pipeline.process(b"")


def warm_up(hits: bool) -> None:
    """A compiler keeps over 100 MB for good, so where there is a cache, a child fills it."""

    def compile_elsewhere() -> None:
        DigestCache.on_miss = None
        log.info("compiling the kernels, which takes under a minute")
        if not is_writable():
            log.warning("cannot write their cache; set WAVETAG_CACHE_DIR")
            return
        with child(__name__, *["--hits"] * hits, stdin=subprocess.DEVNULL) as compiler:
            compiler.wait()

    DigestCache.on_miss = compile_elsewhere
    try:
        _exercise(hits)
    finally:
        DigestCache.on_miss = None


if __name__ == "__main__":
    _exercise("--hits" in sys.argv)
