"""What the store holds: which inputs must be read, and what all of them add up to."""

import bisect
import itertools
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import parquet

from wavetag.errors import WARNING, Notes, counted, listed
from wavetag.events.findings import Finding
from wavetag.readers.registry import readers
from wavetag.readers.source import LooseEnds
from wavetag.season import store
from wavetag.season.inputs import Input
from wavetag.season.reading import Options
from wavetag.season.slicing import Part
from wavetag.season.store import Contents, Stream, digest_of, drafting
from wavetag.site.geography import tangent_positions
from wavetag.site.layout import Layout, Origin

_NEIGHBOURS = 4  # files on each side in time, among which a split record's other half is sought
_FINDINGS = pyarrow.schema(
    (name, {"kind": "string", "value": "float64"}.get(name, "int64")) for name in Finding._fields
)
_FILES = pyarrow.schema(
    {
        "file": "string",
        "state": "string",
        "events": "int64",
        "notes": pyarrow.list_(pyarrow.string()),
    }
)


def _stored(folder: Path) -> Iterator[tuple[Path, Contents | None]]:
    for name in sorted(name for name in os.listdir(folder) if name.endswith(store.SUFFIX)):
        yield folder / name, store.read_contents(folder / name)


def unread(folder: Path, given: dict[str, Input], options: Options, note: Notes) -> list[Input]:
    """New inputs, those that have changed, and those read with other options. One that was damaged
    gets another try when it is given again."""
    wanted, changed = dict(given), list[str]()
    for path, found in _stored(folder):
        if found is None:
            note(f"{WARNING}{path} is damaged. The file that it was made from must be given again")
            path.unlink()
            continue
        now = given.get(identity := found.given.identity, found.given)
        is_current = found.options == options.digest_for(found) and now.paths == found.given.paths
        if (stamps := now.stamps()) is None:
            if not found.events and identity not in given:
                path.unlink()
        elif is_current and stamps == found.stamps and not (found.damage and identity in given):
            wanted.pop(identity, None)
        else:
            wanted[identity] = now
            if stamps != found.stamps and found.events:
                changed.append(found.name)
    if changed:
        note(f"{WARNING}these files have changed, so their events are replaced: {listed(changed)}")
    return list(wanted.values())


def forget(folder: Path, is_forgotten: Callable[[str], bool]) -> None:
    for path, found in _stored(folder):
        if found and is_forgotten(found.name):
            path.unlink()


class _End(NamedTuple):
    time_ns: int
    file: str
    data: bytes
    kind: str


class Remarks:
    """Notes that thousands of files may share. Each kind is shown once, with its count."""

    def __init__(self) -> None:
        self._firsts, self._counts = dict[str, str](), Counter[str]()

    def add(self, sentence: str, name: str = "\0") -> None:
        kind = re.sub(r"\S*/\S*|[\d.,]+", "", sentence.replace(name, ""))[:60]
        self._firsts.setdefault(kind, sentence)
        self._counts[kind] += 1

    def tell(self, note: Notes, other: str) -> None:
        for kind, sentence in self._firsts.items():
            more = self._counts[kind] - 1
            note(sentence + f" (and likewise in {counted(more, f'more {other}')})" * (more > 0))


