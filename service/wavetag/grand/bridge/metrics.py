"""What the bridge counts, and its HTTP routes."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wavetag.grand.bridge.handover import NO_CENTRE
from wavetag.net.http import Reply

_PREFIX = "wavetag_bridge_"
_STUCK_S, _REPORTING_S = 5.0, 10.0
_DELAYS_S = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0)
TROUBLES = ("shortfall", "no_data", "format", "delay", "centre", "idle", "late")
_MEANINGS = {
    "forwarded_total": "Messages passed on, and requests of our own.",
    "dropped_total": "Messages that a peer was not there for, or had no room for.",
    "malformed_total": "Messages that were passed on but could not be read.",
    "hits_total": "Trigger times that the units reported.",
    "waveforms_wanted_total": "Waveforms that the bridge or the centre has asked for.",
    "waveforms_passed_total": "Wanted waveforms that passed to the centre.",
    "waveforms_lost_total": "Wanted waveforms that did not pass in time.",
    "waveforms_unsound_total": "Answers without a sound block. They count as lost.",
    "trouble": "1 while this cause makes /healthz fail.",
    "accepted_total": "Accepted tags heard from the service.",
    "events_incomplete_total": "Wanted events of which a waveform or more was lost.",
    "events_refused_total": "Wanted events that a centre of 2026 did not request.",
    "fail_opens_total": "Times that the centre had to take over.",
    "seconds_returned_total": "Seconds withheld, and then given to the centre.",
    "seconds_lost_total": "Seconds wholly or partly lost, for want of the bridge or the centre.",
    "disagreements_total": "Events on which two services decided differently.",
    "decision_delay_seconds": "From a second's times to the decision; the median of the last five.",
    "trigger_mode": "1 if the bridge is meant to trigger.",
    "triggering": "1 while wavetag triggers.",
    "units": "Units in the bridge's list.",
    "units_reporting": "Units that sent times in the last ten seconds.",
    "service_age_seconds": "The time since the service's last heartbeat.",
    "loop_age_seconds": "The time since the forwarding loop last showed life.",
}


def _family(name: str, label: str | None, values: Mapping[Any, float]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(_PREFIX + name, _MEANINGS[name], labels=[label] if label else [])
    for key, value in values.items():
        family.add_metric([str(key)], float(value))
    return family


class Gauges(Collector):
    """Plain numbers, so that counting costs the forwarding next to nothing."""

    def __init__(self, ids: Sequence[int], triggers: bool) -> None:
        self.forwarded, self.dropped, self.malformed = (Counter(unit=0, centre=0) for _ in range(3))
        self._hits, self.wanted, self.passed, self.lost, self.unsound = (
            Counter(dict.fromkeys(ids, 0)) for _ in range(5)
        )
        self.accepted = self.incomplete = self.refused = self.disagreements = 0
        self.fail_opens = self.returned = self.seconds_lost = 0
        self.cause: str | None = "starting"
        self.troubles, self.caution, self.delay_s = dict[str, str](), "", 0.0
        self.loop_s = self.service_heard_s = -math.inf
        self._triggers, self._heard_s = triggers, dict.fromkeys(ids, -math.inf)
        self.registry = CollectorRegistry()
        text = "From a hit to the decision on it, less any delay of its second's first reports."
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
        yield _family("forwarded_total", "to", self.forwarded)
        yield _family("dropped_total", "to", self.dropped)
        yield _family("malformed_total", "sender", self.malformed)
        yield _family("hits_total", "unit", self._hits)
        yield _family("waveforms_wanted_total", "unit", self.wanted)
        yield _family("waveforms_passed_total", "unit", self.passed)
        yield _family("waveforms_lost_total", "unit", self.lost)
        yield _family("waveforms_unsound_total", "unit", self.unsound)
        yield _family("trouble", "cause", {cause: cause in self.troubles for cause in TROUBLES})
        numbers = {
            "accepted_total": self.accepted,
            "events_incomplete_total": self.incomplete,
            "events_refused_total": self.refused,
            "fail_opens_total": self.fail_opens,
            "seconds_returned_total": self.returned,
            "seconds_lost_total": self.seconds_lost,
            "disagreements_total": self.disagreements,
            "decision_delay_seconds": self.delay_s,
            "trigger_mode": self._triggers,
            "triggering": self.cause is None,
            "units": len(self._hits),
            "units_reporting": sum(now_s - s < _REPORTING_S for s in self._heard_s.values()),
            "service_age_seconds": now_s - self.service_heard_s,
            "loop_age_seconds": now_s - self.loop_s,
        }
        yield from (_family(name, None, {"": number}) for name, number in numbers.items())

    def _reply(self, faults: list[str]) -> Reply:
        if (age_s := time.monotonic() - self.loop_s) > _STUCK_S:
            faults = [f"the forwarding loop has not turned for {age_s:.1f} s"]
        who = (
            self.cause if self.cause in (None, NO_CENTRE) else f"the centre triggers: {self.cause}"
        )
        notes = filter(None, (who, self.caution))
        return Reply(
            503 if faults else 200, f"{'; '.join([*(faults or ['ok']), *notes])}\n".encode()
        )

    def health(self) -> Reply:
        return self._reply(list(self.troubles.values()))

    def readiness(self) -> Reply:
        return self._reply([])
