"""What the bridge counts, and its HTTP routes."""

import contextlib
import math
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wavetag.net.http import METRICS_FORMAT, Reply, listen, server_on

_PREFIX = "wavetag_bridge_"
_STUCK_S, _REPORTING_S = 5.0, 10.0
_DELAYS_S = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0)


class Gauges(Collector):
    """Plain numbers, so that counting costs the forwarding next to nothing."""

    def __init__(self, ids: Sequence[int], triggers: bool) -> None:
        self.forwarded, self.dropped, self.malformed = (Counter(unit=0, centre=0) for _ in range(3))
        self.accepted = self.fail_opens = self.returned = 0
        self.cause: str | None = "starting"
        self.loop_s = self.service_heard_s = -math.inf
        self._triggers, self._hits, self._heard_s = (
            triggers,
            dict.fromkeys(ids, 0),
            dict.fromkeys(ids, -math.inf),
        )
        self.registry = CollectorRegistry()
        text = "From a hit to the request for it, less any delay of its second's first report."
        self._delay = Histogram(
            _PREFIX + "request_delay_seconds", text, buckets=_DELAYS_S, registry=self.registry
        )
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def heard(self, unit: int, hits: int, now_s: float) -> None:
        self._hits[unit] += hits
        self._heard_s[unit] = now_s

    def requested(self, delay_s: float) -> None:
        self._delay.observe(delay_s)

    def collect(self) -> Iterator[Metric]:
        now_s = time.monotonic()
        for name, text, label, values in (
            (
                "forwarded_total",
                "Messages passed on, and requests of our own.",
                "to",
                self.forwarded,
            ),
            (
                "dropped_total",
                "Messages that a peer was not there for, or had no room for.",
                "to",
                self.dropped,
            ),
            (
                "malformed_total",
                "Messages that were passed on but could not be read.",
                "sender",
                self.malformed,
            ),
            ("hits_total", "Trigger times copied to the service.", "unit", self._hits),
        ):
            family = CounterMetricFamily(_PREFIX + name, text, labels=[label])
            for key, value in values.items():
                family.add_metric([str(key)], value)
            yield family
        reporting = sum(now_s - heard_s < _REPORTING_S for heard_s in self._heard_s.values())
        for name, text, number in (
            ("accepted_total", "Accepted tags heard from the service.", self.accepted),
            ("fail_opens_total", "Times that the centre had to take over.", self.fail_opens),
            (
                "seconds_returned_total",
                "Seconds withheld, and then given to the centre.",
                self.returned,
            ),
            ("trigger_mode", "1 if the bridge is meant to trigger.", self._triggers),
            ("units", "Units in the bridge's list.", len(self._hits)),
            ("units_reporting", "Units that sent times in the last ten seconds.", reporting),
            (
                "service_age_seconds",
                "Since the service's last heartbeat.",
                now_s - self.service_heard_s,
            ),
            (
                "loop_age_seconds",
                "Since the forwarding loop last showed life.",
                now_s - self.loop_s,
            ),
        ):
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            yield kind(_PREFIX + name, text, float(number))
        yield GaugeMetricFamily(
            _PREFIX + "triggering", "1 while wavetag triggers.", float(self.cause is None)
        )

    def health(self) -> Reply:
        if (age_s := time.monotonic() - self.loop_s) > _STUCK_S:
            return Reply(503, f"the forwarding loop has not turned for {age_s:.1f} s\n".encode())
        return Reply(
            200, f"ok; the centre triggers: {self.cause}\n".encode() if self.cause else b"ok\n"
        )


@contextlib.contextmanager
def serving(address: str, gauges: Gauges) -> Iterator[None]:
    """Health and readiness are those of the forwarding, which needs no service."""
    routes = {"/metrics": lambda: Reply(200, generate_latest(gauges.registry), METRICS_FORMAT)}
    with listen(address) as listener:
        server = server_on(
            listener, {**routes, "/healthz": gauges.health, "/readyz": gauges.health}
        )
        threading.Thread(target=server.serve_forever, args=(0.5,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
