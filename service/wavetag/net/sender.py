"""A stand-in DAQ's socket: it waits for the service, and sends on time."""

import time
from collections.abc import Callable, Iterable, Sequence

import zmq

from wavetag.errors import RunError
from wavetag.net.sockets import Link, Socket, Sockets
from wavetag.processes import sharpen_timers
from wavetag.wire.format import Message, pack

_LINGER_MS = 10_000
_WAKE_MS = 100
_QUEUED_DATA = 100
_STALLED_MS = 30_000


def open_sender(sockets: Sockets, link: Link, lossless: bool) -> Socket:
    """A publisher that can see its subscribers. If `lossless`, a full queue makes it wait."""
    options = {zmq.LINGER: _LINGER_MS, zmq.XPUB_NODROP: int(lossless), zmq.SNDTIMEO: _STALLED_MS}
    return sockets.open(zmq.XPUB, link, {**options, zmq.XPUB_VERBOSE: 1})


def data_sender(
    sockets: Sockets, link: Link, size: int, interrupted: Callable[[], bool]
) -> Callable[[bytes], None]:
    """It pushes a packet with so many bytes of data, and waits if nobody takes them."""
    socket = sockets.open(zmq.PUSH, link, {zmq.LINGER: _LINGER_MS, zmq.SNDHWM: _QUEUED_DATA})
    data = zmq.Frame(bytes(size))

    def wait() -> bool:
        while not socket.poll(_WAKE_MS, zmq.POLLOUT):
            if interrupted():
                return False
        return True

    def send(packet: bytes) -> None:
        if wait():
            socket.send_multipart([packet, data], copy=False)

    wait()
    return send


def wait_for_subscribers(
    sender: Socket, count: int, timeout_s: float, interrupted: Callable[[], bool] = lambda: False
) -> None:
    """A publisher drops all that it sends before a subscription reaches it."""
    deadline = time.monotonic() + timeout_s
    while count > 0 and not interrupted():
        if sender.poll(_WAKE_MS):
            count -= sender.recv().startswith(b"\x01")
        elif time.monotonic() > deadline:
            endpoint = sender.getsockopt_string(zmq.LAST_ENDPOINT)
            raise RunError(
                f"nobody subscribed on {endpoint} within {timeout_s:g} s; is `serve` up?"
            )


def send_on_time(
    sender: Socket,
    schedule: Iterable[tuple[int, Message | Sequence[bytes]]],
    topic: bytes,
    interrupted: Callable[[], bool],
    then: Callable[[bytes], None] = lambda packet: None,
) -> int:
    """Send each item that many ns after the first. A map gets `seq` and `sent_ns`; frames go as
    they are. `then` is given each packet that was a map. Returns how many went out."""
    sharpen_timers()
    start_ns, sent = None, 0
    for due_ns, item in schedule:
        start_ns = time.monotonic_ns() - due_ns if start_ns is None else start_ns
        while not interrupted() and (early_ns := start_ns + due_ns - time.monotonic_ns()) > 0:
            time.sleep(min(early_ns / 1e9, _WAKE_MS / 1000))
        if interrupted():
            break
        try:
            if isinstance(item, dict):
                item.update(seq=sent, sent_ns=time.time_ns())
                packet = pack(item)
                sender.send_multipart([topic, packet] if topic else [packet])
                then(packet)
            else:
                sender.send_multipart(item)
        except zmq.Again:
            raise RunError(f"the subscriber stopped reading after {sent} packets") from None
        sent += 1
    return sent
