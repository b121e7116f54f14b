"""From accepted events to stored waveforms, in the way that each version of the DAQ allows.

Up to 1.3.1 the centre stores any answer, so the bridge sends the requests itself. The centre of
2026 drops answers that it did not request. It is steered instead: once a second is decided, it is
given the hits of the accepted events and no others.
"""

import time

import numpy as np

from wavetag.grand.bridge.audit import Audit
from wavetag.grand.bridge.handover import Part, Second
from wavetag.grand.bridge.ledger import Ledger
from wavetag.grand.bridge.relay import Relay, Unit
from wavetag.grand.daq import messages
from wavetag.grand.daq.messages import DELIMITER, Encoding, Request

# The centre numbers its events from 1. Ours start from the clock, so that a restart repeats none.
_FIRST_NUMBER, _NUMBERS_PER_S = 1 << 31, 64
# A centre before 2026 judges a second only when a later T2 comes. So after its last times it is
# sent an empty one this often, for this long.
_NUDGE_S, _NUDGING_S = 0.2, 3.0


class Requests:
    def __init__(self, relay: Relay, ledger: Ledger, audit: Audit) -> None:
        self._relay, self._ledger, self._audit = relay, ledger, audit
        self._number = int(time.time() * _NUMBERS_PER_S)
        self._last_given: tuple[Unit, float] | None = None
        self._nudged_s = 0.0

    def _is_steered(self, unit: int) -> bool:
        return self._relay.units[unit].encoding is Encoding.matched

    def make(self, second: Second, hits: list[tuple[int, int]], now_s: float) -> None:
        """For an event's units and stamps. A unit answers only a stamp that is exactly its own."""
        if second.awaited:
            second.chosen.append(hits)
        else:  # too late to steer, since no second may be sent twice: that will count as lost
            self._request(hits, now_s)

    def _request(self, hits: list[tuple[int, int]], now_s: float) -> None:
        known = {unit: stamp for unit, stamp in hits if unit in self._relay.units}
        steered = {unit: stamp for unit, stamp in known.items() if self._is_steered(unit)}
        if steered:
            self._ledger.want(steered, None, now_s)
        if direct := {unit: stamp for unit, stamp in known.items() if unit not in steered}:
            self._number += 1
            stamps_ns = np.sort(np.array([stamp for _, stamp in hits], np.int64))
            wanted = Request(stamps_ns, _FIRST_NUMBER + self._number % _FIRST_NUMBER, len(hits))
            payloads = {e: messages.request(wanted, e) for e in (Encoding.text, Encoding.binary)}
            for unit in self._relay.units.values():
                if unit.encoding in payloads:
                    self._relay.tell(unit, payloads[unit.encoding])
            self._ledger.want(direct, wanted.number, now_s)

    def finish(self, second: Second, now_s: float) -> None:
        """For one of ours that is decided. The steered hits all go in one burst."""
        if 2 * len(second.periodic) >= max(len(second.held), 1):
            second.chosen.append(list(second.periodic.items()))
        events = list(map(dict, second.chosen))
        for unit, parts in second.held.items():
            if self._is_steered(unit) and (stamps := [e[unit] for e in events if unit in e]):
                stamps_ns = np.concatenate([part.stamps_ns for part in parts])
                rows = np.flatnonzero(np.isin(stamps_ns, stamps))
                hits = np.concatenate([part.hits for part in parts])[
                    rows[stamps_ns[rows].argsort()]
                ]
                self.give(self._relay.units[unit], messages.times_of(hits.tobytes()), now_s)
        for event in second.chosen:
            self._request(event, now_s)
        second.held, second.chosen = {}, []

    def give(self, unit: Unit, payload: bytes, now_s: float) -> None:
        """A T2, to the centre."""
        self._relay.to_centre(unit, DELIMITER, payload)
        if unit.encoding is not Encoding.matched:
            self._last_given = unit, now_s

    def give_parts(
        self, unit: Unit, parts: list[Part], now_s: float, whole: bytes | None = None
    ) -> None:
        """As one T2, for a unit's second one would replace its first."""
        for part in parts:
            self._audit.give(unit, part.stamps_ns, now_s)
        whole = whole or (parts[0].whole if len(parts) == 1 else None)
        self.give(
            unit, whole or messages.times_of(b"".join(p.hits.tobytes() for p in parts)), now_s
        )

    def give_back(self, second: Second, now_s: float) -> None:
        for unit, parts in second.held.items():
            self.give_parts(self._relay.units[unit], parts, now_s)
        second.held, second.chosen = {}, []

    def nudge(self, now_s: float) -> None:
        """While the times are being withheld."""
        if self._last_given and now_s > self._nudged_s + _NUDGE_S:
            unit, given_s = self._last_given
            if now_s < given_s + _NUDGING_S and unit.has_centre:
                self._nudged_s = now_s
                self._relay.to_centre(unit, DELIMITER, messages.times_of(b""))
