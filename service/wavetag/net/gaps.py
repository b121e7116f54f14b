"""What a consumer missed, from the numbers in tags and heartbeats."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from wavetag.wire.format import HEARTBEAT, NUMBERED, Message

_MAX_SERVICES = 10_000


@dataclass
class _Service:
    started_ns: object = None
    seq: int = 0
    last: dict[str, int] = field(default_factory=dict)  # each topic's number


@dataclass
class GapCounter:
    """Follows any topics of any instances."""

    missed: int = 0
    restarts: int = 0
    _services: dict[str, _Service] = field(default_factory=dict)

    def see(self, topic: bytes, message: Message, decisions: Iterable[str]) -> int:
        """`decisions` are those subscribed to. Returns how many this message shows missing."""
        name, seq, numbers = (
            str(message.get("instance")),
            message.get("seq"),
            message.get("topic_seq"),
        )
        if not isinstance(seq, int) or (
            name not in self._services and len(self._services) == _MAX_SERVICES
        ):
            return 0
        service, own = self._services.setdefault(name, _Service()), int(topic != HEARTBEAT)
        started_ns = message.get("started_ns")
        if seq - own < service.seq or (started_ns and service.started_ns not in (None, started_ns)):
            self.restarts += 1  # its numbers begin again, so all before this one were missed
            service.started_ns, service.last = None, dict.fromkeys(NUMBERED, 0)
        service.seq, service.started_ns = seq, started_ns or service.started_ns
        if own:
            decisions = [topic.decode(errors="replace").rpartition(".")[2]]
            numbers = dict.fromkeys(decisions, numbers)
        before = self.missed
        for decision in decisions if isinstance(numbers, dict) else ():
            if decision in NUMBERED and isinstance(number := numbers.get(decision), int):  # type: ignore[union-attr]
                self.missed += max(number - own - service.last.get(decision, number), 0)
                service.last[decision] = number
        return self.missed - before
