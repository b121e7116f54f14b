"""Reading the settings, the layout and the keys: at the start, and again between two packets."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from wavetag.daemon.logs import ALWAYS
from wavetag.errors import InputError, listed, log_note
from wavetag.files.config import empty_file
from wavetag.net.keys import load_keys
from wavetag.net.sockets import Link
from wavetag.site.changes import changed_antennas, changed_settings
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.tables.layouts import layout_of
from wavetag.trigger.feasibility import settings_notes, why_steep_showers_fail
from wavetag.trigger.pipeline import Frames, Trigger

log = logging.getLogger("wavetag")

_NEED_RESTART = ("instance", "input", "output", "metrics", "tuning")


def links_of(config: Config) -> tuple[Link, Link]:
    security, links = config.security, []
    for name, side in (("input", config.input), ("output", config.output)):
        server = getattr(security, f"{name}_server_key")
        own = "allowed_senders" if name == "input" else "allowed_readers"
        allowed = (*security.allowed_clients, *getattr(security, own))
        peers = allowed if side.bind else [server] if server else []
        peer_setting = f"{own} or allowed_clients" if side.bind else f"{name}_server_key"
        keys = load_keys(
            security.key, peers, side.bind, ("security.key", f"security.{peer_setting}")
        )
        links.append(Link(side.endpoint, side.bind, keys))
    return links[0], links[1]


def checked_layout(config: Config) -> Layout:
    layout = layout_of(config, log_note)
    if cause := why_steep_showers_fail(config, layout):
        log.warning("%s", cause)
    for sentence in settings_notes(config):
        log_note(sentence)
    return layout


class Reloader:
    """A reload takes effect whole, or not at all. `load` reads the settings in `file`."""

    def __init__(self, load: Callable[[], Config], file: Path | None) -> None:
        self._load, self._file, self._had_settings = load, file, not empty_file(file)

    def _read(self, trigger: Trigger) -> tuple[Config, Layout]:
        """A file that is being written, or met a full disk, is often sound as far as it goes."""
        old = trigger.config
        if self._had_settings and (file := empty_file(self._file)):
            raise InputError(f"{file} holds no setting; to go back to the defaults, restart")
        config = self._load()
        if old.array.layout and not config.array.layout:
            raise InputError(
                f"the settings name no layout, so the built-in array would replace "
                f"{old.array.layout}. Is their file cut short?"
            )
        if config.hits.enabled != old.hits.enabled:
            raise InputError("hits.enabled cannot change without a restart")
        layout = checked_layout(config)
        lost = np.setdiff1d(trigger.layout.ids, layout.ids)
        if len(lost) and layout.ends_within_line:
            raise InputError(
                f"{config.array.layout} seems cut short: it lacks the ids {listed(lost)}, and ends "
                "within a line. If it is whole, end it with a line break"
            )
        return config, layout

    def reload(self, trigger: Trigger, links: tuple[Link, Link]) -> list[Frames]:
        """Returns any tags that the change releases."""
        old, old_layout, record = trigger.config, trigger.layout, trigger.counters.record
        try:
            wanted, layout = self._read(trigger)
            new_links, has_settings = links_of(wanted), not empty_file(self._file)
            config = wanted.model_copy(update={name: getattr(old, name) for name in _NEED_RESTART})
            changes = [*changed_settings(old, config), *changed_antennas(old_layout, layout)]
            tags = trigger.reconfigure(config, layout)
        except Exception as error:  # whatever a file holds, or asks for, the run goes on
            record["failed_reloads"] += 1
            record["reload_failing"] = 1
            cause = "there is too little memory" if isinstance(error, MemoryError) else error
            log.error("reload refused, and the old settings stay: %s", cause, extra=ALWAYS)
            return []
        stale = [name for name in _NEED_RESTART if getattr(wanted, name) != getattr(old, name)]
        if not all([*map(_take_peers, links, new_links)]):
            stale.append("security")
        if stale:
            log.warning("changes to %s wait for a restart", ", ".join(stale), extra=ALWAYS)
        if len(lost := np.setdiff1d(old_layout.ids, layout.ids)):
            log.warning("the layout has lost the antennas %s", listed(lost), extra=ALWAYS)
        self._had_settings = has_settings
        record["reloads"] += 1
        record["reload_failing"] = 0
        log.info(
            "reloaded: config %s, %d antennas; %s",
            *(trigger.digest, len(layout), "; ".join(changes) or "nothing changed"),
            extra=ALWAYS,
        )
        return tags


def _take_peers(link: Link, new: Link) -> bool:
    """Returns whether the link now has all the new keys. Only those that it admits can change."""
    if link.keys and new.keys and link.bind and new.bind and link.keys.public == new.keys.public:
        link.keys.peers = new.keys.peers
        return True
    return link.keys == new.keys
