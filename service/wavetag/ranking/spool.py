"""A list of candidates that may be too long for the memory."""

import os
from collections.abc import Iterator
from typing import IO

import numpy as np

from wavetag.frames.tabular import objects
from wavetag.tags.container import Tagged
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import pack, unpack

_BATCH, _RECORD_BYTES = 2048, TagRecord.DTYPE.itemsize


class Spool:
    """Keeps candidates in a temporary file, and in memory only their scores and their sizes."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._scores, self._sizes = file, [np.zeros(0)], [np.zeros(1, np.int32)]

    def add(self, due: Tagged) -> None:
        extras = [None] * len(due.records) if due.extras is None else due.extras
        rows = [r.tobytes() + pack(e or {}) for r, e in zip(due.records, extras, strict=True)]
        self._file.writelines(rows)
        self._scores.append(due.records["score"].copy())
        self._sizes.append(np.array([len(row) for row in rows], np.int32))

    def best_first(self) -> Iterator[Tagged]:
        self._file.flush()
        bounds = np.concatenate(self._sizes).cumsum()
        order = np.argsort(-np.concatenate(self._scores), kind="stable")
        for start in range(0, len(order), _BATCH):
            rows = [
                os.pread(self._file.fileno(), bounds[i + 1] - bounds[i], bounds[i])
                for i in order[start : start + _BATCH]
            ]
            records = bytearray().join(row[:_RECORD_BYTES] for row in rows)
            extras = objects([unpack(row[_RECORD_BYTES:]) for row in rows])
            yield Tagged(np.frombuffer(records, TagRecord.DTYPE), extras)
