"""Child processes that end with their parent, and the ports and cores that they use."""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Iterable, Iterator
from typing import Any

from wavetag.errors import InputError, RunError

_PR_SET_PDEATHSIG, _PR_SET_TIMERSLACK = 1, 29
_prctl = getattr(ctypes.CDLL(None), "prctl", lambda *_: 0)  # Linux only
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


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


def free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in held]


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


def fetch(url: str, timeout_s: float = 2.0) -> str | None:
    """The body of a successful answer."""
    try:
        with _DIRECT.open(url, timeout=timeout_s) as response:
            return str(response.read().decode())
    except (urllib.error.URLError, OSError, ValueError):
        return None


def wait_until_ready(process: subprocess.Popen[bytes], url: str, timeout_s: float = 600) -> None:
    deadline = time.monotonic() + timeout_s
    while fetch(url) is None:
        if process.poll() is not None:
            raise RunError(f"a child process ended with status {process.returncode} as it started")
        if time.monotonic() > deadline:
            raise RunError(f"{url} did not answer within {timeout_s:g} s")
        time.sleep(0.05)
