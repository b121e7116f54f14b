"""What the bridge must still know after a restart. It is kept in a small JSON file."""

import contextlib
import json
import logging
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from wavetag.files.saving import atomically
from wavetag.grand.daq import messages

log = logging.getLogger("wavetag")

_PERIOD_S = 0.25


@dataclass
class Memory:
    mode: bytes | None = None  # the DAQ's, as the centre last sent it
    done_until: int | None = None  # the last second with nothing outstanding; None between runs
    likely_mode: int = 2  # for when the centre has never been heard

    def mode_frame(self) -> bytes:
        if self.mode is None:
            log.warning("the centre has not said the DAQ's mode; taking it as %d", self.likely_mode)
            self.mode = messages.mode_frame(self.likely_mode)
        return self.mode


def path_beside(units: Path) -> Path:
    """Under systemd it is in the unit's state directory instead."""
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or units.parent
    return Path(folder, f"{units.name}.state")


def _read(path: Path) -> Memory:
    try:
        saved = json.loads(path.read_bytes())
        mode, second = saved["mode"], saved["done_until"]
        return Memory(mode and bytes.fromhex(mode), second and int(second))
    except FileNotFoundError:
        return Memory()
    except (OSError, ValueError, TypeError, KeyError):
        log.warning("%s cannot be read, so the bridge starts without it", path)
        return Memory()


def _keep(path: Path, memory: Memory, stop: threading.Event) -> None:
    written, has_warned, is_last = "", False, False
    while not is_last:
        is_last = stop.wait(_PERIOD_S)
        mode = memory.mode and memory.mode.hex()
        if (text := json.dumps({"v": 1, "mode": mode, "done_until": memory.done_until})) != written:
            try:
                with atomically(path) as draft:
                    draft.write_text(written := text)
            except OSError as error:
                if not has_warned:
                    log.warning("a restart will forget the run: cannot write %s: %s", path, error)
                has_warned = True


@contextlib.contextmanager
def remembered(path: Path) -> Iterator[Memory]:
    """A thread saves it, so that a slow disk cannot hold up the data."""
    memory, stop = _read(path), threading.Event()
    keeper = threading.Thread(target=_keep, args=(path, memory, stop), daemon=True)
    keeper.start()
    try:
        yield memory
    finally:
        stop.set()
        keeper.join(1.0)
