"""Receiving and sending from compiled code, through the libzmq that pyzmq has loaded."""

import ctypes
import errno
import sys
from enum import IntEnum
from typing import Annotated

import numpy as np
import zmq

from wavetag.errors import RunError
from wavetag.net.sockets import Socket
from wavetag_kernels.aliases import Bytes, Integers
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.foreign import address_of, bytes_at, call_for_int, call_for_word
from wavetag_kernels.native.memory import Buffer
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.records import Record

_FUNCTIONS = ("msg_recv", "msg_more", "msg_data", "send", "errno")
_MORE, _EINTR = int(zmq.SNDMORE), errno.EINTR
OUTBOX_TAGS, OUTBOX_TAG_BYTES = 64, 4096
_SLOTS, _LONGEST_HASHED = 1 << 14, 257
# Sending a tag takes far less than this, so a longer yield went to other work on our core.
_BUSY_CORE_NS = 500_000
# We then do not yield for this long, so that under 1% of the packets can be held up by a yield.
_NO_YIELD_NS = 1_000_000_000


class Got(IntEnum):
    """Why compiled code returns. A negative number is a packet's Fault."""

    packet = 0
    nothing = 1  # the input is empty, or a signal came
    new_topic = 2
    many_frames = 3
    time_for_chores = 4


class WireState(Record):
    frame: Annotated[Bytes, 64]  # a zmq_msg_t, which must come first
    topic: Annotated[Bytes, 264]
    inlet: int  # the sockets' addresses
    outlet: int
    flags: int
    due_ns: int
    msg_recv: int  # the addresses of libzmq's functions
    msg_more: int
    msg_data: int
    send: int
    errno: int
    sched_yield: int  # and the C library's
    yields_from_ns: int
    received_ns: int  # of the latest message
    data: int
    size: int
    topic_size: int
    hash: int
    sender: int
    is_held: int  # it waits for Python to name its sender
    queued: int  # tags in `outbox`, ...
    marks: Annotated[Integers, OUTBOX_TAGS + 1, 2]  # ... each with its start and its topic
    outbox: Annotated[Bytes, OUTBOX_TAGS * OUTBOX_TAG_BYTES]
    senders: Annotated[Integers, _SLOTS, 2]  # by a topic's hash: that hash, and its sender


class Wire:
    """Two sockets, as compiled code sees them. It must not outlive them."""

    def __init__(self, inlet: Socket, outlet: Socket) -> None:
        self.array = WireState.array()
        self.record = record = self.array[0]
        self._library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        try:
            for name in _FUNCTIONS:
                function = getattr(self._library, f"zmq_{name}")
                record[name] = ctypes.cast(function, ctypes.c_void_p).value
        except AttributeError:
            raise RunError("this pyzmq hides its libzmq; install pyzmq's own wheel") from None
        record["sched_yield"] = ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value
        record["inlet"], record["outlet"] = inlet.underlying, outlet.underlying
        self._library.zmq_msg_init(ctypes.c_void_p(np.asarray(self.array).ctypes.data))

    def close(self) -> None:
        self._library.zmq_msg_close(ctypes.c_void_p(np.asarray(self.array).ctypes.data))

    @property
    def topic(self) -> bytes:
        """Of the latest message. One that is too long to follow is cut."""
        return bytes(self.record["topic"][: self.record["topic_size"]])

    def name_sender(self, sender: int) -> None:
        record = self.record
        record["senders"][record["hash"] % _SLOTS] = (record["hash"], sender)
        record["sender"] = sender


@inline
def _receive_frame(wire: WireState, flags: int) -> bool:
    """Returns whether another follows."""
    message = address_of(wire.frame)
    wire.size = call_for_int(wire.msg_recv, (message, wire.inlet, flags))
    wire.data = call_for_word(wire.msg_data, (message,))
    return bool(wire.size >= 0 and call_for_int(wire.msg_more, (message,)))


@inline
def _was_interrupted(wire: WireState) -> bool:
    return bool(call_for_int(wire.errno, (wire.flags,)) == _EINTR)


@kernel
def receive(wire: WireState, flags: int) -> int:
    """A Got. After `packet`, it is the `size` bytes at `data`."""
    if wire.is_held:
        wire.is_held = 0
        return Got.packet.value
    more = _receive_frame(wire, flags)
    if wire.size < 0:
        return Got.nothing.value
    wire.received_ns, wire.hash, wire.topic_size = read_ns(), 1, 0
    if more:
        for byte in bytes_at(wire.data, min(wire.size, _LONGEST_HASHED)):
            wire.topic[wire.topic_size] = byte
            wire.topic_size += 1
            mixed = (np.uint64(wire.hash) ^ np.uint64(byte)) * np.uint64(0x100000001B3) + np.uint64(
                1
            )
            wire.hash = int(np.int64(mixed))
        more = _receive_frame(wire, 0)
        while wire.size < 0 and _was_interrupted(wire):
            more = _receive_frame(wire, 0)
        if more or wire.size < 0:
            return Got.many_frames.value if more else Got.nothing.value
    known = wire.senders[wire.hash & (_SLOTS - 1)]
    wire.sender, wire.is_held = known[1], known[0] != wire.hash
    return Got.new_topic.value if wire.is_held else Got.packet.value


@inline
def _send_frame(wire: WireState, frame: Buffer, flags: int) -> None:
    arguments = (wire.outlet, address_of(frame), len(frame), flags)
    while call_for_int(wire.send, arguments) < 0 and _was_interrupted(wire):
        pass


@kernel
def send(wire: WireState, topic: Buffer, body: Buffer) -> None:
    """A publisher never waits: what a full queue drops, its reader sees as a gap."""
    _send_frame(wire, topic, _MORE)
    _send_frame(wire, body, 0)


@kernel
def make_way(wire: WireState) -> None:
    """After a send. If libzmq's thread shares this core, it need not wait until we have gone to
    sleep. But other work there would take its whole turn, and the next packet would wait."""
    start_ns = read_ns()
    if start_ns >= wire.yields_from_ns:
        call_for_int(wire.sched_yield, (wire.flags,))
        if read_ns() - start_ns > _BUSY_CORE_NS:
            wire.yields_from_ns = start_ns + _NO_YIELD_NS
