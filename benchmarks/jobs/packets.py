"""From packets to tags: the mean and the 99th percentile, in µs."""

import itertools
import pickle
import time
from pathlib import Path

import numpy as np

from wavetag.trigger.pipeline import Pipeline


def job(path):
    payloads, process = iter(pickle.loads(Path(path).read_bytes())), Pipeline().process

    def stretch():
        clock_ns = [time.perf_counter_ns()]
        for payload in itertools.islice(payloads, 1_000):
            process(payload)
            clock_ns.append(time.perf_counter_ns())
        return np.diff(clock_ns).mean() / 1000, np.percentile(np.diff(clock_ns), 99) / 1000

    return stretch
