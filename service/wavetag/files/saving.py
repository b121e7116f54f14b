"""The one way to write a file, and the care that is taken of a user's own.

Each result that we write carries its digest as an extended attribute. One that still matches is our
own, untouched, and is replaced. Any other is kept beside the new one.
"""

import contextlib
import hashlib
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from wavetag.errors import WARNING, Notes
from wavetag.processes import unwinding

DRAFT = ".draft"
_MARK = "user.wavetag.sha256"


def _digest(path: Path) -> bytes:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest().encode()


def _is_ours(path: Path, digest: bytes) -> bool:
    with contextlib.suppress(OSError, AttributeError):
        return os.getxattr(path, _MARK) == digest
    return False


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def atomically(path: Path, suffix: str = DRAFT) -> Iterator[Path]:
    """A path to write to. It takes the place of `path` once it is whole and on the disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}{suffix}")
    try:
        yield draft
        _sync(draft)
        draft.replace(path)
        with contextlib.suppress(OSError):  # not every file system can do this for a folder
            _sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path, note: Notes) -> Iterator[Path]:
    """As `atomically`, for a file that a user named."""
    if path.exists() and (not path.is_file() or path.is_relative_to("/dev")):  # such as a pipe
        yield path
        return
    path = path.resolve()
    with atomically(path, path.suffix) as draft:  # a plot's format goes by its suffix
        with unwinding():
            yield draft
        new = _digest(draft)
        with contextlib.suppress(OSError, AttributeError):
            os.setxattr(draft, _MARK, new)
        if path.exists():
            shutil.copymode(path, draft)
            if path.stat().st_size and (old := _digest(path)) != new and not _is_ours(path, old):
                copies = (path.with_name(f"{path.name}.{n}.bak") for n in itertools.count(1))
                shutil.copy2(path, kept := next(copy for copy in copies if not copy.exists()))
                note(f"{WARNING}{path} was there already; what it held is kept in {kept.name}")
