"""Where a demo plays: a scratch folder, free ports, and children that end with it."""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from wavetag.errors import RunError
from wavetag.net.http import free_addresses, wait_until_ready
from wavetag.processes import child, unwinding


class Stage:
    def __init__(self, stack: contextlib.ExitStack, metrics: str | None) -> None:
        self._stack, self.addresses = stack, free_addresses(4)
        packets, tags, spare, self._page = self.addresses
        self.packets = f"tcp://{packets}"
        self.tags = f"tcp://{tags}"
        self.metrics = metrics or spare
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._log = stack.enter_context((self.folder / "log").open("ab"))

    def start(self, *arguments: object) -> subprocess.Popen[bytes]:
        # A site's own settings would not match what is simulated.
        bare = {k: v for k, v in os.environ.items() if not k.startswith("WAVETAG_") or "CACHE" in k}
        return self._stack.enter_context(child("wavetag", *arguments, stderr=self._log, env=bare))

    def start_service(
        self, say: Callable[[str], None], *arguments: object
    ) -> subprocess.Popen[bytes]:
        say("Starting the service. Its first start on a machine compiles the kernels.")
        service = self.start(
            "serve",
            "--input",
            self.packets,
            "--output",
            self.tags,
            "--metrics",
            self.metrics,
            *arguments,
        )
        wait_until_ready(
            service,
            f"http://{self.metrics}/readyz",
            lambda s: say(f"After {s} s: {self._progress()}."),
        )
        say(f"Metrics: http://{self.metrics}/metrics")
        return service

    def _progress(self) -> str:
        steps = re.findall(r"compiled \d+ of \d+ kernels", (self.folder / "log").read_text())
        return str(steps[-1]) if steps else "still compiling"

    def start_gate(self, say: Callable[[str], None]) -> tuple[str, str]:
        """With storage behind it. Returns the endpoint for the data, and the gate's metrics."""
        data, kept, metrics = free_addresses(3)
        places = "--data", f"tcp://{data}", "--output", f"tcp://{kept}", "--metrics", metrics
        storing = "--gated", "--input", f"tcp://{kept}", "--rotate-mb", 50, "--keep-mb", 200
        self.start("record", self.folder / "data.rec", *storing)
        wait_until_ready(
            self.start("gate", "--input", self.tags, *places), f"http://{metrics}/readyz"
        )
        say(f"The gate's metrics: http://{metrics}/metrics")
        return f"tcp://{data}", metrics

    def start_monitor(self, say: Callable[[str], None], *arguments: object) -> None:
        places = ("--input", self.tags, "--metrics", self.metrics, "--listen", self._page)
        arguments += ("--state", self.folder / "monitor.json")
        wait_until_ready(self.start("monitor", *places, *arguments), f"http://{self._page}/")
        say(f"Live page: http://{self._page}/")


@contextlib.contextmanager
def staged(metrics: str | None) -> Iterator[Stage]:
    """A failure comes with what the children logged."""
    with unwinding(), contextlib.ExitStack() as stack:
        stage = Stage(stack, metrics)
        try:
            yield stage
        except RunError as error:
            raise RunError(f"{error}\n{(stage.folder / 'log').read_text()}".strip()) from None
