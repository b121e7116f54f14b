"""Readers behind a tunnel that misbehaves."""

import contextlib
import select
import socket
import threading

import pytest

import wavetag
from rig import address, shower, until

pytestmark = pytest.mark.slow


class Tunnel(threading.Thread):
    """If it is `down`, it accepts and closes. `forget` leaves its connections open and dead."""

    def __init__(self, target):
        super().__init__(daemon=True)
        self.address, self._target = address(), ("127.0.0.1", int(target.rpartition(":")[2]))
        self._server = socket.create_server(("127.0.0.1", int(self.address.rpartition(":")[2])))
        self.down, self.closed, self._pairs, self._all, self._runs = False, 0, {}, [], True
        self._served = None
        self.start()

    def forget(self):
        self._pairs = {}
        until(lambda: self._served is self._pairs, "the thread's next turn")

    def run(self):
        while self._runs:
            pairs = self._served = self._pairs
            for ready in select.select([self._server, *pairs], [], [], 0.02)[0]:
                if ready is not self._server:
                    with contextlib.suppress(OSError, KeyError):
                        other = pairs.pop(ready)
                        other.sendall(data := ready.recv(65536))
                        pairs |= {ready: other} if data else {}
                elif self.down:
                    self._server.accept()[0].close()
                    self.closed += 1
                else:
                    near, far = self._server.accept()[0], socket.create_connection(self._target)
                    pairs |= {near: far, far: near}
                    self._all += [near, far]

    def close(self):
        self._runs = False
        self.join()
        for each in (self._server, *self._all):
            each.close()


def test_a_reader_outlasts_a_tunnel_that_closes_and_one_that_stops_forwarding(bench):
    service = bench.service()
    tunnel = bench.enter_context(contextlib.closing(Tunnel(service.output)))
    tunnel.down = True
    stream = bench.enter_context(wavetag.subscribe(f"tcp://{tunnel.address}", timeout_s=0.1))

    def heard(event):
        service.send(shower(event))
        with contextlib.suppress(TimeoutError):
            return next(stream).event == event

    until(lambda: heard(0) or tunnel.closed > 30, "many closed connections")
    assert "tunnel" in stream.refusal
    tunnel.down = False
    until(lambda: heard(1), "the first tag")
    until(lambda: heard(1) and len(tunnel._pairs) >= 4, "the second connection")
    until(lambda: heard(2), "a tag")
    tunnel.forget()
    until(lambda: heard(3), "a tag on a new connection")
