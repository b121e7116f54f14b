"""Starts `wavetag` by a fork of a process that has already made its imports.

Those are most of a short command's time. The result is a process of its own and the caller's child,
so its signals, pipes and exit status are the real ones.
"""

import contextlib
import ctypes
import functools
import gc
import importlib
import os
import pickle
import runpy
import socket
import subprocess
import sys
import threading

_PR_SET_CHILD_SUBREAPER = 36
_COMMANDS = "serve", "gate", "bridge", "record", "listen", "simulate", "candidates", "reconstruct"
_MODULES = "daemon.serve", "daemon.warmup", "offline.run", "simulation.events"
_ONE_AT_A_TIME = threading.Lock()


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:  # it ends when our end of this closes
        command = [sys.executable, "-P", __file__, str(theirs.fileno())]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
    return ours, process


@contextlib.contextmanager
def _adopting():
    """Meanwhile, a process below this one that loses its parent becomes our own child."""
    with _ONE_AT_A_TIME:
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        try:
            yield
        finally:
            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)


class Forked(subprocess.Popen):
    """Takes wavetag's arguments, `cwd`, and the options for the three standard streams."""

    def __init__(self, arguments, cwd=".", **streams):
        self._request = arguments, os.path.abspath(cwd), dict(os.environ)
        super().__init__(arguments, **streams)

    def _execute_child(self, *given):
        pipes = given[10:16]  # both ends of each stream, or -1
        ends = pipes[0], pipes[3], pipes[5]
        streams = [usual if end == -1 else end for usual, end in enumerate(ends)]
        with _adopting():
            link = _server()[0]
            socket.send_fds(link, [pickle.dumps(self._request)], streams)
            self.pid = int(link.recv(32))
        self._child_created = True
        self._close_pipe_fds(*pipes)


def _import_all():
    import wavetag_kernels

    wavetag_kernels.is_own_process = True  # as `main` says before these imports
    for name in (*(f"cli.commands.{command}" for command in _COMMANDS), *_MODULES):
        importlib.import_module(f"wavetag.{name}")
    sys.modules["wavetag.daemon.warmup"].exercise(False, leads=False)  # loads the kernels
    assert len(os.listdir("/proc/self/task")) == 1, "a fork would lose the other threads"
    gc.freeze()


def _fork_for_each_request(link):
    """Returns only in a new process, with its request and its streams."""
    while True:
        request, streams, *_ = socket.recv_fds(link, 1 << 20, 3)
        if not request:
            os._exit(0)
        reader, writer = os.pipe()
        if not (between := os.fork()):
            if pid := os.fork():
                os.write(writer, b"%d" % pid)
                os._exit(0)
            os.close(reader)
            os.close(writer)
            return pickle.loads(request), streams
        os.waitpid(between, 0)  # and so the caller has adopted its child
        link.send(os.read(reader, 32))
        for descriptor in (reader, writer, *streams):
            os.close(descriptor)


def _become(arguments, folder, environment, streams):
    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    own = functools.partial(open, closefd=False)
    sys.stdin = sys.__stdin__ = own(0)
    sys.stdout = sys.__stdout__ = own(1, "w")
    sys.stderr = sys.__stderr__ = own(2, "w", buffering=1, errors="backslashreplace")
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    runpy.run_module("wavetag", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _import_all()
    with socket.socket(fileno=int(sys.argv[1])) as link:
        request, streams = _fork_for_each_request(link)
    _become(*request, streams)