class Catalogue:
    """All that is in the store and was read with the options in force."""

    def __init__(self, folder: Path, options: Options, clock: str, failed: list[Input]) -> None:
        """`failed` are the inputs whose workers died."""
        self._folder, self.remarks = folder, Remarks()
        self.parts = defaultdict[Stream, list[Part]](list)
        self.units = defaultdict[Stream, set[str]](set)
        self.damage = {
            given.paths[0]: [f"{given.paths[0]} stops each worker that reads it"]
            for given in failed
        }
        self.passed_over, self.files, self.uses_ids = dict[str, list[str]](), 0, False
        self.has_packets, self.gone = False, list[str]()
        self._fixes: dict[int, tuple[Any, ...]] = {}  # each antenna's earliest, after its time
        self._heads = list[_End]()
        self._tails = list[_End]()
        self._suffixes = {reader.suffix for reader in readers() if reader.suffix}
        joined: list[tuple[Path, Contents]] = []
        for path, found in _stored(folder):
            if found is None or found.given.paths[0] in self.damage:
                continue
            if found.given.stamps() is None and not found.given.alias:
                self.gone.append(found.name)
            if found.kind and found.options != options.digest_for(found):
                continue
            if found.given.alias:
                joined.append((path, found))
            else:
                self._add(str(path), found, clock)
        for path, found in joined:  # alone, a split record would replace its event's kept tag
            if any(tail.file == found.name for tail in self._tails):
                self._add(str(path), found, clock)
        self.gone.sort()
        for name in [name for name in self.passed_over if Path(name).suffix in self._suffixes]:
            self.damage[name] = self.passed_over.pop(name)

    def _add(self, path: str, found: Contents, clock: str) -> None:
        name, is_gone = found.name, found.given.stamps() is None
        if found.damage:
            may_be_other = found.kind == "table" and not found.events and not found.given.is_named
            may_be_other &= found.may_be_other
            causes = [cause.removeprefix(WARNING) for cause in found.damage]
            (self.passed_over if may_be_other else self.damage)[name] = causes
        for piece in found.pieces:
            stream = piece.stream._replace(clock=piece.stream.clock or clock)
            self.parts[stream].append(Part(piece, path, name, is_gone))
            self.units[stream].update(filter(None, [found.amplitude_unit]))
        first = min((piece.first for piece in found.pieces), default=0)
        last = max((piece.last for piece in found.pieces), default=0)
        if found.head:
            self._heads.append(_End(first, name, found.head, found.kind))
        if found.tail:
            self._tails.append(_End(last, name, found.tail, found.kind))
        for antenna, *fix in found.fixes:
            self._fixes[antenna] = min(self._fixes.get(antenna, (math.inf,)), (first, *fix))
        if found.events and not found.given.alias:
            self.files, self.uses_ids = self.files + 1, self.uses_ids or found.uses_ids
            self.has_packets |= found.kind == "recording"
            self._suffixes.add(Path(name).suffix)
        for sentence in () if found.given.alias else found.notes:
            if found.events or sentence.startswith(WARNING):
                self.remarks.add(sentence, name)

    def split_records(self) -> list[Input]:
        """Each record that the DAQ split across two files, as a small file of its own. Any other
        loose end is noted as damage."""
        heads, joined = sorted(self._heads), []
        unpaired = set(heads)
        for tail in sorted(self._tails):
            at = bisect.bisect(heads, tail)
            near = heads[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS]
            reader = next(reader for reader in readers() if reader.name == tail.kind)
            fitting = [h for h in near if h.file != tail.file and reader.joined(tail.data, h.data)]
            if not fitting:
                self._lose(tail.file, LooseEnds(tail=tail.data))
                continue
            head = min(fitting, key=lambda head: abs(head.time_ns - tail.time_ns))
            unpaired -= {other for other in near if other.data == head.data}
            path = self._folder / f"{digest_of(tail.data + head.data)}{reader.suffix}"
            if not path.exists():
                with drafting(path) as file:
                    file.write(reader.joined(tail.data, head.data) or b"")
            joined.append(Input((str(path),), alias=tail.file))
        for head in sorted(unpaired):
            self._lose(head.file, LooseEnds(head=head.data))
        return joined

    def _lose(self, name: str, ends: LooseEnds) -> None:
        causes = (cause.removeprefix(WARNING) for cause in ends.losses(Path(name)))
        self.damage.setdefault(name, []).extend(causes)

    @property
    def fix(self) -> Origin | None:
        return Origin(*min(self._fixes.values())[1:]) if self._fixes else None

    def layout_by_gps(self, origin: Origin | None) -> Layout | None:
        if not self._fixes:
            return None
        fixes = np.array([fix[1:] for fix in self._fixes.values()])
        position_m, origin = tangent_positions(fixes, origin)
        return replace(Layout.of(list(self._fixes), position_m), origin=origin)

    def write_findings(self, path: Path) -> None:
        """A row for each thing that the cleaning found in a unit's traces, in each input."""
        with drafting(path) as file, parquet.ParquetWriter(file, _FINDINGS) as writer:
            stored = (
                found for _, found in _stored(self._folder) if found and not found.given.alias
            )
            each = (
                dict(zip(Finding._fields, row, strict=True))
                for one in stored
                for row in one.findings
            )
            while batch := list(itertools.islice(each, 10_000)):
                writer.write_table(pyarrow.Table.from_pylist(batch, _FINDINGS))

    def write_files(self, path: Path) -> None:
        """A row for each input: its state, its events before copies are dropped, and its notes."""

        gone = set(self.gone)

        def row(name: str, events: int, notes: list[str]) -> dict[str, Any]:
            state = "damaged" if name in self.damage else "read" if events else "no events"
            state = "gone" if state == "read" and name in gone else state
            notes = [*self.damage.get(name, ()), *self.passed_over.get(name, ()), *notes]
            name, *notes = map(store.shown, (name, *notes))
            return {"file": name, "state": state, "events": events, "notes": notes}

        def rows() -> Iterator[dict[str, Any]]:
            left = set(self.damage)
            for _, found in _stored(self._folder):
                if found and not found.given.alias:
                    left.discard(found.name)
                    yield row(found.name, found.events, found.notes)
            yield from (row(name, 0, []) for name in sorted(left))

        each = rows()
        with drafting(path) as file, parquet.ParquetWriter(file, _FILES) as writer:
            while batch := list(itertools.islice(each, 1000)):
                writer.write_table(pyarrow.Table.from_pylist(batch, _FILES))
