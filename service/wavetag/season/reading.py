"""The first kind of task: one input, read into the store of hits."""

import functools
import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from wavetag.errors import Damage, DamagedError, InputError, Notes, RunError
from wavetag.files.text import open_binary
from wavetag.grand import dat, duplicates, root
from wavetag.grand.pulses import Picker, Recorded
from wavetag.offline.paths import kind_of
from wavetag.offline.sources import Reading, no_positions, open_source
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
    expects_hits: bool  # the configuration says that packets are single antennas'
    digests: dict[str, str]  # of the options that matter, for each kind of file

    @classmethod
    def of(cls, how: Reading, expects_hits: bool) -> "Options":
        """Traces need no layout to be read, so a better one does not read them again."""
        layout = how.layout
        if isinstance(layout, Layout):
            layout = layout.digest(), layout.names
        elif layout is not None:
            with open_binary(Path(layout)) as file:
                layout = hashlib.file_digest(file.stream, "sha256").hexdigest()
        tables = replace(how, layout=layout, picking=Reading().picking)
        matter = {
            "ROOT": how.picking,
            "dat": how.picking,
            "recording": expects_hits,
            "duplicate log": None,
            "table": tables,
        }
        return cls(
            how, expects_hits, {kind: digest_of(SOFTWARE, own) for kind, own in matter.items()}
        )


def _picked(
    events: Iterable[Recorded], is_real: bool, how: Reading, found: Contents, note: Notes
) -> Found:
    picker = Picker(found.name, how.picking, note, "layout" if is_real else "own")
    note(f"{found.name}: {'real' if is_real else 'simulated'} events; {how.picking.describe()}")
    stream = Stream("events" if is_real else "simulated")
    for block in picker.blocks(events):
        found.uses_ids |= is_real and len(block.hits) > 0
        found.fixes = [(antenna, *fix) for antenna, fix in picker.fixes.items()]
        yield from labelled(block, stream, may_be_part=found.kind == "dat")


def _stretches(options: Options, found: Contents, note: Notes) -> Found:
    paths, how = [Path(path) for path in found.given.paths], options.how
    found.kind = kind_of(paths[0])
    found.options = options.digests[found.kind]
    if found.kind == "ROOT":
        if any(map(root.holds_events, paths)):
            files = root.RootFiles(paths, how.picking, note)
            found.name, found.amplitude_unit = str(files.paths[0]), root.AMPLITUDE_UNITS[files.tree]
            yield from _picked(files.events(), files.is_real, how, found, note)
    elif found.kind == "dat":
        with open_binary(paths[0]) as opened:
            file, found.amplitude_unit = dat.DatFile(opened, how.picking, note), "ADC"
            yield from _picked(dat.events_of(file), True, how, found, note)
            found.head, found.tail = file.ends
    elif found.kind == "duplicate log":
        with open_binary(paths[0]) as opened:
            how = replace(how, picking=duplicates.PICKING)
            yield from _picked(duplicates.events_in([opened], note), True, how, found, note)
    else:
        how = replace(how, layout=None) if found.kind == "recording" else how
        with open_source(paths[0], how, note) as source:
            found.amplitude_unit = source.amplitude_unit
            if source.messages is not None:
                yield from recorded(
                    source.messages, source.holds_hits or options.expects_hits, note
                )
            for block in source.blocks:
                found.uses_ids |= block.hits.position_m is None and len(block.hits) > 0
                if found.uses_ids and how.layout is None:
                    raise no_positions(source.name)
                names = {
                    number: {"event_name": name} for name, number in source.event_names.items()
                }
                remarks = [names.get(event) for event in block.event.tolist()] if names else []
                stream = Stream("events", source.clock, source.origin and (*source.origin,))
                yield from labelled(block, stream, remarks, may_be_part=True)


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
        store.write_contents(file, found)
