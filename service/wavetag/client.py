"""`subscribe`: a consumer of tags that knows what it missed."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import zmq

from wavetag.errors import WARNING, InputError, Notes, RunError, log_note
from wavetag.net.gaps import GapCounter
from wavetag.net.keys import load_keys
from wavetag.net.sockets import Link, Socket, Sockets
from wavetag.net.standby import Heard, OneService, Standby
from wavetag.net.watching import Doorman
from wavetag.wire.endpoints import DEFAULT_OUTPUT
from wavetag.wire.format import (
    CANDIDATE,
    DECISIONS,
    HEARTBEAT,
    NUMBERED,
    TAG_PREFIX,
    TOPICS,
    Message,
    Tag,
    unpack,
)

SILENT_AFTER_S = 3.0
_PATIENCE_S = 10.0  # a link that answers no ping for this long is dialled again
_WAKE_MS, _WATCH_S = 100, 0.1
KeyPath = str | os.PathLike[str]


class Stream:
    """The tags of running services. Iterate over it, and each tag comes as a dict with attributes.

    `wait()` returns once a service is heard. Tags that were sent before that never come.

    Attributes:
        missed: How many tags of the chosen topics never came, since the service was first heard.
        restarts: How often a service began again.
        silent: The names of the services that have not been heard for three seconds.
        heartbeat: The latest heartbeat.
        disagreements: With `standby`, the number of events on which the services decided
            differently.

    Examples:
        >>> import wavetag
        >>> with wavetag.subscribe(endpoint, timeout_s=60) as stream:
        ...     print(stream.wait().missed)
        0
    """

    def __init__(
        self,
        links: Sequence[Link],
        topic: str,
        timeout_s: float | None = None,
        note: Notes = log_note,
        standby: bool = False,
    ) -> None:
        pairs = zip(NUMBERED, topics := (*TOPICS, CANDIDATE), strict=True)
        self._decisions = [name for name, full in pairs if full.startswith(topic.encode())]
        if not self._decisions:
            raise InputError(f"the topic {topic!r} matches none of {b', '.join(topics).decode()}")
        if standby and (len(links) < 2 or self._decisions == [CANDIDATE.decode()]):
            raise InputError("standby needs the endpoints of two services or more, and their tags")
        self.heartbeat: Message = {}
        self.silent: list[str] = []
        self.difference: str | None = None  # between a pair's settings or software
        self._makes = dict[int, str]()
        self.refusal: str | None = None  # why the latest handshake failed, until one succeeds
        self._links, self._timeout_s, self._note = links, timeout_s, note
        self._heard_s, self._opened_s = dict[str, float](), time.monotonic()
        # A pair may share one name. It is heard on every topic, to know what has been answered.
        self._gaps = [GapCounter() for _ in links]
        self._topic, self._standby = topic.encode(), Standby(len(links)) if standby else None
        if standby:
            topic, self._decisions = TAG_PREFIX.decode(), list(DECISIONS)
        self._held, self._due = list[Tag](), deque[Heard]()
        self._sockets, self._poller, self._doormen = Sockets(), zmq.Poller(), []
        try:
            for link in links:  # one socket for each, so that each can have its own keys
                reader = self._sockets.new(zmq.SUB, link, {zmq.SUBSCRIBE: topic.encode()})
                reader.subscribe(HEARTBEAT)
                self._doormen.append(Doorman(self._sockets, reader, link, _PATIENCE_S))
                self._poller.register(reader, zmq.POLLIN)
        except BaseException:
            self.close()
            raise

    @property
    def missed(self) -> int:
        return self._standby.missed if self._standby else sum(gaps.missed for gaps in self._gaps)

    @property
    def restarts(self) -> int:
        return sum(gaps.restarts for gaps in self._gaps)

    @property
    def heard(self) -> int:
        """How many services are not silent."""
        return len(self._heard_s.keys() - set(self.silent))

    @property
    def disagreements(self) -> int:
        return self._standby.disagreements if self._standby else 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._sockets.close()

    def __repr__(self) -> str:
        endpoints = ", ".join(link.endpoint for link in self._links)
        return f"Stream({endpoints}: missed {self.missed}, {self.restarts} restarts)"

    @property
    def sockets(self) -> list[Socket]:
        """For a loop of the caller's own, which then calls `receive`, `due` and `watch`."""
        return [socket for socket, _ in self._poller.sockets]

    def receive(self, which: int, frames: Sequence[bytes]) -> list[Heard]:
        """What is due, now that these frames have come on the socket of this number."""
        if not (message := unpack(frames[-1])):
            return []
        now_s, gaps = time.monotonic(), self._gaps[which]
        self._doormen[which].heard_ns = int(now_s * 1e9)
        self._account(which, frames[0], message, now_s)
        heard = Heard(frames[0], Tag(message), which, (gaps.restarts, gaps.missed))
        return self._wanted(self._standby.add(heard, now_s)) if self._standby else [heard]

    def take(self, frames: Sequence[bytes]) -> Tag | None:
        """As `receive`, for a single service."""
        return next((heard.message for heard in self.receive(0, frames)), None)

    def due(self, now_s: float) -> list[Heard]:
        """With `standby`: the tags that have waited long enough for another service's."""
        return self._wanted(self._standby.due(now_s)) if self._standby else []

    def _wanted(self, heard: Iterable[Heard]) -> list[Heard]:
        return [one for one in heard if one.topic.startswith((self._topic, HEARTBEAT))]

    def _account(self, which: int, topic: bytes, message: Message, now_s: float) -> None:
        name, gaps = str(message.get("instance"))[:64], self._gaps[which]
        name += f" at {self._links[which].endpoint}" if self._standby else ""
        if name not in self._heard_s or name in self.silent:
            self._note(f"hearing {name!r}")
            self.silent = [other for other in self.silent if other not in (name, "")]
        if name in self._heard_s or len(self._heard_s) < 10_000:
            self._heard_s[name] = now_s
        restarts, missed = gaps.restarts, gaps.see(topic, message, self._decisions)
        if gaps.restarts > restarts:
            harm = "" if self._standby else "; events sent while it was down have no tags"
            self._note(f"{WARNING}{name!r} has restarted{harm}")
        if missed and (not self._standby or self._standby.note_gap(which, missed, now_s)):
            self._note(f"{WARNING}missed {missed} tags of {name!r}")
        if topic == HEARTBEAT:
            self.heartbeat = message
            self._compare(which, message)

    def _compare(self, which: int, beat: Message) -> None:
        self._makes[which] = (
            f"settings {beat.get('config')!s:.20} and wavetag {beat.get('software')!s:.40}"
        )
        makes = sorted(set(self._makes.values()))
        difference = " against ".join(makes) if self._standby and len(makes) > 1 else None
        if difference and difference != self.difference:
            self._note(f"{WARNING}the services differ, and either may decide: {difference}")
        self.difference = difference

    def watch(self, now_s: float) -> None:
        for doorman in self._doormen:
            doorman.watch()
        refusal = next((doorman.refusal for doorman in self._doormen if doorman.refusal), None)
        if refusal and refusal != self.refusal:
            self._note(WARNING + refusal)
        self.refusal = refusal
        for name, heard_s in (self._heard_s or {"": self._opened_s}).items():
            if now_s - heard_s > SILENT_AFTER_S and name not in self.silent:
                self.silent.append(name)
                who = repr(name) if name else ", ".join(link.endpoint for link in self._links)
                self._note(f"{WARNING}nothing from {who} for {SILENT_AFTER_S:g} s")

    def messages(
        self, stop: Callable[[], bool] = lambda: False
    ) -> Iterator[tuple[bytes, Tag] | None]:
        """Tags and heartbeats with their topics, and None whenever nothing more is waiting."""
        watched_s, sockets = 0.0, self.sockets
        while not stop():
            if self._due:
                yield self._due.popleft()[:2]
                continue
            if not (ready := self._poller.poll(0)):
                yield None
                ready = self._poller.poll(_WAKE_MS)
            now_s = time.monotonic()
            for reader, _ in ready:
                self._due += self.receive(sockets.index(reader), reader.recv_multipart())
            self._due += [] if ready else self.due(now_s)
            if now_s - watched_s > _WATCH_S:
                self.watch(watched_s := now_s)

    def as_one(self, stop: Callable[[], bool]) -> Iterator[tuple[bytes, Message] | None]:
        """As `messages`. With `standby` they are numbered as if one service had sent them all."""
        one = OneService()
        for item in self.messages(stop):
            yield (item[0], one.renumbered(*item, self.missed)) if item and self._standby else item

    def require_welcome(self) -> None:
        """Raises ConnectionError if every service that was dialled has refused us."""
        if not self._heard_s and all(not d.link.bind and d.is_turned_away() for d in self._doormen):
            raise RefusedError(self._doormen[0].refusal)

    def _next(self, timeout_s: float | None, any_will_do: bool) -> Tag:
        deadline_s = time.monotonic() + (float("inf") if timeout_s is None else timeout_s)
        for item in self.messages():
            if item and (any_will_do or item[0] != HEARTBEAT):
                return item[1]
            self.require_welcome()
            if not item and time.monotonic() >= deadline_s:
                break
        state = "is alive" if self._heard_s and not self.silent else "does not answer"
        raise TimeoutError(f"no tag for {timeout_s:g} s, and the service {state}")

    def wait(self, timeout_s: float | None = None) -> Self:
        """Until a service is heard. Tags published before that never come, and are not counted."""
        if not self._heard_s and "accept" in (
            message := self._next(timeout_s or self._timeout_s, True)
        ):
            self._held.append(message)
        return self

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Tag:
        return self._held.pop() if self._held else self._next(self._timeout_s, False)


