"""The first kind of task: one input, read into the store of hits."""

import contextlib
import functools
import hashlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from wavetag.errors import Damage, DamagedError, InputError, Notes, RunError
from wavetag.files.text import open_binary
from wavetag.readers.reader import Series
from wavetag.readers.registry import reader_of, readers
from wavetag.readers.source import Reading, no_positions
from wavetag.season import store
from wavetag.season.inputs import Input
from wavetag.season.labelling import Found, labelled, recorded
from wavetag.season.slicing import sample_of
from wavetag.season.store import Contents, Stream, digest_of
from wavetag.site.layout import Layout
from wavetag.software import SOFTWARE

_MOST_NOTES = 20


class Options(NamedTuple):
    how: Reading
    digests: dict[str, str]  # of the options that matter, by the reader's name
    by_id: dict[str, str]  # the same for hits that have only ids, and owe the layout only its names

    @classmethod
    def of(cls, how: Reading, expects_hits: bool) -> "Options":
        how = replace(how, expects_hits=expects_hits, is_part=True)
        layout, names = how.layout, None
        with contextlib.suppress(InputError):  # it may run row by row with a table
            names = (read := how.read_layout(lambda _: None)) and [dict(read.names)]
        if isinstance(layout, Layout):
            layout = layout.digest(), layout.names
        elif layout is not None:
            with open_binary(Path(layout)) as file:
                layout = hashlib.file_digest(file.stream, "sha256").hexdigest()

        def digests(layout: object) -> dict[str, str]:
            summed = replace(how, layout=layout)
            return {r.name: digest_of(SOFTWARE, r.options(summed)) for r in readers()}

        return cls(how, digests(layout), digests(names))

    def digest_for(self, found: Contents) -> str | None:
        return (self.by_id if found.uses_ids else self.digests).get(found.kind)


def _stretches(options: Options, found: Contents, note: Notes) -> Found:
    paths = [Path(path) for path in found.given.paths]
    if odd := options.digests.keys() ^ {reader.name for reader in readers()}:
        raise RunError(
            f"the reader {min(odd)} is not installed on every worker and for this command"
        )
    reader = reader_of(paths[0], note)
    found.kind = reader.name
    how = options.how if reader.reads_layout else replace(options.how, layout=None)
    with reader.open(Series(reader, paths, found.name), how, note) as source:
        found.name = source.name
        found.amplitude_unit = source.amplitude_unit
        if source.messages is not None:
            yield from recorded(source.messages, source.holds_hits, how.extras, note)
        kind = "simulated" if source.is_simulated else "events"
        stream = Stream(kind, source.clock, source.origin and (*source.origin,))
        for block in source.blocks:
            found.uses_ids |= block.hits.position_m is None and len(block.hits) > 0
            if found.uses_ids and reader.reads_layout and how.layout is None:
                raise no_positions(source.name)
            found.fixes = [(antenna, *fix) for antenna, fix in source.fixes.items()]
            names = {number: {"event_name": name} for name, number in source.event_names.items()}
            remarks = [names.get(event) for event in block.event.tolist()] if names else []
            yield from labelled(block, stream, remarks, may_be_part=reader.splits_events)
        found.findings = [(*each,) for each in source.findings()]
        found.head, found.tail = source.loose_ends()


def _until_damage(stretches: Found, found: Contents) -> Found:
    try:
        yield from stretches
    except (RunError, MemoryError):  # the machine's fault, and not the file's
        raise
    except InputError as error:
        found.may_be_other = not (found.damage or isinstance(error, DamagedError))
        found.damage.append(str(error))
    except Exception as error:  # whatever one file does, the season goes on
        found.damage.append(f"{found.name} cannot be read: {error!r:.200}")


def _note(found: Contents, sentence: str) -> None:
    kept = found.damage if isinstance(sentence, Damage) else found.notes
    if len(kept) < _MOST_NOTES:
        kept.append(str(sentence))


def read_input(folder: Path, options: Options, given: Input) -> None:
    """What was read before any damage is kept."""
    found = Contents(given, given.stamps(), given.alias or given.paths[0])
    with store.drafting(store.path_of(folder, given)) as file:
        stretches = _stretches(options, found, functools.partial(_note, found))
        for stream, stretch in _until_damage(stretches, found):
            found.events += len(stretch.labels)
            found.pieces.append(
                store.write_piece(file, stream, stretch, sample_of(stream, stretch))
            )
        found.options = options.digest_for(found) or ""
        store.write_contents(file, found)
