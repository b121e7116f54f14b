"""The readers that are installed. Each is an entry point of some package, and so are our own."""

import functools
from importlib.metadata import entry_points
from pathlib import Path

from wavetag.errors import WARNING, InputError, Notes, RunError
from wavetag.readers.outside import OutsideReader, cause_of
from wavetag.readers.reader import Reader
from wavetag.readers.tables import TableReader

_GROUP = "wavetag.readers"


@functools.cache
def _loaded() -> tuple[list[Reader], list[str]]:
    found = list[Reader]()
    faults = list[str]()
    for point in entry_points(group=_GROUP):
        try:
            reader = point.load()()
            found.append(reader if isinstance(reader, Reader) else OutsideReader(point, reader))
        except (Exception, SystemExit) as error:  # whatever one package does, the others work
            faults.append(f"the reader {point.name} failed to load: {cause_of(error)}")
    if not any(type(reader) is TableReader for reader in found):
        raise RunError("wavetag's own readers are not registered; install it again with pip")
    return sorted(found, key=lambda reader: (reader.order, reader.name)), faults


def readers() -> list[Reader]:
    """In the order in which they are asked. The last takes any file for a table."""
    return _loaded()[0]


def note_faults(note: Notes) -> None:
    for fault in _loaded()[1]:
        note(WARNING + fault)


def reader_of(path: Path, note: Notes, is_in_folder: bool = False) -> Reader:
    *particular, tables = readers()
    for reader in particular:
        if is_in_folder and path.suffix in reader.not_in_folders:
            continue
        try:
            if reader.recognises(path):
                return reader
        except InputError as error:
            if not isinstance(reader, OutsideReader):
                raise
            note(f"{WARNING}{error}")
    return tables
