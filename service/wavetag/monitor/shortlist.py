"""The best candidates of the last day, each with its explanation, and the detector's log."""

import contextlib
import time
from collections import deque
from typing import Any

from wavetag.detector.account import has_sound_time
from wavetag.detector.wording import log_of
from wavetag.ranking.live import LiveRanker
from wavetag.tags.explaining import explain_row
from wavetag.tags.wording import in_words, shown_time
from wavetag.wire.format import Message

_LISTED, _KEPT, _KEPT_S = 15, 200, 24 * 3600
_LOGGED = 200
_REFRESH_S = 1.0
_DATING_BATCHES = 3  # the earliest of so many is taken for now, so one wrong date wipes nothing
_NUMBERS = (
    *("score", "false_per_day", "n_antennas", "zenith_deg", "azimuth_deg", "error_deg"),
    *("ra_deg", "dec_deg"),
)


class Shortlist:
    """`rows` and `log` are replaced whole, so another thread may read them.

    `earlier` has the rows of a monitor that ran before."""

    def __init__(self, earlier: list[Message] | None = None) -> None:
        self.rows: list[Message] = earlier or []
        self.log: list[Message] = []
        self._earlier = earlier or []
        self._live, self._refresh_s, self._is_stale = LiveRanker(_KEPT), 0.0, True
        self._latest_ns = deque[int](maxlen=_DATING_BATCHES)

    def update(self, item: tuple[bytes, Message] | None, now_s: float) -> None:
        ranker = self._live.ranker
        if item:
            with contextlib.suppress(ValueError):  # the page outlives a message that is no tag
                self._live.add(*item, now_s)
        if due := self._live.poll(now_s):
            if len(times_ns := due.records["first_hit_ns"][has_sound_time(due.records)]):
                self._latest_ns.append(int(times_ns.min()))
                ranker.forget_before(min(self._latest_ns) - _KEPT_S * 10**9)
            self._is_stale = True
        if now_s < self._refresh_s:
            return
        self._refresh_s = now_s + _REFRESH_S
        self.log = [entry._asdict() for entry in log_of(ranker.account)[: -_LOGGED - 1 : -1]]
        if self._is_stale:
            self._is_stale = False
            self.rows = self._best()

    def _best(self) -> list[Message]:
        best = self._live.ranker.best()[:_LISTED]
        heard_s = {row["key"]: row["heard_s"] for row in self.rows}
        own = [self._row(explain_row(best, row), heard_s) for row in range(len(best))]
        self._earlier = [row for row in self._earlier if row["heard_s"] > time.time() - _KEPT_S]
        rows = {row["key"]: row for row in (*self._earlier, *own)}.values()
        return sorted(rows, key=lambda row: -(row["score"] or 0.0))[:_LISTED]

    def _row(self, explanation: Message, heard_s: dict[str, float]) -> dict[str, Any]:
        tag = explanation["tag"]
        key = f"{tag['event']} {tag['first_hit_ns']}"
        return {
            "key": key,
            "heard_s": heard_s.get(key, time.time()),
            "event": str(tag["event"]),
            "time": shown_time(tag["first_hit_ns"], self._live.ranker.account.clock),
            **{name: tag.get(f"axis_{name}", tag.get(name)) for name in _NUMBERS},
            **in_words(explanation)._asdict(),
        }
