"""Which heartbeats carry the whole settings and the layout."""

from collections import deque

from wavetag.site.description import describe
from wavetag.trigger.pipeline import Trigger
from wavetag.wire.format import Message

_PERIOD_NS, _ANTENNAS_PER_PERIOD = 4_500_000_000, 1000  # a larger layout is sent less often
_REPEATS = 2  # a new reader's subscription may come just after its handshake
_MOST_PAST = 8


class Announcer:
    """It tells each new reader, and also of the settings that a reload has just replaced. So even a
    reader that came a moment before a reload can say what judged each of its tags."""

    def __init__(self, trigger: Trigger) -> None:
        self._trigger = trigger
        self._known = deque([describe(trigger.config, trigger.layout)], _MOST_PAST)
        self._left = _REPEATS
        self._readers = 0
        self._due_ns = 0

    def has_news(self) -> bool:
        trigger = self._trigger
        if trigger.digest == self._known[-1]["config"]:
            return False
        self._known.append(describe(trigger.config, trigger.layout))
        self._left = _REPEATS
        return True

    def keys(self, now_ns: int, readers: int, is_last: bool) -> Message:
        """For this heartbeat. `readers` counts the handshakes so far."""
        if readers != self._readers:
            self._readers = readers
            self._left = _REPEATS
        if not (self._left or is_last or now_ns > self._due_ns):
            self._known = deque([self._known[-1]], _MOST_PAST)
            return {}
        layout = self._trigger.layout
        self._left = max(self._left - 1, 0)
        self._due_ns = now_ns + _PERIOD_NS * (1 + len(layout.rows()) // _ANTENNAS_PER_PERIOD)
        return {"antennas": layout.sketch(), "settings": list(self._known)}
