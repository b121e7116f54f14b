"""Serving HTTP in the processor's spare time, for as long as there is any.

A scrape costs a few milliseconds. At normal priority, however nice, Linux lets it finish its time
slice while the trigger waits for that core, which quadruples the p99. At idle priority the trigger
always comes first, but on a saturated machine a scrape would take seconds, just when it matters.
"""

import contextlib
import os
import threading
import time
from socketserver import BaseServer

_PERIOD_S = 0.5
_MIN_SPARE_CORES = 0.2


def _idle_seconds() -> float:
    """How long the cores that this process may use have been idle. Without Linux, 0."""
    with contextlib.suppress(OSError, AttributeError), open("/proc/stat") as statistics:
        names = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        ticks = sum(int(line.split()[4]) for line in statistics if line.partition(" ")[0] in names)
        return ticks / os.sysconf("SC_CLK_TCK")
    return 0.0


def _accept(server: BaseServer, idle: bool, retired: threading.Event) -> None:
    if idle:  # the threads that answer inherit it
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    while not retired.is_set():
        server.handle_request()


def serve_in_spare_time(server: BaseServer) -> None:
    """Never returns. A thread cannot leave idle priority, so each change starts a new one."""
    idle, before_s = False, _idle_seconds()
    server.timeout = _PERIOD_S
    while True:
        retired, was_idle = threading.Event(), idle
        threading.Thread(target=_accept, args=(server, idle, retired), daemon=True).start()
        while idle == was_idle:
            time.sleep(_PERIOD_S)
            now_s = _idle_seconds()
            idle, before_s = now_s - before_s > _MIN_SPARE_CORES * _PERIOD_S, now_s
        retired.set()
