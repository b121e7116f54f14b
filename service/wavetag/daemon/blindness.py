"""Noticing that the trigger runs and yet can accept nothing."""

import logging

import numpy as np

from wavetag.errors import listed
from wavetag.metrics.counters import BLIND_CAUSES
from wavetag.metrics.spells import NO_FRONTS
from wavetag.trigger.feasibility import why_nothing_can_pass
from wavetag.trigger.pipeline import Trigger
from wavetag.wire.format import ERROR

log = logging.getLogger("wavetag")

_ENOUGH = 5  # of what a share is taken of, before a verdict changes
# A few stray ids are only logged. From this share on, showers are lost. It clears at half of that.
_UNKNOWN_SHARE, _ENOUGH_TO_CLEAR = 0.05, 100
_REFUSAL_STAYS_NS = 60 * 10**9
_OVERLOAD_STAYS_NS = 5 * 10**9
_REMINDER_NS = 600 * 10**9
_SENTENCES = {
    "unreadable": "most packets cannot be read; `wavetag listen --topic tag.error` says why",
    "impossible": "most events have times or positions that no wave makes; check their units",
    "keys": "a peer is being refused, or refuses us: check the keys",
}


class Blindness:
    """`causes` maps each of BLIND_CAUSES that holds now to a sentence."""

    def __init__(self, trigger: Trigger) -> None:
        self.causes: dict[str, str] = {}
        self._trigger, self._record = trigger, trigger.counters.record
        self._judged: dict[str, tuple[int, int]] = {}
        self._logged_ns: dict[str, int] = {}
        self._verdict: str | None = None
        self._digest, self._denied, self._denied_ns = "", 0, -_REFUSAL_STAYS_NS
        self._loads, self._has_rested, self._overload_ns = np.zeros(4, int), True, 0

    def _set(self, cause: str, sentence: str | None) -> None:
        if sentence:
            self.causes[cause] = sentence
        elif self.causes.pop(cause, None):
            log.info("no longer blind: %s", cause)
            self._logged_ns.pop(cause, None)

    def _judge_share(self, cause: str, bad: int, total: int) -> None:
        """On what came since the last verdict. A quiet input leaves it standing."""
        bad_before, total_before = self._judged.get(cause, (0, 0))
        if total - total_before >= _ENOUGH:
            self._judged[cause] = bad, total
            mostly = 2 * (bad - bad_before) > total - total_before
            self._set(cause, _SENTENCES[cause] if mostly else None)

    def _judge_ids(self) -> None:
        counts = int(self._record["unknown_hits"]), int(self._record["named_hits"])
        unknown_before, total_before = self._judged.get("unknown_ids", (0, 0))
        unknown, total = counts[0] - unknown_before, counts[1] - total_before
        if unknown >= max(_ENOUGH, _UNKNOWN_SHARE * total):
            ids = listed(self._trigger.strangers()) or "each comes only once"
            self._set("unknown_ids", f"many hits have ids that are not in the layout: {ids}")
        elif total < _ENOUGH_TO_CLEAR:
            return
        elif unknown < 0.5 * _UNKNOWN_SHARE * total:
            self._set("unknown_ids", None)
        self._judged["unknown_ids"] = counts

    def _judge_load(self, now_ns: int) -> None:
        """One noisy antenna that is shed does not blind the array. A loss for lack of time does."""
        names = "hits", "shed_hits", "overflow_hits", "lost"
        counts = np.array([self._record[name] for name in names])
        (hits, shed, overflow, lost), self._loads = counts - self._loads, counts
        was_busy, self._has_rested = not self._has_rested, False
        for count, is_overload, words in (
            (shed, 2 * shed > hits, "hits were shed, since their antennas fire too fast"),
            (overflow, True, "hits found a buffer full"),
            (lost, was_busy, "packets were lost, since the service cannot keep up"),
        ):
            if count and is_overload:
                self._set("overload", f"in one second, {count:,} {words}")
                self._overload_ns = now_ns
        if now_ns - self._overload_ns > _OVERLOAD_STAYS_NS:
            self._set("overload", None)

    def note_rest(self) -> None:
        """No packet was waiting."""
        self._has_rested = True

    def update(self, now_ns: int, is_refused: bool, fits_no_fronts: bool) -> None:
        record, trigger = self._record, self._trigger
        if self._digest != trigger.digest:
            self._digest = trigger.digest
            self._verdict = why_nothing_can_pass(trigger.config, trigger.layout)
        tags = record["tags"].tolist()
        unused = sum(tags[:ERROR]) > 0 and not record["named_hits"]  # packets bring positions
        self._set("layout", None if unused else self._verdict)
        self._judge_ids()
        self._judge_load(now_ns)
        self._set("no_fronts", NO_FRONTS if fits_no_fronts else None)
        self._judge_share("unreadable", tags[ERROR], int(record["packets"]))
        self._judge_share("impossible", int(record["impossible"]), sum(tags[:ERROR]))
        if record["denied"] > self._denied:
            self._denied, self._denied_ns = int(record["denied"]), now_ns
        refused = is_refused or now_ns - self._denied_ns < _REFUSAL_STAYS_NS
        self._set("keys", _SENTENCES["keys"] if refused else None)
        record["blind"] = sum(1 << BLIND_CAUSES.index(cause) for cause in self.causes)
        for cause, sentence in self.causes.items():
            if now_ns - self._logged_ns.get(cause, -_REMINDER_NS) >= _REMINDER_NS:
                self._logged_ns[cause] = now_ns
                log.error("blind: %s", sentence)