class RefusedError(ConnectionError, RunError):
    """The handshake failed: the keys do not match, or the peer publishes no tags."""


def links_to(
    endpoints: Sequence[str],
    bind: bool,
    key: KeyPath | None,
    peer_keys: Sequence[KeyPath],
    names: tuple[str, str],
) -> list[Link]:
    """Several services each have their own key, in the order of the endpoints."""
    peers = [Path(path) for path in peer_keys]
    each = (
        [[p] for p in peers]
        if not bind and len(peers) == len(endpoints)
        else [peers] * len(endpoints)
    )
    own = None if key is None else Path(key)
    return [
        Link(e, bind, load_keys(own, k, bind, names)) for e, k in zip(endpoints, each, strict=True)
    ]


def subscribe(
    endpoint: str | Sequence[str] = DEFAULT_OUTPUT,
    topic: str = "tag.",
    *,
    key: KeyPath | None = None,
    peer_key: KeyPath | Sequence[KeyPath] = (),
    timeout_s: float | None = None,
    bind: bool = False,
    standby: bool = False,
) -> Stream:
    """Follow the tags of a running service. Use the result in a `with` statement.

    Missed tags, restarts and silences are logged as warnings of the logger "wavetag".

    Parameters:
        endpoint: The service's output, or a list of several.
        topic: "tag." for all tags, "tag.accept" for the accepted ones, or "candidate".
        key: For an encrypted service, this side's .key_secret file.
        peer_key: The service's public .key file, or one for each service.
        timeout_s: After so many seconds without a tag, iterating raises TimeoutError. You may then
            go on iterating.
        bind: With True, this side listens and the service dials.
        standby: With True, the services follow the same DAQ. Each event then comes once, from
            whichever answers first. One that has just started is heard only if the others are not.

    Returns:
        A `Stream`. Iterating raises ConnectionError if the service refuses our key.

    Examples:
        >>> import wavetag
        >>> with wavetag.subscribe(endpoint, timeout_s=60) as stream:
        ...     print(next(stream).status)
        ok
    """
    endpoints = [endpoint] if isinstance(endpoint, str) else endpoint
    peers: Any = [peer_key] if isinstance(peer_key, str | os.PathLike) else peer_key or ()
    links = links_to(endpoints, bind, key, peers, ("key", "peer_key"))
    return Stream(links, topic, timeout_s, standby=standby)
