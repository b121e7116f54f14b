"""Whether a centre that is connected still lives. A frozen one never closes its connections."""

import contextlib
import math
import os
import socket
import struct

import zmq

from wavetag.net.sockets import Options, Socket, Sockets
from wavetag.net.watching import DOWN, Monitor

# libzmq pings, and the centre's own libzmq answers. We only look at whether bytes come, and never
# hang up: a centre that wakes must find its data. With pings, libzmq 4.3.5 aborts if its queue for
# receiving is full, so that has no limit.
PINGS: Options = {zmq.HEARTBEAT_IVL: 500, zmq.HEARTBEAT_TIMEOUT: 2**31 - 1, zmq.RCVHWM: 0}
_SINCE_DATA_MS = struct.Struct("=52xI")  # tcpi_last_data_recv, in Linux's tcp_info
_APART_S = 0.3  # bytes that come so long after its last message are the answer to a ping


class Pulse:
    def __init__(self, sockets: Sockets, centre: Socket) -> None:
        self._monitor = Monitor(sockets, centre, zmq.EVENT_ACCEPTED | DOWN)
        self._descriptor: int | None = None
        self._answers = False  # libzmq before 4.2 does not
        self.spoke_s = -math.inf

    def silent_s(self, now_s: float) -> float | None:
        """None if that cannot be told."""
        for event, descriptor in self._monitor:
            if event != DOWN:
                self._descriptor, self._answers, self.spoke_s = descriptor, False, now_s
            elif descriptor == self._descriptor:
                self._descriptor = None
        if self._descriptor is None:
            return None
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(self._descriptor)) as own:
            info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SINCE_DATA_MS.size)
            silent_s: float = 1e-3 * _SINCE_DATA_MS.unpack(info)[0]
            self._answers |= now_s - silent_s > self.spoke_s + _APART_S
            return silent_s if self._answers else None
        return None
