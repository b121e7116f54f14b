"""From a socket to a `Recorder`."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

import zmq

from wavetag.client import Stream
from wavetag.errors import WARNING, Notes, listed
from wavetag.net.gaps import GapCounter
from wavetag.net.inlet import Inlet
from wavetag.net.sockets import Link, Socket, Sockets
from wavetag.net.watching import Doorman
from wavetag.processes import until_interrupted
from wavetag.recorder.files import Plan, Recorder
from wavetag.site.settings import Input
from wavetag.wire.format import DECISIONS, HEARTBEAT, TAG_PREFIX, Message, pack, unpack

_IDLE_MS = 20
_MAX_TOPICS = 65_536
_GATED_QUEUE = 8  # messages. The gate is the buffer, since it can count what it holds
_SETTINGS_S = 2.5  # a service tells a new reader its settings in the next two heartbeats


def _received(socket: Socket) -> list[bytes]:
    with contextlib.suppress(zmq.Again):
        return socket.recv_multipart()
    return []


def _await_settings(
    recorder: Recorder,
    beats: Callable[[Callable[[], bool]], Iterator[Message]],
    since_s: float,
    note: Notes,
) -> None:
    """A very short recording may end before the first heartbeat."""
    for beat in beats(lambda: not recorder.owed or time.monotonic() > since_s + _SETTINGS_S):
        recorder.learn(beat)
    if recorder.owed:
        note(f"{WARNING}no service said which settings {listed(recorder.owed)} stands for")


def record_stream(link: Link, topic: str, plan: Plan, note: Notes) -> tuple[int, int]:
    """Returns how many packets or tags were saved, and how many their numbers show to be
    missing."""
    last_ns = time.monotonic_ns()
    first_s = 0.0
    last_seq = dict[bytes, int]()
    gaps = GapCounter()

    def beats(stop: Callable[[], bool]) -> Iterator[Message]:
        while not stop():
            if (frames := _received(inlet.socket))[:1] == [HEARTBEAT]:
                yield unpack(frames[-1]) or {}

    with Sockets() as sockets, until_interrupted(plan.duration_s) as interrupted:
        inlet = Inlet(sockets, link, Input(topic=topic), _IDLE_MS)
        if topic.encode().startswith(TAG_PREFIX[:-1]):
            inlet.socket.subscribe(HEARTBEAT)  # for the settings
        with Recorder(plan, note) as recorder:
            while recorder.counts.saved != plan.messages and not interrupted():
                frames = _received(inlet.socket)
                now_ns = time.monotonic_ns()
                last_ns = now_ns if frames else last_ns
                if len(frames) == 2 and frames[0].startswith((TAG_PREFIX, HEARTBEAT)):
                    first_s = first_s or time.monotonic()
                    message = unpack(frames[1]) or {}
                    if frames[0] == HEARTBEAT:
                        recorder.learn(message)
                    if frames[0].startswith(topic.encode()):
                        recorder.append(now_ns, frames, message.get("config"))
                        recorder.counts.missed += gaps.see(frames[0], message, DECISIONS)
                elif frames:
                    recorder.append(now_ns, frames)
                    recorder.counts.missed += _gap(frames, last_seq)
                if recorder.flush_if_due(now_ns, not frames) and inlet.watch(now_ns, last_ns):
                    note(WARNING + "a message too large to receive is not in the recording")
            _await_settings(recorder, beats, first_s, note)
    return recorder.counts.saved, recorder.counts.missed


def record_pair(links: Sequence[Link], topic: str, plan: Plan, note: Notes) -> tuple[int, int]:
    """As `record_stream`, for the tags of services that stand by for each other."""

    def beats(stop: Callable[[], bool]) -> Iterator[Message]:
        return (item[1] for item in stream.messages(stop) if item and item[0] == HEARTBEAT)

    with (
        Stream(links, topic or TAG_PREFIX.decode(), None, note, standby=True) as stream,
        until_interrupted(plan.duration_s) as interrupted,
        Recorder(plan, note) as recorder,
    ):
        for item in stream.as_one(interrupted):
            now_ns = time.monotonic_ns()
            if item and item[0] == HEARTBEAT:
                recorder.learn(item[1])
            if item:
                recorder.append(now_ns, [item[0], pack(item[1])], item[1].get("config"))
            if recorder.flush_if_due(now_ns, is_idle=False):
                stream.require_welcome()
                recorder.counts.missed = stream.missed
            if recorder.counts.saved == plan.messages:
                break
        missed = stream.missed
        _await_settings(recorder, beats, time.monotonic(), note)
    note(f"the services disagreed on {stream.disagreements:,} events")
    return recorder.counts.saved, missed


def record_gated(link: Link, plan: Plan, note: Notes) -> int:
    """As the storage behind a gate. Returns how many messages were saved."""
    with Sockets() as sockets, until_interrupted(plan.duration_s) as interrupted:
        socket = sockets.new(zmq.PULL, link, {zmq.RCVTIMEO: _IDLE_MS, zmq.RCVHWM: _GATED_QUEUE})
        doorman = Doorman(sockets, socket, link)
        with Recorder(plan, note) as recorder:
            while recorder.counts.saved != plan.messages:
                if frames := _received(socket):
                    recorder.append(time.monotonic_ns(), frames)
                if interrupted() and not socket.poll(0):
                    break
                if recorder.flush_if_due(time.monotonic_ns(), not frames):
                    doorman.watch()
    return recorder.counts.saved


def _gap(frames: list[bytes], last_seq: dict[bytes, int]) -> int:
    topic, seq = frames[0][:256] if len(frames) > 1 else b"", (unpack(frames[-1]) or {}).get("seq")
    if not isinstance(seq, int):
        if topic in last_seq:
            last_seq[topic] += 1  # unreadable, yet saved: its number is not missing
        return 0
    gap = max(seq - last_seq.get(topic, seq) - 1, 0)
    if topic in last_seq or len(last_seq) < _MAX_TOPICS:
        last_seq[topic] = seq
    return gap
