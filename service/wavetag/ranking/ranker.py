"""`rank`, and the ranker behind it, `wavetag candidates` and the live page."""

from dataclasses import replace
from typing import Any

import numpy as np

from wavetag.detector.account import Account
from wavetag.detector.wording import warnings_of
from wavetag.errors import WARNING, Notes, warn
from wavetag.ranking.false_rate import DAY_S, ScoreCounts
from wavetag.ranking.hindsight import Hindsight
from wavetag.tags.container import Context, Tagged, Tags
from wavetag.tags.from_frames import tags_in_frame

_RATE_KEYS = "false_per_day", "false_per_day_low", "false_per_day_high"
_SKETCHED = 20_000
_SKETCH = np.dtype(
    [*((key, float) for key in ("score", "energy_eev", "ra_deg", "dec_deg")), ("first_hit_ns", int)]
)
_NO_SCORE = "accepted events have no score, since wavetag 0.1 tagged them. They come last"


class Ranker:
    """Give it a stream's tags in order, rejected ones too. It keeps the best `top` candidates, or
    with None, all of them."""

    def __init__(
        self, context: Context, top: int | None = None, account: Account | None = None
    ) -> None:
        self.hindsight, self.counts = Hindsight(), ScoreCounts()
        self.account = account or Account(watches=False)
        self.live_time = self.account.live_time
        self._context, self._top = replace(context, is_ranked=True), top
        self._kept: list[Tagged] = []
        self._none = self.hindsight.release(0)  # no candidates, with the stream's columns
        self.accepted = self._unscored = 0
        self.sketch = np.zeros(0, _SKETCH)  # a few keys of many of the best, for a report's plots

    def add(self, tagged: Tagged) -> Tagged:
        """Returns the candidates whose hindsight is now complete, in their order."""
        self.account.add(Tags(tagged, self._context))
        return self._keep(self.hindsight.add(tagged))

    def release(self, overdue: int) -> Tagged:
        return self._keep(self.hindsight.release(overdue))

    def _keep(self, due: Tagged) -> Tagged:
        scores = due.records["score"]
        self.counts.add(scores)
        self.accepted += len(scores)
        self._unscored += int(np.isnan(scores).sum())
        if len(scores):
            self._kept.append(due)
            self.sketch = np.r_[self.sketch, due.records[list(_SKETCH.names or ())].astype(_SKETCH)]
            if len(self.sketch) > 2 * _SKETCHED:
                self.sketch = self.sketch[np.argsort(-self.sketch["score"])[:_SKETCHED]]
            if self._top is not None:
                self._kept = [self._best()]
        self._none = due.take(slice(0))
        return due

    def _best(self) -> Tagged:
        kept = Tagged.join(self._kept or [self._none])
        return kept.take(np.argsort(-kept.records["score"], kind="stable")[: self._top])

    def forget_before(self, time_ns: int) -> None:
        """Of the best, so that a list which runs for months stays fresh."""
        self._kept = [
            kept.take(np.flatnonzero(kept.records["first_hit_ns"] >= time_ns))
            for kept in self._kept
        ]

    def rated(self, candidates: Tagged) -> Tags:
        """With their `false_per_day`, by all that the stream has shown so far."""
        days, records = self.live_time.seconds / DAY_S, candidates.records
        if len(records) and days:
            for key, counts in zip(
                _RATE_KEYS, self.counts.false_counts(records["score"]), strict=True
            ):
                records[key] = counts / days
        return Tags(candidates, self._context)

    def best(self) -> Tags:
        """So far, and best first."""
        return self.rated(self._best())

    def finish(self, note: Notes) -> Tags:
        """At the end of the stream."""
        self.release(self.hindsight.waiting)
        self.account.finish()
        for sentence in warnings_of(self.account):
            note(WARNING + sentence)
        if self._unscored:
            note(f"{WARNING}{self._unscored} {_NO_SCORE}")
        return self.best()


def rank(tags: Any) -> Tags:
    """Score the accepted events again with the ten seconds after each, and put the best first.

    Parameters:
        tags: The result of `select` or `read_tags`, or a data frame of it. Give all the tags,
            because the rejected ones show where the background is.

    Returns:
        A `Tags` of the candidates. Its `score` is that in hindsight, and `score_at_once` is that of
        the tag. `false_per_day` says how often this stream's background scores as well.

    Examples:
        >>> import wavetag
        >>> hits = {"event": [1] * 5, "time_ns": [0, -2715, -1567, 2715, 1567], "up_m": [0] * 5}
        >>> hits |= {"north_m": [0, 1000, 0, -1000, 0], "west_m": [0, 0, 1000, 0, -1000]}
        >>> wavetag.rank(wavetag.select(hits)).event.tolist()
        [1]
    """
    if not isinstance(tags, Tags):
        tags = tags_in_frame(tags)
    if tags.context.is_ranked:
        return Tags(tags.tagged.take(np.argsort(-tags.score, kind="stable")), tags.context)
    numbers = tags.tagged.records["seq"]
    if len(numbers) and tags.accept.all() and np.ptp(numbers) >= len(numbers):
        warn(
            "these are only the accepted tags of a stream. rank needs the rejected ones too, for "
            "the live time and the background, so false_per_day is too high"
        )
    ranker = Ranker(tags.context)
    ranker.add(tags.tagged)
    return ranker.finish(lambda sentence: warn(sentence.removeprefix(WARNING)))
