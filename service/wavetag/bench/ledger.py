"""The events in flight: a ring that the sender and the listeners share."""

import bisect
import multiprocessing
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from wavetag.bench.results import Outcomes, Samples
from wavetag.wire.format import ACCEPT, ERROR, TOPICS, Message

ROWS = 1 << 18  # an event counts as lost once half as many have followed it
_SETTLED_AT_ONCE = 1024  # which takes too short a time to show in a percentile
UNKNOWN = -1  # whether it is a shower. The service's decision then says
_FAILED = -1  # in place of a reply's time


class Side(IntEnum):
    service = 0
    relay = 1
    compiled_relay = 2
    gate = 3


class Book:
    """What the sender writes. Event i is in row i % ROWS, and the keys rise."""

    def __init__(self) -> None:
        new = multiprocessing.get_context("spawn").RawArray
        self.key, self.is_shower = new("q", ROWS), new("b", ROWS)
        self.due_ns, self.sent_ns = ([new("q", ROWS) for _ in range(Side.gate)] for _ in range(2))
        self.written, self.settled, self.must_stop = new("q", 1), new("q", 1), new("b", 1)


class Ledger:
    """One run's replies. Each side's are noted by a thread of its own."""

    def __init__(self, book: Book, samples: Mapping[Side, Samples], start_ns: int) -> None:
        book.written[0] = book.settled[0] = book.must_stop[0] = 0
        self._book, self._samples, self._start_ns = book, samples, start_ns
        self._reply_ns = {side: np.full(ROWS, 0) for side in samples}
        self._is_accepted = np.full(ROWS, False)
        self._newest, self._replies = dict.fromkeys(samples, -1), dict.fromkeys(samples, 0)
        self._accepted, self.last_ns = 0, dict.fromkeys(samples, start_ns)
        self.last_tag: Message = {}

    def _index_of(self, key: int, guess: int) -> int | None:
        keys, first, end = self._book.key, self._book.settled[0], self._book.written[0]
        if not (first <= guess < end and keys[guess % ROWS] == key):
            guess = first + bisect.bisect_left(range(first, end), key, key=lambda i: keys[i % ROWS])
        return guess if guess < end and keys[guess % ROWS] == key else None

    def note(self, side: Side, key: int, at_ns: int, topic: bytes, reply: Message) -> None:
        if side not in self._samples or (i := self._index_of(key, self._newest[side] + 1)) is None:
            return
        samples, reply_ns, row = self._samples[side], self._reply_ns[side], i % ROWS
        if reply_ns[row]:
            samples.duplicated += 1
            return
        is_error = topic == TOPICS[ERROR]
        reply_ns[row] = _FAILED if is_error else at_ns
        samples.errors += is_error
        samples.reordered += i < self._newest[side]
        if side == Side.service:
            samples.unfitted += not is_error and reply.get("status", "ok") != "ok"
            self._is_accepted[row], self.last_tag = topic == TOPICS[ACCEPT], reply
            self._accepted += topic == TOPICS[ACCEPT]
        self._newest[side], self.last_ns[side] = max(self._newest[side], i), at_ns
        self._replies[side] += 1

    @property
    def is_whole(self) -> bool:
        """Every event so far has its replies. The gate passes on only some."""
        written = self._book.written[0]
        return all(
            count >= (self._accepted if side == Side.gate else written)
            for side, count in self._replies.items()
        )

    def _settle(self, count: int) -> None:
        book = self._book
        rows = (book.settled[0] + np.arange(count)) % ROWS
        book.settled[0] += count
        for side, samples in self._samples.items():
            own = rows[self._is_accepted[rows]] if side == Side.gate else rows
            due_ns, sent_ns = (
                np.asarray(column[side % Side.gate])[own] for column in (book.due_ns, book.sent_ns)
            )
            reply_ns, kind = self._reply_ns[side][own], np.asarray(book.is_shower)[own]
            latency_ns = np.where(reply_ns > 0, reply_ns - due_ns, np.nan)
            is_shower = np.where(kind == UNKNOWN, self._is_accepted[own], kind > 0)
            due_s = (due_ns - self._start_ns) / 1e9
            samples.add(Outcomes(due_s, 1.0 * (sent_ns - due_ns), latency_ns, is_shower))
            self._reply_ns[side][rows] = 0
        self._is_accepted[rows] = False

    def make_room(self) -> None:
        while self._book.written[0] - self._book.settled[0] > ROWS // 2:
            self._settle(_SETTLED_AT_ONCE)

    def close(self) -> None:
        last_due_ns = self._book.due_ns[0][(self._book.written[0] - 1) % ROWS]
        self._settle(self._book.written[0] - self._book.settled[0])
        for side, samples in self._samples.items():
            samples.seconds += (max(self.last_ns[side], last_due_ns) - self._start_ns) / 1e9
