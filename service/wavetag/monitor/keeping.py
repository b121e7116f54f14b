"""The file in which the page's candidates and its last hour outlive a restart."""

import hashlib
import json
import os
from pathlib import Path

from wavetag.errors import WARNING, Notes
from wavetag.files.saving import atomically
from wavetag.wire.format import Message, to_json

_VERSION = 1
_ROW_TYPES = {"key": str, "heard_s": float, "score": float | None, "sentences": list, "cuts": list}


def usual_path(endpoint: str) -> Path:
    folder = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(
        folder, "wavetag", f"monitor-{hashlib.sha256(endpoint.encode()).hexdigest()[:12]}.json"
    )


class Keepsake:
    """The page works without it, so a fault here is only a warning."""

    def __init__(self, path: Path, note: Notes) -> None:
        self._path, self._note = path, note
        self._has_warned = self._is_foreign = False

    def read(self) -> tuple[list[Message], list[list[float | None]]]:
        """The candidates and the history."""
        try:
            kept = json.loads(self._path.read_bytes())
            rows, history = kept["candidates"], kept["history"]
            is_sound = all(isinstance(r[k], kind) for r in rows for k, kind in _ROW_TYPES.items())
            is_sound &= all(len(p) == 6 and isinstance(p[0], float) for p in history)
            if kept["v"] != _VERSION or not is_sound:
                raise ValueError("it is of another version")
        except FileNotFoundError:
            return [], []
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            self._is_foreign = True
            self._note(
                f"{WARNING}{self._path} cannot be read ({error!s:.80}), and is left as it is. "
                "Until you remove it, a restart empties the list of candidates"
            )
            return [], []
        return rows, history

    def write(self, rows: list[Message], history: list[list[float | None]]) -> None:
        if self._is_foreign:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomically(self._path) as draft:
                draft.write_text(to_json({"v": _VERSION, "candidates": rows, "history": history}))
        except OSError as error:
            if not self._has_warned:
                self._note(f"{WARNING}a restart will empty the list of candidates: {error}")
            self._has_warned = True
