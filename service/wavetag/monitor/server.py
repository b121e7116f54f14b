"""The monitor: a subscriber, a scraper, and the page's few routes."""

import functools
import itertools
import threading
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from wavetag.client import Stream
from wavetag.errors import InputError
from wavetag.metrics.reading import read_metrics
from wavetag.monitor.keeping import Keepsake, usual_path
from wavetag.monitor.shortlist import Shortlist
from wavetag.monitor.view import View
from wavetag.net.http import Reply, listen, server_on
from wavetag.net.sockets import Link
from wavetag.processes import until_interrupted
from wavetag.wire.endpoints import check_address
from wavetag.wire.format import to_json

_KEEP_S = 30
_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "plots")},
}


def _file(name: str, kind: str) -> Reply:
    return Reply(
        200, (resources.files("wavetag.monitor") / name).read_bytes(), f"{kind}; charset=utf-8"
    )


def run_monitor(
    link: Link,
    metrics: str,
    bridge: str | None,
    address: str,
    duration_s: float | None,
    state_file: Path | None,
    note: Callable[[str], None],
) -> None:
    for flag, given in (("--metrics", metrics), ("--bridge", bridge or metrics)):
        try:
            check_address(given)
        except ValueError as error:
            raise InputError(f"{flag} {given!r}: {error}") from None
    keepsake = Keepsake(state_file or usual_path(link.endpoint), note)
    rows, history = keepsake.read()
    view, shortlist, lock = View(history), Shortlist(rows), threading.Lock()

    def keep() -> None:
        with lock:
            keepsake.write(shortlist.rows, list(view.history))

    def state() -> Reply:
        with lock:
            snapshot = view.snapshot(time.monotonic())
        snapshot |= {"candidates": shortlist.rows, "log": shortlist.log}
        return Reply(200, to_json(snapshot).encode(), "application/json")

    def scrape() -> None:
        kept = list[str]()
        for turn in itertools.count():
            readings = read_metrics(metrics, "info")  # which comes after all the single series
            with lock:
                if readings:
                    view.add_readings(readings, time.monotonic())
                view.extend_history(time.monotonic(), time.time())
            keys = [row["key"] for row in shortlist.rows]
            if keys != kept or turn % _KEEP_S == _KEEP_S - 1:
                kept = keys
                keep()
            if bridge:
                readings = read_metrics(bridge, "bridge_units")
                with lock:
                    view.add_bridge(readings)
            time.sleep(1.0)

    routes = {path: functools.partial(_file, *file) for path, file in _FILES.items()}
    with (
        listen(address) as listener,
        Stream([link], "tag.", note=note) as stream,
        until_interrupted(duration_s) as interrupted,
    ):
        server = server_on(listener, {**routes, "/state.json": state})
        for job in (server.serve_forever, scrape):
            threading.Thread(target=job, daemon=True).start()
        note(f"the live page is at http://{address}/")
        for item in stream.messages(interrupted):
            with lock:
                view.tags_missed, view.refusal = stream.missed, stream.refusal or ""
                if item:
                    view.add_message(*item, time.monotonic())
            shortlist.update(item, time.monotonic())
        keep()
        server.shutdown()
