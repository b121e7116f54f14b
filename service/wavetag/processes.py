"""Child processes that end with their parent, the cores that they use, and signals."""

import contextlib
import ctypes
import math
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from wavetag.errors import InputError

_PR_SET_PDEATHSIG, _PR_SET_TIMERSLACK = 1, 29
_prctl = getattr(ctypes.CDLL(None), "prctl", lambda *_: 0)  # Linux only


def end_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def sharpen_timers() -> None:
    """Linux lets a sleep run 50 µs over, to save power."""
    _prctl(_PR_SET_TIMERSLACK, 1)


def pin(cpus: Iterable[int], pid: int = 0) -> None:
    """All the threads of a process, and those that it starts later."""
    wanted = set(cpus)
    if not wanted:
        return
    if not hasattr(os, "sched_setaffinity"):
        raise InputError("this system cannot pin a process to cores")
    try:
        for thread in os.listdir(f"/proc/{pid or os.getpid()}/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), wanted)
    except (OSError, OverflowError):
        have = sorted(os.sched_getaffinity(0))
        raise InputError(f"cannot use the cpus {sorted(wanted)}; this process has {have}") from None


@contextlib.contextmanager
def child(module: str, *arguments: object, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """`python -m module`, in its own group, so that Ctrl-C reaches only the parent."""
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    process = subprocess.Popen(command, preexec_fn=end_with_parent, process_group=0, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Turns Ctrl-C and SIGTERM into an exit that first ends children and removes drafts."""
    with _handling(lambda number, _: sys.exit(128 + number)):
        yield


@contextlib.contextmanager
def _handling(handler: Callable[[int, Any], object]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, handler) for n in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextlib.contextmanager
def until_interrupted(duration_s: float | None = None) -> Iterator[Callable[[], bool]]:
    """Turns Ctrl-C and SIGTERM into a question that a loop asks: has one come, or is the time
    up?"""
    deadline_s = time.monotonic() + (duration_s or math.inf)
    caught: list[int] = []
    with _handling(lambda number, _: caught.append(number)):
        yield lambda: bool(caught) or time.monotonic() > deadline_s


class Supervisor:
    """Notices to systemd, if it started this process and listens for them (sd_notify)."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        self._period_s = float(os.environ.get("WATCHDOG_USEC") or "inf") / 4e6
        self._due_s = 0.0 if self._period_s < math.inf else math.inf

    def _tell(self, notice: bytes) -> None:
        if self._address:
            with (
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
                contextlib.suppress(OSError),
            ):
                sender.sendto(notice, socket.MSG_DONTWAIT, re.sub("^@", "\0", self._address))

    def ready(self) -> None:
        self._tell(b"READY=1")

    def alive(self) -> None:
        """Call it from the loop that does the work, so that a stuck one is restarted."""
        if time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + self._period_s
            self._tell(b"WATCHDOG=1")
