"""Ranking a running service's tags as they come."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import zmq

from wavetag.client import Stream
from wavetag.errors import WARNING, Notes, listed
from wavetag.net.sockets import Link, Sockets
from wavetag.processes import Supervisor
from wavetag.ranking.hindsight import AHEAD_S
from wavetag.ranking.night import Night
from wavetag.ranking.ranker import Ranker
from wavetag.tags.archive import TagCollector
from wavetag.tags.container import Tagged, Tags
from wavetag.wire.format import CANDIDATE, HEARTBEAT, Message, pack

_BATCH_S = 0.25  # tags are ranked in batches, which costs far less than one by one
_WAIT_S = AHEAD_S + 1.0  # on our own clock, for when no later event shows that the time is up
_LINGER_MS = 3000


class LiveRanker:
    """`night` is shown each batch of tags, and each heartbeat."""

    def __init__(self, top: int, night: Night | None = None) -> None:
        self.collector, self._night = TagCollector(), night
        self.ranker = Ranker(self.collector.context, top)
        self._arrivals_s: deque[float] = deque()  # of the events that wait
        self._due: list[Tagged] = []
        self._batch_s = 0.0

    def add(self, topic: bytes, message: Message, now_s: float) -> None:
        """Raises ValueError for what is no tag."""
        if topic == HEARTBEAT:
            self.collector.add_heartbeat(message)
            self.ranker.account.add_heartbeat(message, self.collector.latest_ns)
            if self._night:
                self._night.add_heartbeat(message, self.collector.latest_ns)
            return
        self.collector.add(message)
        if self.collector.is_full:
            self._rank(now_s)

    def _rank(self, now_s: float) -> None:
        tagged, hindsight = self.collector.take(), self.ranker.hindsight
        if self._night:
            self._night.add(Tags(tagged, self.collector.context))
        before, due = hindsight.waiting, self.ranker.add(tagged)
        self._arrivals_s += [now_s] * (hindsight.waiting + len(due.records) - before)
        self._pass_on(due)

    def _pass_on(self, due: Tagged) -> None:
        self._due.append(due)
        for _ in due.records:
            self._arrivals_s.popleft()

    def poll(self, now_s: float, is_last: bool = False) -> Tags | None:
        """The candidates that have become due, if there are any."""
        if now_s < self._batch_s and not is_last:
            return None
        self._batch_s = now_s + _BATCH_S
        self._rank(now_s)
        overdue = sum(is_last or now_s - at_s >= _WAIT_S for at_s in self._arrivals_s)
        self._pass_on(self.ranker.release(overdue))
        due, self._due = [part for part in self._due if len(part.records)], []
        return self.ranker.rated(Tagged.join(due)) if due else None


def publish_candidates(
    live: LiveRanker,
    sources: Sequence[Link],
    output: Link,
    stop: Callable[[], bool],
    note: Notes,
) -> Iterator[Tags]:
    """Also yields them. The service's heartbeats are passed on, with this process's numbers.
    Several `sources` stand by for each other."""
    count, started_ns, supervisor = 0, time.time_ns(), Supervisor()
    with Sockets() as sockets, Stream(sources, "tag.", None, note, len(sources) > 1) as stream:
        outlet = sockets.open(zmq.PUB, output, {zmq.LINGER: _LINGER_MS})

        def publish(due: Tags | None) -> Iterator[Tags]:
            nonlocal count
            for candidate in due or ():
                count += 1
                outlet.send_multipart(
                    [CANDIDATE, pack(candidate | {"seq": count, "topic_seq": count})]
                )
            yield from [due] if due else ()

        heard = listed(source.endpoint for source in sources)
        note(f"ranking the tags of {heard}; candidates on {output.endpoint}")
        supervisor.ready()
        for item in stream.as_one(stop):
            now_s = time.monotonic()
            try:
                if item:
                    live.add(*item, now_s)
                else:
                    stream.require_welcome()
            except ValueError as error:
                note(f"{WARNING}passing over a message that is no tag ({error!s:.80})")
            yield from publish(live.poll(now_s))
            if item and item[0] == HEARTBEAT:
                own = {
                    "seq": count,
                    "topic_seq": {CANDIDATE.decode(): count},
                    "started_ns": started_ns,
                }
                outlet.send_multipart([HEARTBEAT, pack(item[1] | own)])
            supervisor.alive()
        yield from publish(live.poll(time.monotonic(), is_last=True))
