"""The way in for every command and function that reads events: from paths to a reader."""

import contextlib
import filecmp
import os
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import Any

from wavetag.errors import WARNING, InputError, Notes, listed
from wavetag.files.season_index import INDEX, TAGS
from wavetag.files.text import open_binary
from wavetag.readers.reader import Series
from wavetag.readers.registry import note_faults, reader_of, readers
from wavetag.readers.source import Reading, Source
from wavetag.readers.tables import events_in
from wavetag.tables.sheets import frame_sheet

_COMPARED_BYTES = 1 << 14  # of each file, before two are compared whole


def _files_in(folder: Path, note: Notes) -> list[Path]:
    """Those of the first reader that has any. A folder never stands for its tables."""
    files = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    kinds = {path: reader_of(path, note, is_in_folder=True) for path in files}
    *particular, tables = readers()
    if not (kind := next((reader for reader in particular if reader in kinds.values()), None)):
        names = ", ".join(reader.name for reader in particular)
        raise InputError(f"{folder} holds no file of these kinds: {names}. Name a table itself")
    if others := [path for path in files if kinds[path] is not kind]:
        suffixes = {path.suffix for path in files if kinds[path] is kind}
        names = listed(path.name for path in others)
        said = f"{folder}: not reading {names}, which are no {kind.name} files"
        may_be_events = any(kinds[p] is not tables or p.suffix in suffixes for p in others)
        note(WARNING + said if may_be_events else said)
    return [path for path in files if kinds[path] is kind]


def _without_copies(paths: list[Path], note: Notes) -> Iterator[Path]:
    alike: dict[tuple[int, bytes], list[Path]] = {}
    for path in paths:
        if len(paths) > 1 and path.is_file() and (size := path.stat().st_size):
            with path.open("rb") as stream:
                others = alike.setdefault((size, sha256(stream.read(_COMPARED_BYTES)).digest()), [])
            if first := next((p for p in others if filecmp.cmp(p, path, shallow=False)), None):
                note(f"{WARNING}not reading {path}, which is a copy of {first}")
                continue
            others.append(path)
        yield path


def paths_of(given: Any, note: Notes) -> list[Path]:
    paths = map(Path, [given] if isinstance(given, str | os.PathLike) else given)
    files = [f for path in paths for f in (_files_in(path, note) if path.is_dir() else [path])]
    return list(_without_copies(files, note))


def season_in(given: Any) -> Path | None:
    """The folder of `wavetag process` that is given, itself or by its `tags`."""
    paths = given if isinstance(given, list | tuple) else [given]
    folders = (Path(path) for path in paths if isinstance(path, str | os.PathLike))
    found = [
        p for f in folders for p in (f, f.parent)[: 1 + (f.name == TAGS)] if (p / INDEX).is_file()
    ]
    if found and len(paths) > 1:
        raise InputError(f"{found[0]} is a processed season; give it alone")
    return found[0] if found else None


@contextlib.contextmanager
def open_source(given: Any, how: Reading, note: Notes) -> Iterator[Source]:
    """From a data frame, a path, or several in a row."""
    if folder := season_in(given):
        if not how.takes_tags:
            raise InputError(f"{folder} holds tags; give it to candidates, explain or read_tags")
        yield Source(str(folder), holds_tags=True, season=folder)
        return
    if not isinstance(given, str | os.PathLike | list | tuple):
        sheet = frame_sheet(given, how.vocabulary(), "the table")
        with events_in(sheet, how, note, is_frame=True) as source:
            yield source
        return
    note_faults(note)
    if not (paths := paths_of(given, note)):
        raise InputError("no file is given")
    name = str(given if isinstance(given, str | os.PathLike) else given[0])
    with contextlib.ExitStack() as stack:
        pipe = None if paths[0].is_file() else stack.enter_context(open_binary(paths[0]))
        if pipe:
            reader = next(reader for reader in readers() if reader.starts(pipe.start))
        else:
            reader = reader_of(paths[0], note)
        yield stack.enter_context(reader.open(Series(reader, paths, name, pipe), how, note))
