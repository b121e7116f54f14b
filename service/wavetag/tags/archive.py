"""`read_tags`: what `wavetag record --tags` saved."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wavetag.errors import WARNING, InputError, Notebook, Notes
from wavetag.files.recording import Received
from wavetag.frames.tabular import objects
from wavetag.net.gaps import GapCounter
from wavetag.readers.opening import paths_of, season_in
from wavetag.readers.reader import Series
from wavetag.readers.recordings import RecordingReader, messages_in
from wavetag.site.cuts import BUILT_IN, Cuts
from wavetag.tags.container import Context, Tagged, Tags, fill_record
from wavetag.tags.from_parquet import Season
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import (
    DECISIONS,
    HEARTBEAT,
    NO_CLOCK_NS,
    SETTINGS,
    TAG_PREFIX,
    Message,
    unpack,
)

_BATCH = 4096
_MOST_DIGESTS = 4096


class TagCollector:
    """Turns published tags into columns. Heartbeats tell it the cuts and the sources' names."""

    def __init__(self) -> None:
        self._cut_names = list(BUILT_IN)
        self._cuts = dict[str, Cuts]()
        self._sources = dict[int, str]()
        self.context = Context({}, None, (), {}, self._cut_names, self._cuts, self._sources)
        self.context.descriptions = self.descriptions = dict[str, Message]()
        self._records, self._extras = TagRecord.array(_BATCH), list[Message]()
        self.latest_ns = 0  # the time of the last event that had one

    @property
    def is_full(self) -> bool:
        return len(self._extras) == _BATCH

    def add_description(self, description: Message) -> None:
        with contextlib.suppress(KeyError, TypeError):
            self.descriptions[str(description["config"])] = description
            while len(self.descriptions) > _MOST_DIGESTS:
                del self.descriptions[next(iter(self.descriptions))]

    def add_heartbeat(self, beat: Message) -> None:
        with contextlib.suppress(TypeError):
            for description in beat.get("settings", ()):
                self.add_description(description)
        with contextlib.suppress(KeyError, TypeError, ValueError):  # of another version
            self._sources |= {s["id"]: str(s["name"]) for s in beat["sources"] if s["name"]}
            if beat["config"] not in self._cuts:
                cuts = self._cuts[beat["config"]] = Cuts.model_validate(beat["cuts"])
                self._cut_names += [name for name in cuts.names if name not in self._cut_names]

    def add(self, tag: Message) -> None:
        """Raises ValueError for what is no tag. Call `take` whenever it `is_full`."""
        try:
            extra = fill_record(self._records[len(self._extras)], tag, self._cut_names)
        except (KeyError, TypeError, OverflowError) as error:
            raise ValueError(repr(error)) from None
        if abs(time_ns := tag.get("first_hit_ns") or 0) > NO_CLOCK_NS:
            self.latest_ns = time_ns
        self._extras.append(self._extras[-1] if self._extras[-1:] == [extra] else extra)

    def take(self) -> Tagged:
        """The tags that came since the last call."""
        extras, self._extras = self._extras, []
        return Tagged(np.array(self._records[: len(extras)]), objects(extras))


class Archive:
    """Iterate over it once, as over an `OfflineRun`."""

    def __init__(self, name: str, messages: Iterable[Received], note: Notes) -> None:
        self._name, self._messages, self._note = name, messages, note
        self._collector = TagCollector()
        self.context = self._collector.context
        self.on_heartbeat: Callable[[Message, int], None] = lambda *_: None

    def __iter__(self) -> Iterator[Tagged]:
        gaps, collector = GapCounter(), self._collector
        for number, (_, frames) in enumerate(self._messages, 1):
            if frames[0] == SETTINGS:
                collector.add_description(unpack(frames[-1]) or {})
                continue
            if len(frames) != 2 or not frames[0].startswith((TAG_PREFIX, HEARTBEAT)):
                raise InputError(
                    f"{self._name} holds packets and not tags; read it with read_events"
                )
            gaps.see(frames[0], message := unpack(frames[1]) or {}, DECISIONS)
            try:
                (collector.add_heartbeat if frames[0] == HEARTBEAT else collector.add)(message)
            except ValueError as error:
                raise InputError(
                    f"{self._name}: message {number} is no tag ({error!s:.80})"
                ) from None
            if frames[0] == HEARTBEAT:
                self.on_heartbeat(message, collector.latest_ns)
            elif collector.is_full:
                yield collector.take()
        yield collector.take()
        if gaps.missed:
            self._note(f"{WARNING}{self._name}: {gaps.missed} tags are missing, by their numbers")


def holds_tags(paths: list[Path]) -> bool:
    """Whether they are a season, or recordings."""
    with contextlib.suppress(InputError):
        return bool(season_in(paths)) or RecordingReader().recognises(
            paths_of(paths, lambda _: None)[0]
        )
    return False


def open_tags(source: Any, note: Notes, hits: bool = False) -> Archive | Season:
    folder = season_in(source)
    return Season(folder, note, hits) if folder else open_archive(source, note)


def open_archive(given: Any, note: Notes) -> Archive:
    files = Series(RecordingReader(), paths_of(given, note), str(given))
    return Archive(files.name, messages_in(files, note), note)


def read_tags(source: Any) -> Tags:
    """Read tags that were saved. They are all held in memory, at about 1 kB each.

    Parameters:
        source: The file, the files or the folder that `wavetag record --tags` wrote, or the folder
            that `process` wrote.

    Returns:
        A `Tags`. If the numbers show that some are missing, there is an `InputWarning`.

    Examples:
        >>> import wavetag
        >>> wavetag.read_tags("tags.rec")[0].instance
        'wavetag'
    """
    note = Notebook()
    archive = open_tags(source, note, hits=True)
    archive.context.notes = note
    return Tags(Tagged.join(list(archive)), archive.context)
