"""Whether the source files on disk are still those that this process began to import.

After an upgrade under a running notebook they are not. Its old code must then not be cached under
the digest of the new files, nor the new code loaded in its place.
"""

import contextlib
import os
from collections.abc import Iterable

_stamps: dict[str, dict[str, tuple[int, ...]]] = {}  # for each package, and each of its files


def _stamp(path: str) -> tuple[int, ...]:
    with contextlib.suppress(OSError):
        found = os.stat(path)
        return found.st_mtime_ns, found.st_size, found.st_ino
    return ()


def note_package(name: str, folders: Iterable[str]) -> None:
    """Call it from the package's `__init__`, before any of its modules is imported."""
    paths = (
        os.path.join(folder, file)
        for top in folders
        for folder, _, files in os.walk(top)
        for file in files
        if file.endswith(".py")
    )
    _stamps.setdefault(name, {path: _stamp(path) for path in paths})


def is_as_imported(module: str, path: str) -> bool:
    stamps = _stamps.get(module.partition(".")[0])
    return stamps is None or stamps.get(path) == _stamp(path)
