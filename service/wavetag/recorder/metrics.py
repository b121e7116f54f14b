"""What the recorder counts, and when it is unwell."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wavetag.net.http import Reply

_PREFIX = "wavetag_recorder_"
_STUCK_S = 10.0  # closing a large file waits for the disk


class RecorderCounts(Collector):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.saved = self.missed = self.files = self.bytes = 0
        self.loop_s = self.message_s = time.monotonic()
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        now_s = time.monotonic()
        for name, text, value in (
            ("saved_total", "Packets, tags or events that were saved.", self.saved),
            ("missed_total", "Those that never came, by their numbers.", self.missed),
            ("files_total", "Files that were begun.", self.files),
            ("bytes_total", "Bytes in those files.", self.bytes),
            ("free_bytes", "Room on their disk.", shutil.disk_usage(self._folder).free),
            ("last_message_age_seconds", "The time since any message.", now_s - self.message_s),
            ("loop_age_seconds", "The time since it last showed life.", now_s - self.loop_s),
        ):
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            yield kind(_PREFIX + name, text, value)

    def readiness(self) -> Reply:
        if (age_s := time.monotonic() - self.loop_s) > _STUCK_S:
            return Reply(503, f"the recorder's loop has not turned for {age_s:.1f} s\n".encode())
        return Reply(200, b"ok\n")

    health = readiness
