"""Which settings judged which stretch of a stream."""

from dataclasses import dataclass

import numpy as np

from wavetag.site.changes import changed_antennas, changed_settings
from wavetag.tags.container import Context, Tags
from wavetag.wire.format import NO_CLOCK_NS

_MOST_PERIODS = 200  # two services that differ take turns all the time


@dataclass
class Period:
    config: str
    software: str
    tags: int = 0
    first_ns: int | None = None
    last_ns: int | None = None


class Periods(list[Period]):
    """Give it every tag, in order."""

    def add(self, tags: Tags) -> None:
        if not len(tags):
            return
        digests, versions = tags.column("config"), tags.column("software")
        changes = (digests[1:] != digests[:-1]) | (versions[1:] != versions[:-1])
        for rows in np.split(np.arange(len(tags)), np.flatnonzero(changes) + 1):
            period = self._period_of(str(digests[rows[0]]), str(versions[rows[0]]))
            period.tags += len(rows)
            times_ns = tags.records["first_hit_ns"][rows]
            if len(times_ns := times_ns[np.abs(times_ns) > NO_CLOCK_NS]):
                period.first_ns = period.first_ns or int(times_ns[0])
                period.last_ns = int(times_ns[-1])

    def _period_of(self, digest: str, software: str) -> Period:
        for period in self[-1:] if len(self) < _MOST_PERIODS else reversed(self):
            if (period.config, period.software) == (digest, software):
                return period
        self.append(Period(digest, software))
        return self[-1]

    def changes(self, index: int, context: Context) -> list[str]:
        """Against the period before it."""
        if not context.setup_of(self[index].config):
            return ["its settings are not recorded"]
        if index == 0:
            return []
        before, now = self[index - 1], self[index]
        said = (
            []
            if before.software == now.software
            else [f"wavetag {before.software} -> {now.software}"]
        )
        old, new = context.setup_of(before.config), context.setup_of(now.config)
        if old and new:
            said += [
                *changed_settings(old.config, new.config),
                *changed_antennas(old.layout, new.layout),
            ]
        return said
