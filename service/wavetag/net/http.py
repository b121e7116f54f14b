"""A small HTTP server and client, for the metrics and the live page."""

import contextlib
import logging
import random
import socket
import subprocess
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from wavetag.errors import InputError, RunError
from wavetag.wire.endpoints import is_local, split_address

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

METRICS_FORMAT = "text/plain; version=0.0.4; charset=utf-8"
_SPARE_PORTS = range(10_000, 20_000)
_START_S, _REMINDER_S = 600, 5
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Reply(NamedTuple):
    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


def listen(address: str) -> socket.socket:
    try:
        host, port = split_address(address)
    except ValueError as error:
        raise InputError(f"{address!r}: {error}") from None
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(("" if host == "*" else host, port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise RunError(f"cannot listen on {address}: {cause}") from None
    if not is_local(address):
        logging.getLogger("wavetag").warning("http://%s is open beyond loopback, to all", address)
    return listener


def server_on(
    listener: socket.socket, routes: Mapping[str, Callable[[], Reply]]
) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route = routes.get(self.path.partition("?")[0])
            reply = route() if route else Reply(404, f"Try {', '.join(routes)}\n".encode())
            with contextlib.suppress(ConnectionError):
                self.send_response(reply.status)
                self.send_header("Content-Type", reply.content_type)
                self.send_header("Content-Length", str(len(reply.body)))
                self.send_header("Cache-Control", "no-store")
                self.send_header("X-Content-Type-Options", "nosniff")
                self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
                self.end_headers()
                if self.command == "GET":
                    self.wfile.write(reply.body)

        do_HEAD = do_GET

        def log_message(self, *_: Any, **__: Any) -> None:
            """A line for each scrape would bury the service's own."""

    server = ThreadingHTTPServer(listener.getsockname(), Handler, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    return server


class Watched(Protocol):
    registry: "CollectorRegistry"

    def health(self) -> Reply: ...
    def readiness(self) -> Reply: ...


@contextlib.contextmanager
def serving(address: str, watched: Watched) -> Iterator[None]:
    """Its metrics and health checks, from a thread."""
    from prometheus_client import generate_latest

    routes = {
        "/metrics": lambda: Reply(200, generate_latest(watched.registry), METRICS_FORMAT),
        "/healthz": watched.health,
        "/readyz": watched.readiness,
    }
    with listen(address) as listener:
        server = server_on(listener, routes)
        threading.Thread(target=server.serve_forever, args=(0.5,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def _reserve(address: tuple[str, int]) -> None:
    """A closed connection leaves the port in TIME_WAIT for a minute. A server may still take it,
    but another call of this may not."""
    with socket.socket() as server:
        server.bind(address)
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.listen()
        with socket.create_connection(address):
            server.accept()[0].close()


def free_addresses(count: int) -> list[str]:
    """Below the ports that the kernel hands out, since any new connection may take one of those."""
    found = list[str]()
    for port in random.SystemRandom().sample(_SPARE_PORTS, len(_SPARE_PORTS)):
        with contextlib.suppress(OSError):
            _reserve(("127.0.0.1", port))
            found.append(f"127.0.0.1:{port}")
        if len(found) == count:
            return found
    raise RunError(f"there are not {count} free ports")


def fetch(url: str, timeout_s: float = 2.0) -> str | None:
    """The body of a successful answer."""
    try:
        with _DIRECT.open(url, timeout=timeout_s) as response:
            return str(response.read().decode())
    except (OSError, ValueError, HTTPException):  # the last for a reply that is cut short
        return None


def wait_until_ready(
    process: subprocess.Popen[bytes], url: str, remind: Callable[[int], None] = lambda _: None
) -> None:
    """`remind` is told now and then how many seconds it has taken."""
    start_s, reminders = time.monotonic(), 1
    while fetch(url) is None:
        if process.poll() is not None:
            raise RunError(f"a child process ended with status {process.returncode} as it started")
        if time.monotonic() - start_s > _START_S:
            raise RunError(f"{url} did not answer within {_START_S} s")
        if time.monotonic() - start_s > reminders * _REMINDER_S:
            remind(reminders * _REMINDER_S)
            reminders += 1
        time.sleep(0.05)
