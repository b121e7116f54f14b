"""Which files a user's paths stand for, and of which kind each is."""

import contextlib
import filecmp
import os
from collections.abc import Iterator, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

from wavetag.errors import WARNING, InputError, Notes, listed
from wavetag.files import recording
from wavetag.files.text import Opened, open_binary
from wavetag.grand import dat, duplicates, root
from wavetag.offline.season_index import INDEX, TAGS

_COMPARED_BYTES = 1 << 14  # of each file, before two are compared whole
_FOLDER_KINDS, _NEVER_EVENTS = (
    ("ROOT", "dat", "recording", "duplicate log"),
    (".rawroot", ".zip", ".xlsx"),
)


def kind_by_start(start: bytes) -> str:
    if start and recording.MAGIC.startswith(start[: len(recording.MAGIC)]):
        return "recording"
    if duplicates.START.match(start):
        return "duplicate log"
    return (
        "ROOT"
        if start.startswith(root.MAGIC)
        else "dat"
        if start.startswith(dat.MAGIC)
        else "table"
    )


def kind_of(path: Path) -> str:
    with open_binary(path) as file:
        return kind_by_start(file.start)


def _files_in(folder: Path, note: Notes) -> list[Path]:
    files = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    kinds = {p: "" if p.suffix in _NEVER_EVENTS else kind_of(p) for p in files}
    if not (kind := next((k for k in _FOLDER_KINDS if k in kinds.values()), None)):
        raise InputError(
            f"{folder} holds no ROOT file, .dat file or recording; name a table itself"
        )
    if others := [p for p in files if kinds[p] != kind]:
        suffixes = {p.suffix for p in files if kinds[p] == kind}
        may_be_events = any(kinds[p] in _FOLDER_KINDS or p.suffix in suffixes for p in others)
        said = f"{folder}: not reading {listed(p.name for p in others)}, which are no {kind} files"
        note(WARNING * may_be_events + said)
    return [p for p in files if kinds[p] == kind]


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
    """A folder stands for its ROOT files, or else its .dat files, or else its recordings."""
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


class Series:
    """Files of one kind, opened in turn. The first may be open already: a pipe opens only once."""

    def __init__(self, paths: Sequence[Path], kind: str, first: Opened | None = None) -> None:
        self._paths, self._kind, self._done, self._file = paths, kind, 0, first

    def __iter__(self) -> Iterator[Opened]:
        for self._done, path in enumerate(self._paths):  # noqa: B020
            with contextlib.nullcontext(self._file) if self._file else open_binary(path) as file:
                if kind_by_start(file.start) != self._kind and (file.start or not self._done):
                    raise InputError(f"{path} is no {self._kind} file")
                self._file = file
                yield file
            self._file = None

    def progress(self) -> float:
        return (self._done + (self._file.progress() if self._file else 1.0)) / len(self._paths)
