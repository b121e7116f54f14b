"""From packets to tags, in µs: the mean event, the median event and the median shower."""

import itertools
import pickle
import time
from pathlib import Path

import numpy as np

from wavetag.site.layout import Layout
from wavetag.trigger.pipeline import Pipeline


def job(path, pause_s="0"):
    """After each packet it sleeps for `pause_s`."""
    position_m, stream = pickle.loads(Path(path).read_bytes())
    process = Pipeline(None, Layout.of(np.arange(len(position_m)), position_m)).process
    stream, clock = iter(stream), time.perf_counter_ns

    def stretch():
        times_ns, is_shower = [], []
        for payload, kind in itertools.islice(stream, 1_000):
            start_ns = clock()
            process(payload)
            times_ns.append(clock() - start_ns)
            is_shower.append(kind)
            if float(pause_s):
                time.sleep(float(pause_s))
        us = np.array(times_ns) / 1000
        return us.mean(), np.median(us), np.median(us[is_shower])

    return stretch
