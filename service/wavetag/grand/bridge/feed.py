"""The units' times, as hit packets for the service."""

import time

import numpy as np
import zmq

from wavetag.grand.bridge.relay import QUEUE, Relay, Unit
from wavetag.grand.daq.messages import PERIODIC_NS
from wavetag.net.sockets import Link
from wavetag.wire.format import MAX_HITS, pack
from wavetag_kernels.aliases import Floats, Integers

_RESTART_S = 1.0  # a stopped run that has not begun again by then adds nothing to its last second
_send, _NOW = zmq.backend.Socket.send, int(zmq.DONTWAIT)


class Feed:
    def __init__(self, relay: Relay, link: Link) -> None:
        self._relay, self._seq = relay, 0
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
        unit.unvouched = (second, now_s) if unit.may_flush else None
        if not unit.may_flush:
            self._send(unit, (second + 1) * 10**9, [])
        unit.may_flush = False

    def close_run(self, now_s: float) -> None:
        """Call it often while the run is stopped."""
        for unit in self._relay.units.values():
            if unit.unvouched and now_s > unit.unvouched[1] + _RESTART_S:
                self._send(unit, (unit.unvouched[0] + 1) * 10**9, [])
                unit.unvouched = None
