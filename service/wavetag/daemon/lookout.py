"""Telling of the antennas' states, in the log and in the heartbeat."""

import logging
from collections import deque

from wavetag.errors import listed
from wavetag.metrics.spells import ANTENNA_STATES, BLIND, Spell
from wavetag.trigger.hit_pipeline import HitPipeline
from wavetag.trigger.pipeline import Trigger
from wavetag.wire.format import Message

log = logging.getLogger("wavetag")

_PAST, _USUAL_LISTED, _REPEATS = 100, 100, 3


class Lookout:
    def __init__(self, trigger: Trigger) -> None:
        self._trigger = trigger
        self._lasting = list[Spell]()
        self._past = deque[Spell](maxlen=_PAST)
        self._lately = deque[list[Spell]](maxlen=_REPEATS)  # those that ended, by heartbeat
        self._antennas = {state: list[int]() for state in ANTENNA_STATES}
        self._strangers = list[int]()

    @property
    def fits_no_fronts(self) -> bool:
        return any(spell.state == BLIND for spell in self._lasting)

    def update(self, unix_ns: int) -> None:
        trigger = self._trigger
        until_ns = trigger.tagged_until_ns if isinstance(trigger, HitPipeline) else None
        if until_ns is None and (time_ns := int(trigger.watcher.beat.stop_ns)):
            trigger.follow_moves(time_ns)
        trigger.watcher.tick(unix_ns, until_ns)
        news = trigger.watcher.news()
        self._lasting = [spell for spell in news if spell.lasts]
        self._lately.append([spell for spell in news if not spell.lasts])
        self._past += self._lately[-1]
        for state, before in self._antennas.items():
            causes = {s.antenna: s.cause for s in self._lasting if s.state == state}
            now = sorted(antenna for antenna in causes if antenna is not None)
            if new := sorted(set(now) - set(before)):
                log.warning(
                    f"antennas {state}: %s; the first because %s", listed(new), causes[new[0]]
                )
            if gone := sorted(set(before) - set(now)):
                log.info(f"antennas no longer {state}: %s", listed(gone))
            self._antennas[state] = now
        strangers = trigger.strangers()
        if new := sorted(set(strangers) - set(self._strangers)):
            log.warning("hits come from ids that the layout lacks: %s", listed(new))
        self._strangers = strangers

    def keys(self, is_full: bool) -> Message:
        """For a heartbeat. A full one also has what ended long ago, for a reader that is new."""
        ended = [*self._past] * is_full + [spell for each in self._lately for spell in each]
        spells = [*dict.fromkeys(ended), *self._lasting[: None if is_full else _USUAL_LISTED]]
        return {
            **{f"{state}_antennas": ids for state, ids in self._antennas.items()},
            "unknown_antennas": sorted(self._strangers),
            "spells": [spell._asdict() for spell in spells],
        }
