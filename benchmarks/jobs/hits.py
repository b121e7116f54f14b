"""From hit packets to tags: ns for each hit, and checksums of the showers and of all events."""

import pickle
import time
import zlib
from pathlib import Path

import msgpack
import numpy as np

from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import POLL_NS, HitPipeline


def job(path):
    position_m, stream = pickle.loads(Path(path).read_bytes())
    layout = Layout.of(np.arange(len(position_m)), position_m)

    def run():
        pipeline, polled_ns, tags = HitPipeline(Config(hits={"enabled": True}), layout), 0, []
        start = time.perf_counter()
        for at_ns, payload in stream:
            pipeline.process(payload, b"", at_ns)
            if at_ns - polled_ns >= POLL_NS:
                polled_ns = at_ns
                tags += [bytes(tag) for _, tag in pipeline.poll(at_ns)]
        tags += [bytes(tag) for _, tag in pipeline.flush()]
        seconds, record = time.perf_counter() - start, pipeline.counters.record
        assert record["overflow_hits"] == record["late_hits"] == 0
        events = [(tag["accept"], tag["time_ns"]) for tag in map(msgpack.unpackb, tags)]
        # Versions differ in a chance hit here and there, and in which few chance hits make a front.
        showers = [min(times) // 10**6 for accept, times in events if accept and len(times) > 6]
        sums = (zlib.crc32(repr(own).encode()) for own in (showers, events))
        return 1e9 * seconds / int(record["hits"]), *sums

    return run
