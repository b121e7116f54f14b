"""Keeping the learnt sources over a restart, in `veto.memory_file`.

Format 1 is JSON: {"wavetag_sources": 1, "sources": [...]}, as `Memory.lasting` gives them.
"""

import json
import logging
import os
import threading
import time
from pathlib import Path

from wavetag.files.saving import atomically
from wavetag.trigger.pipeline import Trigger

log = logging.getLogger("wavetag")

_KEY, _VERSION = "wavetag_sources", 1
_PERIOD_S, _LAST_WAIT_S = 60.0, 5.0


def _read(path: Path) -> list[object]:
    """Raises ValueError for a file that is not ours."""
    if path.stat().st_size > 1 << 24:
        raise ValueError("it is too large")
    try:
        stored = json.loads(path.read_bytes() or f'{{"{_KEY}": {_VERSION}, "sources": []}}')
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None
    if not isinstance(stored, dict) or stored.get(_KEY) != _VERSION:
        raise ValueError(f"it is no memory of sources in format {_VERSION}")
    return list(stored.get("sources") or ())


def _write(path: Path, text: str) -> None:
    try:
        if path.exists():
            _read(path)  # never replace what somebody else wrote
        with atomically(path) as draft:
            draft.write_text(text)
    except (OSError, ValueError, TypeError) as error:
        log.error("cannot save the sources in %s: %s", path, error)


def _place(path: Path | None) -> Path | None:
    """Under systemd the settings' folder is read-only, and the service is given another."""
    state = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    if path and state and not os.access(path.parent, os.W_OK):
        return Path(state, path.name)
    return path


class MemoryFile:
    """A file that is damaged or cannot be written costs only the memory, and never the run."""

    def __init__(self, trigger: Trigger) -> None:
        self._trigger, self._due_s = trigger, time.monotonic() + _PERIOD_S
        self._writer: threading.Thread | None = None
        given = trigger.config.veto.memory_file
        if path := next((p for p in (_place(given), given) if p and p.exists()), None):
            try:
                trigger.memory.restore(stored := _read(path))
                log.info("%d sources from %s", len(stored), path)
            except (OSError, ValueError, TypeError) as error:
                log.error("starting without the sources in %s: %s", path, error)

    def save_if_due(self) -> None:
        """In a thread: a slow disk must not hold up the tags."""
        path, busy = self._trigger.config.veto.memory_file, self._writer and self._writer.is_alive()
        if path and not busy and time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + _PERIOD_S
            text = json.dumps({_KEY: _VERSION, "sources": self._trigger.memory.lasting()})
            self._writer = threading.Thread(target=_write, args=(_place(path), text), daemon=True)
            self._writer.start()

    def _wait(self) -> None:
        if self._writer:
            self._writer.join(_LAST_WAIT_S)

    def save_and_wait(self) -> None:
        self._wait()
        self._due_s = 0.0
        self.save_if_due()
        self._wait()
