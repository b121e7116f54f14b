"""Keeping a series of recordings within an age and a size."""

import contextlib
import json
import math
import time
from pathlib import Path

from wavetag.errors import Notes
from wavetag.files import recording
from wavetag.files.saving import atomically


class Retention:
    """It deletes only the files on its own list, which lies beside them and outlives a restart."""

    def __init__(self, series: Path, most_s: float | None, most_bytes: float | None) -> None:
        self._list = series.with_name(f".{series.name}.written")
        self._most_s = most_s or math.inf
        self._most_bytes = math.inf if most_bytes is None else most_bytes
        self._written = dict[str, int]()  # each file's name, oldest first, and its inode
        with contextlib.suppress(OSError, ValueError, TypeError):
            listed = dict(json.loads(self._list.read_bytes()))
            self._written = {name: inode for name, inode in listed.items() if "/" not in name}

    def _save(self) -> None:
        with atomically(self._list) as draft:
            draft.write_text(json.dumps(self._written))

    def add(self, path: Path) -> None:
        self._written[path.name] = path.stat().st_ino
        self._save()

    def _is_ours(self, path: Path) -> bool:
        """Another file may have taken its name."""
        with contextlib.suppress(OSError), path.open("rb") as file:
            is_same = path.lstat().st_ino == self._written[path.name]
            return is_same and file.read(len(recording.MAGIC)) == recording.MAGIC
        return False

    def prune(self, newest_bytes: float, note: Notes) -> None:
        """The newest file always stays, and is given this much room."""
        older = [self._list.with_name(name) for name in self._written][:-1]
        total = newest_bytes
        count = len(self._written)
        for path in reversed(older):
            with contextlib.suppress(FileNotFoundError):
                found = path.stat()
                total += found.st_size
                if total <= self._most_bytes and time.time() - found.st_mtime <= self._most_s:
                    continue
                if self._is_ours(path):
                    path.unlink()
                    note(f"deleted {path}")
            del self._written[path.name]
        if len(self._written) < count:
            self._save()
