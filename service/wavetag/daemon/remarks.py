"""Logging what the stream shows to be amiss, though the service can go on."""

import logging
from collections import Counter

from wavetag.trigger.pipeline import Trigger

log = logging.getLogger("wavetag")

_IN_A_ROW, _REMINDER = 2, 600  # seconds


class Remarks:
    """Call it each second."""

    def __init__(self, trigger: Trigger) -> None:
        self._trigger, self._seconds = trigger, Counter[str]()

    def __call__(self) -> None:
        said, calendar = self._trigger.remarks(), self._trigger.state.scratch[0].calendar
        calendar.most_frozen = calendar.frozen  # so a clock that runs again is forgiven
        self._seconds = Counter({kind: self._seconds[kind] + 1 for kind in said})
        for kind, seconds in self._seconds.items():
            if seconds % _REMINDER == (1 if kind == "shed" else _IN_A_ROW):
                log.warning("take care: %s", said[kind])
