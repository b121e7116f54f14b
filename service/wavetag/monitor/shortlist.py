"""The best candidates since the page's server started, each with its explanation."""

import contextlib
from collections import deque
from typing import Any

from wavetag.ranking.live import LiveRanker
from wavetag.ranking.ranker import sound_times_ns
from wavetag.tags.explaining import explain_row
from wavetag.tags.wording import in_words, shown_time
from wavetag.wire.format import Message

_LISTED, _KEPT, _KEPT_NS = 15, 200, 24 * 3600 * 10**9
_REFRESH_S = 1.0
_DATING_BATCHES = 3  # the earliest of so many is taken for now, so one wrong date wipes nothing
_NUMBERS = ("score", "false_per_day", "n_antennas", "zenith_deg", "azimuth_deg", "error_deg")


class Shortlist:
    """`rows` is replaced whole, so another thread may read it."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self._live, self._refresh_s, self._is_stale = LiveRanker(_KEPT), 0.0, False
        self._latest_ns = deque[int](maxlen=_DATING_BATCHES)

    def update(self, item: tuple[bytes, Message] | None, now_s: float) -> None:
        if item:
            with contextlib.suppress(ValueError):  # the page outlives a message that is no tag
                self._live.add(*item, now_s)
        if due := self._live.poll(now_s):
            if len(times_ns := sound_times_ns(due.tagged)):
                self._latest_ns.append(int(times_ns.min()))
                self._live.ranker.forget_before(min(self._latest_ns) - _KEPT_NS)
            self._is_stale = True
        if self._is_stale and now_s >= self._refresh_s:
            self._is_stale, self._refresh_s = False, now_s + _REFRESH_S
            best = self._live.ranker.best()[:_LISTED]
            self.rows = [self._row(explain_row(best, row)) for row in range(len(best))]

    @staticmethod
    def _row(explanation: Message) -> dict[str, Any]:
        tag = explanation["tag"]
        return {
            "event": str(tag["event"]),
            "time": shown_time(tag["first_hit_ns"]),
            **{key: tag.get(f"axis_{key}", tag.get(key)) for key in _NUMBERS},
            **in_words(explanation)._asdict(),
        }
