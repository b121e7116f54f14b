"""The units' times, as hit packets for the service."""

import time
from collections import Counter

import numpy as np
import zmq

from wavetag.grand.bridge.relay import QUEUE, Relay, Unit
from wavetag.grand.bridge.stores import bearable_s
from wavetag.grand.daq.messages import PERIODIC_NS
from wavetag.net.sockets import Link
from wavetag.wire.format import MAX_HITS, pack
from wavetag_kernels.aliases import Floats, Integers

_RESTART_S = 1.0  # a stopped run that has not begun again by then adds nothing to its last second
# Once half of the units have reported a second, another gets this long, and the time for this many
# hits at its rate. But waiting for it may cost the others only this share of their waveforms.
_GRACE_S, _GRACE_HITS, _GRACE_SHARE = 0.25, 8.0, 0.03
_FORGOTTEN_S = 30.0  # the service too has given up on a unit by then
_send, _NOW = zmq.backend.Socket.send, int(zmq.DONTWAIT)


class Feed:
    def __init__(self, relay: Relay, link: Link) -> None:
        self._relay, self._seq = relay, 0
        self._done = dict[int, int]()  # by unit, the last second that the service has all of
        self._overdue = set[int]()
        self._waiting_s = dict[int, float]()  # by unit, since when the others are ahead of it
        self.late = Counter[int]()  # by unit, its T2s in a row that came after their second closed
        self.socket = relay.sockets.open(zmq.XPUB, link, {zmq.SNDHWM: 8 * QUEUE})

    def _send(self, unit: Unit, t0_ns: int, time_ns: list[int], **more: bytes) -> None:
        packet = {"antenna": unit.id, "t0_ns": t0_ns, "time_ns": time_ns, "seq": self._seq}
        _send(self.socket, pack(packet | more | {"sent_ns": time.time_ns()}), _NOW)
        self._seq += 1
        self._relay.touch(self.socket)

    def send(
        self, unit: Unit, stamps_ns: Integers, correlations: Floats | None, now_s: float
    ) -> None:
        """Of one T2, without its periodic triggers.

        An empty packet then vouches for the rest of its first hit's second, and for no more: the T2
        may end with the first hit of the next. One that a stop has flushed vouches for nothing yet.
        """
        order = np.argsort(stamps_ns, kind="stable")
        t0_ns = int(stamps_ns[order[0]])
        second = t0_ns // 10**9
        order = order[stamps_ns[order] % 10**9 >= PERIODIC_NS]
        for start in range(0, len(order), MAX_HITS):
            rows = order[start : start + MAX_HITS]
            more = {}
            if correlations is not None:
                more["template_correlation"] = correlations[rows].astype("<f8").tobytes()
            self._send(unit, t0_ns, (stamps_ns[rows] - t0_ns).tolist(), **more)
        is_late = unit.id in self._overdue and second <= self._done[unit.id]
        self.late[unit.id] = (self.late[unit.id] + 1) * is_late
        self._overdue.discard(unit.id)
        self._waiting_s.pop(unit.id, None)
        self._done[unit.id] = second
        unit.unvouched = (second, now_s) if unit.may_flush else None
        if not unit.may_flush:
            self._send(unit, (second + 1) * 10**9, [])
        unit.may_flush = False

    def pass_over_stragglers(self, now_s: float) -> None:
        """The service would wait for a unit that has stopped, while the others' stores run over.
        So the bridge tells it that this unit has nothing in the second."""
        units = [u for u in self._relay.units.values() if now_s - u.reported_s < _FORGOTTEN_S]
        seconds = sorted(self._done[unit.id] for unit in units if unit.id not in self._overdue)
        if not seconds:
            return
        second = seconds[(len(seconds) - 1) // 2]
        behind = [unit for unit in units if self._done[unit.id] < second]
        most_s = max(bearable_s(units, _GRACE_SHARE), _GRACE_S) if behind else 0.0
        for unit in behind:
            grace_s = min(_GRACE_S + _GRACE_HITS / max(unit.rate_hz, 1e-3), most_s)
            waited_s = now_s - self._waiting_s.setdefault(unit.id, now_s)
            if unit.id in self._overdue or waited_s > grace_s:
                self._overdue.add(unit.id)
                self._done[unit.id] = second
                self._send(unit, (second + 1) * 10**9, [])

    def close_run(self, now_s: float) -> None:
        """Call it often while the run is stopped."""
        for unit in self._relay.units.values():
            if unit.unvouched and now_s > unit.unvouched[1] + _RESTART_S:
                self._send(unit, (unit.unvouched[0] + 1) * 10**9, [])
                unit.unvouched = None
