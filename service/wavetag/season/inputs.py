"""Which files a season is given."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from wavetag.errors import InputError
from wavetag.files.season_index import INDEX
from wavetag.readers.registry import readers


class Input(NamedTuple):
    """What one task reads: a file, or several that hold the same events."""

    paths: tuple[str, ...]
    is_named: bool = False  # the user named it, and not its folder
    alias: str | None = None  # the file that its events are said to be from

    @property
    def identity(self) -> str:
        folder, name = os.path.split(self.paths[0])
        for reader in readers():
            name = reader.identity(name)
        return os.path.join(folder, name)

    def stamps(self) -> list[list[int]] | None:
        """What changes when a file does. None if one is gone."""
        try:
            return [[(found := os.stat(path)).st_size, found.st_mtime_ns] for path in self.paths]
        except OSError:
            return None


def _files_under(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in seen or (folder / INDEX).exists():
        return
    seen.add(real)
    for path in sorted(folder.iterdir()):
        if not path.name.startswith("."):
            yield from _files_under(path, seen) if path.is_dir() else [path]


def find_inputs(given: Iterable[Path], out: Path, skipped: Iterable[Path]) -> dict[str, Input]:
    """By their identity. A folder stands for all the files under it, but for those `skipped`."""
    named, found, seen = set[str](), set[str](), {out.resolve()}
    for path in given:
        if (path / INDEX).exists():
            raise InputError(f"{path} is a processed season; give the files that it was made from")
        if path.is_dir():
            found.update(os.path.abspath(file) for file in _files_under(path, seen))
        elif path.is_file():
            named.add(os.path.abspath(path))
        else:
            raise InputError(f"{path}: there is no such file or folder")
    groups = defaultdict[str, list[str]](list)
    for name in sorted((named | found) - {os.path.abspath(path) for path in skipped}):
        groups[Input((name,)).identity].append(name)
    return {key: Input(tuple(paths), not named.isdisjoint(paths)) for key, paths in groups.items()}
