"""The account that the live page, the report, `candidates` and a season all draw on."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.detector.feeding import TagWatcher
from wavetag.detector.live_time import Absence, LiveTime, seconds_within
from wavetag.events.blocks import HitRows
from wavetag.metrics.spells import ANTENNA_STATES, BLIND, NO_FRONTS, Spell
from wavetag.site.description import Setup
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.tags.container import Tags
from wavetag.trigger.watching import Watcher
from wavetag.wire.format import NO_CLOCK_NS, Message
from wavetag_kernels.aliases import Integers
from wavetag_kernels.plane.fit import Flag

_MOST_SPELLS, _MOST_ABSENCES = 100_000, 2000
_SILENT_S = 3.0  # without a heartbeat
_SAME_SPELL_S = 60.0  # of live time, in which a new service or slice finds a fault again
RESTARTED = "the service restarted"


def has_sound_time(records: NDArray[Any]) -> NDArray[np.bool_]:
    """The events that have a clock, and no odd date."""
    has_clock = np.abs(records["first_hit_ns"]) > NO_CLOCK_NS
    return np.asarray(has_clock & (records["flags"] & Flag.odd_date == 0))


class Account:
    """Give it a stream's tags in order, and its heartbeats if there are any.

    The spells come from a `watcher` that saw the events being tagged. Without one they come from
    the heartbeats, and from a watch on the tags.
    """

    def __init__(self, watcher: Watcher | None = None, watches: bool = True) -> None:
        self.live_time = LiveTime()
        self._watcher, self._watches = watcher, watches
        self._found = dict[object, Spell]()  # by the watcher
        self._told = dict[object, Spell]()  # by heartbeats, or by a season
        self._setup: tuple[object, Setup | None] = None, None
        self.layout: Layout | None = None
        self.clock = "unix"
        self.restarts_ns = list[int]()  # each the time of the last event before it
        self.packets_lost = 0
        self._is_told = False
        self._beat: Message = {}
        self._beat_ns = 0  # the time of the last event before it
        self._well: tuple[float, int] | None = None  # both times, of the last with a DAQ connected
        self._cause = ""
        self._blind = dict[str, Spell]()

    def add(self, tags: Tags, runs: Integers | None = None) -> None:
        records, runs = tags.records, tags.runs() if runs is None else runs
        is_sound = has_sound_time(records)
        self.live_time.add(records["first_hit_ns"][is_sound], runs[is_sound])
        if not len(tags):
            return
        if (digest := tags[len(tags) - 1].get("config")) != self._setup[0] or not self._setup[1]:
            self._setup = digest, tags.context.setup_of(digest)
        config, layout = self._setup[1] or (Config(), None)
        self.clock = config.site.clock
        if not self._watches:
            self.layout = layout
            return
        block = tags.tagged.block
        self.layout = tags.layout if tags.context.constants else layout  # a table may have none
        if self.layout and block and not self._has_its_places(block.hits):
            self.layout = None
        self._watcher = self._watcher or TagWatcher()
        if isinstance(self._watcher, TagWatcher):
            for rows, layout in self._in_epochs(records["first_hit_ns"]):
                self._watcher.add(tags[rows], runs[rows], layout, config.fit.sigma_ns)
            self.layout = self.layout or self._watcher.layout
        _merge(self._found, self._watcher.news())

    def _in_epochs(self, times_ns: Integers) -> Iterator[tuple[slice, Layout | None]]:
        """Stretches of these events in which no antenna moves, and the layout in each."""
        if self.layout is None or not len(moves_ns := self.layout.moves_ns()):
            yield slice(None), self.layout
            return
        epochs = moves_ns.searchsorted(times_ns, "right")
        bounds = np.flatnonzero(np.r_[True, np.diff(epochs) != 0, True]).tolist()
        for start, stop in itertools.pairwise(bounds):
            yield slice(start, stop), self.layout.at(int(times_ns[start]))

    def _has_its_places(self, hits: HitRows) -> bool:
        """Hits with positions of their own may have nothing to do with the layout."""
        if hits.position_m is None or hits.antenna is None or self.layout is None or not len(hits):
            return True
        listed_m = self.layout.rows()["position_m"][hits.rows_in(self.layout)]
        return not np.mean(abs(listed_m - hits.position_m) > 1.0) > 0.5

    def tell(self, spells: Iterable[Spell]) -> None:
        """What a watch found that saw the hits."""
        self._is_told = True
        _merge(self._told, spells)

    def add_heartbeat(self, beat: Message, latest_ns: int) -> None:
        """`latest_ns` is the time of the last event before it."""
        with contextlib.suppress(TypeError, ValueError):  # of a later version, or of no service
            is_new = bool(self._beat) and beat.get("started_ns") != self._beat.get("started_ns")
            if is_new:
                self.restarts_ns.append(self._beat_ns)
                self._blind = {}
            if self._beat:
                before = 0 if is_new else self._beat.get("packets_lost", 0)
                self.packets_lost += beat.get("packets_lost", 0) - before
            self._follow_presence(beat, latest_ns, is_new)
            self._follow_blindness(beat, latest_ns)
            if "spells" in beat:
                self.tell(map(Spell.of, beat["spells"]))
        self._beat, self._beat_ns = beat, latest_ns

    def _follow_presence(self, beat: Message, latest_ns: int, is_new: bool) -> None:
        now_s = 1e-9 * beat.get("time_ns", 0)
        self.live_time.has_heartbeats = True
        if is_new:
            self._cause = RESTARTED
        elif self._beat and now_s - 1e-9 * self._beat.get("time_ns", 0) > _SILENT_S:
            self._cause = self._cause or "the service was not heard"
        if not beat.get("input_connected", True):
            self._cause = self._cause or "no DAQ was connected"
            return
        if self._cause and self._well and len(self.live_time.absences) < _MOST_ABSENCES:
            since_s, after_ns = self._well
            length_s = max(now_s - since_s - 1.0, 0.0)
            self.live_time.absences.append(Absence(after_ns, latest_ns, length_s, self._cause))
        self._well, self._cause = (now_s, latest_ns), ""

    def _follow_blindness(self, beat: Message, latest_ns: int) -> None:
        """Such a spell lasts as long as its heartbeats, for no event may show a time meanwhile."""
        causes = [str(cause) for cause in beat.get("blind") or () if cause != NO_FRONTS]
        lasting = {}
        for number, cause in enumerate(causes):
            start_ns = (latest_ns or beat.get("time_ns", 0)) + number
            kind = cause.partition(":")[0]
            spell = self._blind.get(kind, Spell(BLIND, None, start_ns, start_ns, True))
            lasting[kind] = spell._replace(
                stop_ns=max(spell.stop_ns + 10**9, latest_ns), cause=cause
            )
        ended = (s._replace(lasts=False) for kind, s in self._blind.items() if kind not in lasting)
        _merge(self._told, [*ended, *lasting.values()])
        self._blind = lasting

    @property
    def sees_hits(self) -> bool:
        """Without them, an antenna that is down cannot show."""
        return self._is_told or bool(self._watcher and self._watcher.beat.sees_hits)

    def name_of(self, antenna: int | None) -> str:
        """As the layout writes it."""
        return self.layout.name_of(antenna) if self.layout else str(antenna)

    def finish(self) -> None:
        """At the end of the stream."""
        if self._watcher:
            self._watcher.review()
            _merge(self._found, self._watcher.news())

    def spells(self) -> list[Spell]:
        """All but the outages, in order of their starts."""
        told = sorted(self._told.values(), key=lambda spell: spell.start_ns)
        by_antenna = dict[int | None, list[Spell]]()
        for spell in told:
            by_antenna.setdefault(spell.antenna, []).append(spell)
        # The service saw the hits, so its word stands.
        found = [
            spell
            for spell in self._found.values()
            if not any(_overlap(spell, other) for other in by_antenna.get(spell.antenna, ()))
        ]
        return self._joined(sorted([*told, *found], key=lambda spell: spell.start_ns))

    def uptimes(self) -> list[tuple[str, dict[str, float]]]:
        """For each working antenna, the worst first: its share of the live time in each state."""
        stretches_ns, live_s = self.live_time.stretches_ns(), self.live_time.seconds or math.nan
        ids = self.layout.ids[~self.layout.masked].tolist() if self.layout else []
        shares = {antenna: dict.fromkeys(ANTENNA_STATES, 0.0) for antenna in ids}
        for spell in self.spells():
            if spell.state in ANTENNA_STATES:
                own = shares.setdefault(spell.antenna, dict.fromkeys(ANTENNA_STATES, 0.0))
                own[spell.state] += (
                    seconds_within(stretches_ns, spell.start_ns, spell.stop_ns) / live_s
                )
        ordered = sorted(shares.items(), key=lambda item: -sum(item[1].values()))
        return [(self.name_of(antenna), own) for antenna, own in ordered]

    def _joined(self, spells: list[Spell]) -> list[Spell]:
        """A fault that outlasts a service, or a slice of a season, is found again by the next."""
        stretches_ns, joined, latest = (
            self.live_time.stretches_ns(),
            list[Spell](),
            dict[object, int](),
        )
        for spell in spells:
            kind = spell.antenna, spell.state, spell.antenna is None and spell.cause
            last = joined[latest[kind]] if kind in latest else None
            apart_s = seconds_within(stretches_ns, last.stop_ns, spell.start_ns) if last else 0.0
            if last and (
                spell.start_ns <= last.stop_ns or (last.lasts and apart_s < _SAME_SPELL_S)
            ):
                later = max(last, spell, key=lambda each: each.stop_ns)
                joined[latest[kind]] = later._replace(start_ns=last.start_ns, run=last.run)
            else:
                latest[kind] = len(joined)
                joined.append(spell)
        return joined


def _overlap(a: Spell, b: Spell) -> bool:
    return a.start_ns <= b.stop_ns and b.start_ns <= a.stop_ns


def _merge(known: dict[object, Spell], news: Iterable[Spell]) -> None:
    for spell in news:
        if spell.is_withdrawn:
            known.pop(spell.key, None)
        else:
            known[spell.key] = spell
    while len(known) > _MOST_SPELLS:
        del known[next(iter(known))]
