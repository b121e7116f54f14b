"""Writing a result without losing anything that a user wrote.

Each file that we write carries its digest as an extended attribute. One that still matches is our
own, untouched, and is replaced. Any other is kept beside the new one.
"""

import contextlib
import hashlib
import itertools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from wavetag.errors import WARNING, Notes
from wavetag.processes import unwinding

_MARK = "user.wavetag.sha256"


def _digest(path: Path) -> bytes:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest().encode()


def _is_ours(path: Path, digest: bytes) -> bool:
    with contextlib.suppress(OSError, AttributeError):
        return os.getxattr(path, _MARK) == digest
    return False


@contextlib.contextmanager
def replacing(path: Path, note: Notes) -> Iterator[Path]:
    """A path to write to. It takes the place of `path` once it is whole."""
    if path.exists() and (not path.is_file() or path.is_relative_to("/dev")):  # such as a pipe
        yield path
        return
    path = path.resolve()
    draft = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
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
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
