"""While the centre triggers by itself: the hits that it was given, against its requests."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from wavetag.grand.bridge.relay import Unit
from wavetag.grand.daq import rules
from wavetag.grand.daq.messages import Encoding, Request
from wavetag_kernels.aliases import Integers

# Every version's trigger takes so many units within its window, unless a filter refuses them.
_SURE_UNITS = 6
_LOOKED_AT = 20  # windows of a second. That bounds the cost
# A second's times are all there after the first of these. A centre requests within 3 s, so after
# the second it is late. After the third, no unit has the waveforms any more.
_WHOLE_S, _LATE_S, _KEPT_S = 1.0, 5.0, 20.0
_IN_A_ROW = 3  # seconds with a coincidence and no request. A filter may well refuse one or two
_MOST_SECONDS = 256


@dataclass
class _Given:
    first_s: float
    parts: list[tuple[int, Integers]] = field(default_factory=list)
    table: tuple[Integers, Integers] | None = None  # stamps in order, and their units
    has_coincidence: bool | None = None  # None until it has been looked at
    is_requested: bool = False
    is_in_a_row: bool = False

    def sorted(self) -> tuple[Integers, Integers]:
        if self.parts or self.table is None:
            parts = [(stamps, np.full(len(stamps), unit)) for unit, stamps in self.parts]
            stamps_ns, units = map(
                np.concatenate, zip(*parts, *filter(None, [self.table]), strict=True)
            )
            order = stamps_ns.argsort()
            self.table, self.parts = (stamps_ns[order], units[order]), []
        return self.table


class Audit:
    def __init__(self) -> None:
        self._seconds = dict[int, _Given]()
        self._has_filters = False
        self._filters = rules.Trigger2026(matches_template=False)
        self._unanswered = 0  # seconds in a row, before those that are still kept
        self._asked_s = -math.inf
        self.lost = list[int]()  # seconds, for the caller to take
        self.split = list[int]()  # likewise: a stall of ours came between their units' times
        self.delay_s = 0.0  # of its latest request
        self._awake_s = self._stalled_s = -math.inf

    def _note_stall(self, now_s: float) -> None:
        if now_s > self._awake_s + _WHOLE_S:
            self._stalled_s = self._awake_s
        self._awake_s = now_s

    def give(self, unit: Unit, stamps_ns: Integers, now_s: float) -> None:
        self._has_filters = unit.encoding is Encoding.matched
        number = int(stamps_ns[0]) // 10**9
        if number in self._seconds or len(self._seconds) < _MOST_SECONDS:
            given = self._seconds.setdefault(number, _Given(now_s))
            given.parts.append((unit.id, stamps_ns))
            self._note_stall(now_s)
            if given.first_s <= self._stalled_s:  # the centre judges that second without this unit
                self.split.append(number)

    def units_of(self, request: Request, now_s: float) -> dict[int, int]:
        """The stamp that each unit is asked for. It is empty unless the centre chose by itself."""
        if not (given := self._seconds.get(int(request.stamps_ns[0]) // 10**9)):
            return {}
        given.is_requested, self.delay_s = True, now_s - given.first_s
        self._unanswered, self._asked_s = 0, max(self._asked_s, given.first_s)
        stamps_ns, units = given.sorted()
        firsts, ends = (
            stamps_ns.searchsorted(request.stamps_ns, side) for side in ("left", "right")
        )
        rows = np.concatenate([np.arange(*bounds) for bounds in zip(firsts, ends, strict=True)])
        return dict(zip(units[rows].tolist(), stamps_ns[rows].tolist(), strict=True))

    def _look_at(self, given: _Given) -> None:
        stamps_ns, units = given.sorted()
        windows = rules.windows(stamps_ns, units, rules.Trigger.window_ns, _SURE_UNITS)
        given.has_coincidence = False
        for rows in itertools.islice(windows, _LOOKED_AT):
            kept = self._filters.events(stamps_ns[rows], units[rows], np.ones(len(rows)))
            if not self._has_filters or list(kept):
                given.has_coincidence = True
                break

    def _is_missed(self, given: _Given) -> bool:
        return bool(given.has_coincidence) and not given.is_requested

    def settle(self, now_s: float) -> None:
        """Call it many times a second."""
        self._note_stall(now_s)
        for number, given in list(self._seconds.items()):
            if given.has_coincidence is None and not given.is_requested:
                if now_s > given.first_s + _WHOLE_S:
                    self._look_at(given)
            elif now_s > given.first_s + _KEPT_S:
                del self._seconds[number]
                if self._is_missed(given):
                    self._unanswered += given.first_s > self._asked_s
                    self.lost += [number] * (given.is_in_a_row or not self._has_filters)

    def unanswered(self, now_s: float) -> int:
        """How many seconds with a coincidence it has passed over in a row, if that is a fault."""
        late = [
            given
            for given in self._seconds.values()
            if self._is_missed(given) and self._asked_s < given.first_s < now_s - _LATE_S
        ]
        if (count := self._unanswered + len(late)) < _IN_A_ROW:
            return 0
        for given in late:
            given.is_in_a_row = True
        return count

    @property
    def earliest_waiting(self) -> float:
        """Of the seconds that the centre may yet request."""
        waiting = (
            number
            for number, given in self._seconds.items()
            if given.first_s > self._asked_s and given.has_coincidence is not False
        )
        return min(waiting, default=math.inf)

    def forget(self, now_s: float) -> None:
        """At the end of a run, or of a centre."""
        self.lost += [n for n, g in self._seconds.items() if g.is_in_a_row and not g.is_requested]
        self._seconds, self._unanswered, self._asked_s = {}, 0, now_s

    def forgive(self, now_s: float) -> None:
        """When wavetag takes over, the centre's own trigger no longer matters."""
        self._unanswered, self._asked_s = 0, now_s
