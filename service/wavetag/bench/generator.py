"""The process that sends the load, apart from the one that times the replies."""

import gc
import signal
import time
from multiprocessing.connection import Connection

import zmq

from wavetag.errors import InputError, RunError
from wavetag.net.sender import open_sender, wait_for_subscribers
from wavetag.net.sockets import Link, Sockets
from wavetag.processes import end_with_parent, sharpen_timers

_SUBSCRIBE_S = 30.0


def run_generator(pipe: Connection, links: list[Link], topic: bytes) -> None:
    """Takes (link's index, start, due times, packets) and answers with the times of sending."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent()
    sharpen_timers()
    gc.disable()
    with Sockets() as sockets:
        try:
            senders = [open_sender(sockets, link, lossless=False) for link in links]
            for sender in senders:
                sender.linger = 0
                wait_for_subscribers(sender, 1, _SUBSCRIBE_S)
        except (InputError, RunError) as error:
            pipe.send(error)
            return
        pipe.send(None)
        clock, sleep, more = time.monotonic_ns, time.sleep, int(zmq.SNDMORE)
        for index, due_ns, packets in iter(pipe.recv, None):
            send, sent_ns = senders[index].send, []
            start_ns = clock() + 20_000_000
            pipe.send(start_ns)
            for due, event in zip(due_ns, packets, strict=True):
                if (early_ns := start_ns + due - clock()) > 0:
                    sleep(early_ns / 1e9)
                sent_ns.append(clock())
                for packet in event:
                    if topic and index == 0:  # the relay takes one frame
                        send(topic, more)
                    send(packet)
            pipe.recv()  # hold back the answer: it must not compete with the last replies
            pipe.send(sent_ns)
