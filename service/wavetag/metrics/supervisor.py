"""The service's side of the exporter: the shared memory, the port, and the child process."""

import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile

from wavetag.metrics.collector import Description
from wavetag.metrics.counters import SIZE, Counters
from wavetag.net.http import listen


class Exporter(contextlib.ExitStack):
    def __init__(self, address: str, description: Description) -> None:
        super().__init__()
        self._listener = self.enter_context(listen(address))
        if hasattr(os, "memfd_create"):  # needs no writable file system
            memory = self.enter_context(open(os.memfd_create("wavetag"), "r+b"))  # noqa: SIM115
        else:
            memory = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        memory.truncate(SIZE)
        self.counters = Counters(memory.fileno())
        self._descriptors = (self._listener.fileno(), memory.fileno())
        self._description = description
        self._process = self._start()
        self.callback(self._stop)

    def _start(self) -> subprocess.Popen[bytes]:
        arguments = [*map(str, self._descriptors), str(os.getpid()), json.dumps(self._description)]
        command = [sys.executable, "-P", "-m", "wavetag.metrics.exporter", *arguments]
        # Not in a session of its own: Linux runs sessions as equals, whatever their priority.
        return subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=self._descriptors)

    def _stop(self) -> None:
        self._process.kill()
        self._process.communicate()

    def revive(self) -> None:
        if self._process.poll() is not None:
            logging.getLogger("wavetag").error("the metrics exporter ended; starting another")
            self._stop()
            self._process = self._start()
