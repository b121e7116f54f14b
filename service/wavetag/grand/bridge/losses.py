"""The seconds that were lost, wholly or in part. Each counts once."""

import logging
import math
import time
from collections import deque

from wavetag.daemon.logs import ALWAYS
from wavetag.grand.bridge.memory import Memory

log = logging.getLogger("wavetag")

_LONGEST_GAP_S = 86_400  # a longer one is between two runs
_REMEMBERED = 64


class Losses:
    """A gap is open from when data stops reaching the centre until it does so again."""

    def __init__(self, memory: Memory) -> None:
        self._memory, self._cause = memory, "while the bridge was down"
        self._done_before = memory.done_until
        self._counted = deque[range](maxlen=_REMEMBERED)
        self.seconds = 0

    @property
    def has_gap(self) -> bool:
        return self._done_before is not None

    def count(self, first: int, last: int, cause: str) -> None:
        if new := [n for n in range(first, last + 1) if not any(n in old for old in self._counted)]:
            self._counted.append(range(first, last + 1))
            self.seconds += len(new)
            said = "the seconds %d to %d were lost, wholly or in part, %s"
            log.error(said, new[0], new[-1], cause, extra=ALWAYS)

    def open_gap(self, unwritten_s: int, cause: str) -> None:
        """The last seconds that had passed may not have been written yet."""
        if not self.has_gap and self._memory.done_until:
            self._done_before = self._memory.done_until = self._memory.done_until - unwritten_s
            self._cause = cause

    def close_gap(self, last: int | None) -> None:
        """With the last second that it took, or None if the run has ended meanwhile."""
        last = int(time.time()) if last is None else last
        if self._done_before and last - self._done_before < _LONGEST_GAP_S:
            self.count(self._done_before + 1, last, self._cause)
        self._done_before = None

    def remember(self, done_until: float) -> None:
        """How far all is done, for after a restart. It is infinite between two runs."""
        if not self.has_gap:
            self._memory.done_until = None if math.isinf(done_until) else int(done_until)
