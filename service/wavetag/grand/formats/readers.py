"""GRAND's formats, as the registry of readers takes them."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from wavetag.errors import Notes
from wavetag.events.pulses import Picker
from wavetag.grand.formats import dat, duplicates, root
from wavetag.readers.reader import Reader, Series
from wavetag.readers.source import Reading, Source, no_positions
from wavetag.readers.traces import with_hits

# GRAND keeps one set of events in several files, whose names differ in these two places only.
_ROOT_VARIANT = re.compile(r"^t?(adc|rawvoltage|voltage|efield)_|_L\d+(?=_)", re.IGNORECASE)


def _named(paths: Sequence[Path]) -> str:
    return f"{paths[0]} and {len(paths) - 1} more" if paths[1:] else str(paths[0])


class RootReader(Reader):
    name = "ROOT"
    order = 10
    suffix = ".root"
    not_in_folders = (*Reader.not_in_folders, ".rawroot")

    def starts(self, start: bytes) -> bool:
        return start.startswith(root.MAGIC)

    def options(self, how: Reading) -> object:
        return how.picking

    def identity(self, name: str) -> str:
        return _ROOT_VARIANT.sub("*", name) if name.endswith(self.suffix) else name

    @contextlib.contextmanager
    def open(self, files: Series, how: Reading, note: Notes) -> Iterator[Source]:
        if how.is_part and not any(map(root.holds_events, files.paths)):
            yield Source(files.name)  # such as a run file, which is read with its neighbours
            return
        chosen = root.RootFiles(files.paths, how.picking, note)
        source = Source(
            str(chosen.paths[0]) if how.is_part else files.name,
            amplitude_unit=root.AMPLITUDE_UNITS[chosen.tree],
            is_simulated=not chosen.is_real,
            truth_deg=chosen.truth_deg,
            progress=lambda: chosen.progress,
        )
        what = f"{_named(chosen.paths)}: {'real' if chosen.is_real else 'simulated'} {chosen.tree}"
        yield with_hits(source, chosen.events(), what, how, note)


class DatReader(Reader):
    name = "dat"
    order = 20
    suffix = ".dat"
    splits_events = True

    def starts(self, start: bytes) -> bool:
        return start.startswith(dat.MAGIC)

    def options(self, how: Reading) -> object:
        return how.picking

    def joined(self, tail: bytes, head: bytes) -> bytes | None:
        header = dat.MAGIC.ljust(dat.HEADER_BYTES, b"\0")
        return header + tail + head if dat.is_one_record(tail + head) else None

    @contextlib.contextmanager
    def open(self, files: Series, how: Reading, note: Notes) -> Iterator[Source]:
        source = Source(files.name, amplitude_unit="ADC", progress=files.progress)
        with contextlib.ExitStack() as stack:
            if how.is_part:
                file = dat.DatFile(stack.enter_context(files.open(0)), how.picking, note)
                source.loose_ends = lambda: file.ends
                batches = iter(file)
            else:
                batches = dat.in_series(files, how.picking, note)
            yield with_hits(
                source, dat.events_of(batches), f"{_named(files.paths)}: DAQ", how, note
            )


class DuplicateLogReader(Reader):
    name = "duplicate log"
    order = 40

    def starts(self, start: bytes) -> bool:
        return bool(duplicates.START.match(start))

    @contextlib.contextmanager
    def open(self, files: Series, how: Reading, note: Notes) -> Iterator[Source]:
        layout = how.read_layout(note)
        if not (layout or how.is_part):
            raise no_positions(files.name)
        note(f"{files.name}: the DAQ's log of duplicates; its events are numbered from 1")
        picker = Picker(files.name, duplicates.PICKING, note, "layout")
        blocks = picker.blocks(duplicates.events_in(files, note))
        yield Source(files.name, blocks, layout=layout, progress=files.progress)
