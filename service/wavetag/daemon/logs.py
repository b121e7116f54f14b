"""Logging that a flood of faults cannot flood, and that a blocked reader cannot stall."""

import contextlib
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator

_BURST, _PERIOD_S = 5, 10.0
_BACKLOG = 1000
ALWAYS = {"is_asked_for": True}  # as a line's `extra`, if it answers an operator


class RateLimit(logging.Filter):
    """Passes a few messages of each kind in each period, and says how many it held back."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[object, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = record.msg
        # "%s" stands for the notes on the files, of which a start or a reload has a few.
        if record.msg == "%s" or hasattr(record, "is_asked_for"):
            return True
        since, count = self._kinds.get(kind, (record.created, 0))
        if not 0 <= record.created - since < _PERIOD_S:
            if count > _BURST:
                record.msg = f"{record.msg} (and {count - _BURST} more like it)"
            since, count = record.created, 0
        self._kinds[kind] = since, count + 1
        return count < _BURST


class _Handler(logging.Handler):
    """Hands lines to a thread, and drops them if standard error has stopped taking any."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(_BACKLOG)

    def emit(self, record: logging.LogRecord) -> None:
        line = self.format(record).replace("\n", "; ")
        with contextlib.suppress(queue.Full):
            self.lines.put_nowait("".join(c if c.isprintable() else repr(c)[1:-1] for c in line))

    def write_lines(self) -> None:
        for line in iter(self.lines.get, None):
            with contextlib.suppress(OSError):
                os.write(sys.stderr.fileno(), (line + "\n").encode())


@contextlib.contextmanager
def service_log() -> Iterator[None]:
    handler, log = _Handler(), logging.getLogger("wavetag")
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    handler.addFilter(RateLimit())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    writer = threading.Thread(target=handler.write_lines, daemon=True)
    writer.start()
    try:
        yield
    finally:
        log.removeHandler(handler)
        with contextlib.suppress(queue.Full):
            handler.lines.put_nowait(None)
        writer.join(1.0)
