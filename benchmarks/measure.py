"""Timing on a noisy machine, and the targets that figures are held against."""

import contextlib
import os
import statistics
import time
from typing import NamedTuple

from wavetag.processes import pin


class Figure(NamedTuple):
    what: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def target(self):
        if self.at_least is not None:
            return f"≥ {self.at_least:g}{self.unit}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}{self.unit}"

    @property
    def met(self):
        too_low = self.at_least is not None and not self.value >= self.at_least
        return not (too_low or (self.at_most is not None and not self.value <= self.at_most))


def each_round(jobs, rounds):
    """Seconds per item of {name: (function, items)}. Turns spread the noise evenly."""
    times = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, (function, items) in jobs.items():
            start = time.perf_counter()
            function()
            times[name].append((time.perf_counter() - start) / items)
    return {name: values[1:] for name, values in times.items()}


def interleaved(jobs, rounds=15):
    """The medians of `each_round`."""
    return {name: statistics.median(values) for name, values in each_round(jobs, rounds).items()}


def last_core():
    return [max(os.sched_getaffinity(0))]


@contextlib.contextmanager
def one_core():
    before = os.sched_getaffinity(0)
    pin(last_core())
    try:
        yield
    finally:
        pin(before)


def resident_mb(pid):
    """Of a process and its children. Shared pages count twice, so this errs on the high side."""
    with open(f"/proc/{pid}/statm") as memory, open(f"/proc/{pid}/task/{pid}/children") as children:
        own = int(memory.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
        return own + sum(resident_mb(child) for child in children.read().split())
