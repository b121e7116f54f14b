"""Taking turns to compile, among the processes that share a cache. No wait is without a bound."""

import contextlib
import fcntl
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

log = logging.getLogger("wavetag")

# Whoever has the turn touches its lock file each second. One who stops doing so is suspended.
_SIGN_OF_LIFE_S, _STALLED_S, _LONGEST_S = 1.0, 10.0, 600.0
_QUIET_S = 5.0  # a shorter wait is usual, for a helper's last kernel
_SHORT_NAP_S, _LONG_NAP_S = 0.02, 0.25

_has_given_up = False


@contextlib.contextmanager
def _showing_life(lock: int) -> Iterator[None]:
    def touch() -> None:
        while not done.wait(_SIGN_OF_LIFE_S):
            with contextlib.suppress(OSError):
                os.utime(lock)

    done = threading.Event()
    (thread := threading.Thread(target=touch, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _take(path: Path, is_needed: Callable[[], bool], wait: bool) -> int | None:
    """Returns the locked file. It is opened for each try, so that NFS shows its latest time."""
    global _has_given_up
    start_s = alive_s = time.monotonic()
    touched_ns, tell_s = 0, start_s + _QUIET_S
    path.parent.mkdir(parents=True, exist_ok=True)
    while is_needed():
        lock, now_s = os.open(path, os.O_RDWR | os.O_CREAT, 0o666), time.monotonic()
        with contextlib.ExitStack() as opened:
            opened.callback(os.close, lock)
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                opened.pop_all()
                return lock
            if touched_ns != (touched_ns := os.fstat(lock).st_mtime_ns):
                alive_s = now_s
        if _has_given_up or not wait:
            break
        if now_s > min(alive_s + _STALLED_S, start_s + _LONGEST_S):
            log.warning(
                "wavetag: the process that holds %s makes no progress; compiling here", path
            )
            _has_given_up = True
        elif now_s > tell_s:
            log.warning("wavetag: waiting for another process to compile the kernels (%s)", path)
            tell_s = math.inf
        time.sleep(_SHORT_NAP_S if now_s < start_s + _QUIET_S else _LONG_NAP_S)
    return None


@contextlib.contextmanager
def turn(path: Path | None, is_needed: Callable[[], bool], wait: bool = True) -> Iterator[bool]:
    """Yields whether we have the turn. We do not if it is no longer needed, if its holder has
    stalled, or if the cache is read-only or has no locks."""
    try:
        lock = _take(path, is_needed, wait) if path else None
    except OSError:
        lock = None
    if lock is None:
        yield False
        return
    with os.fdopen(lock), _showing_life(lock):
        yield True
