"""Standard output that may be closed early, as it is by `head`, or take only a part."""

import functools
import io
import sys
from typing import Any, TextIO


class _Unheard(io.FileIO):
    """What nobody reads any more is dropped."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def _like(stream: TextIO) -> TextIO:
    stream.flush()
    raw = _Unheard(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(
        io.BufferedWriter(raw), stream.encoding, stream.errors, line_buffering=True
    )


def write_all() -> None:
    """With PYTHONUNBUFFERED, Python ignores a short write and drops the rest. A buffer retries it.
    A sign such as ° is escaped where the terminal's encoding lacks it."""
    if isinstance(stream := sys.stdout, io.TextIOWrapper):
        if isinstance(stream.buffer, io.RawIOBase):
            whole = io.BufferedWriter(io.FileIO(stream.fileno(), "w", closefd=False))
            sys.stdout = stream = io.TextIOWrapper(whole, stream.encoding, line_buffering=True)
        if stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")


@functools.cache  # so it acts once
def outlive_the_reader() -> None:
    """For a command that owes a file or an exit status. Any other ends when its pipe is closed."""
    sys.stdout, sys.stderr = _like(sys.stdout), _like(sys.stderr)
