"""The process that serves /metrics, /healthz and /readyz.

In a thread, a scrape would hold the interpreter lock against the trigger for milliseconds, and a
stuck trigger could not be reported. This process ends when its standard input closes, which the
kernel sees to even if the service is killed.
"""

import json
import os
import signal
import socket
import sys
import threading

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from wavetag.metrics.collector import Description, TriggerCollector, seconds_since
from wavetag.metrics.counters import Counters
from wavetag.metrics.priority import serve_in_spare_time
from wavetag.net.http import METRICS_FORMAT, Reply, server_on


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # sent to the whole group
        signal.signal(number, signal.SIG_IGN)
    listener, memory, service = map(int, sys.argv[1:4])
    counters, about = Counters(memory), Description(*json.loads(sys.argv[4]))
    collector, registry = TriggerCollector(counters, about), CollectorRegistry()
    registry.register(collector)
    ProcessCollector(pid=lambda: service, registry=registry)

    def health() -> Reply:
        age_s = seconds_since(counters.record["loop_ns"])
        if counters.record["ready"] and age_s > about.stuck_after_s:
            return Reply(503, f"the trigger loop has been stuck for {age_s:.1f} s\n".encode())
        return Reply(200, b"ok\n")

    routes = {
        "/metrics": lambda: Reply(
            200, generate_latest(registry) + collector.antenna_text(), METRICS_FORMAT
        ),
        "/healthz": health,
        "/readyz": lambda: health() if counters.record["ready"] else Reply(503, b"not ready\n"),
    }
    server = server_on(socket.socket(fileno=listener), routes)
    threading.Thread(target=serve_in_spare_time, args=(server,), daemon=True).start()
    sys.stdin.buffer.read()
    os._exit(0)


if __name__ == "__main__":
    main()
