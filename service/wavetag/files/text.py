"""The one place where a user's file is opened, unpacked and decoded."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wavetag.errors import DamagedError, InputError
from wavetag.extras import require_extra

MAX_LINE = 1 << 20  # characters; also about the size of the pieces that text is read in
_PIECES_IN_A_STRETCH = 4  # with fewer, threads mostly wait for each other; more overflow the caches

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEET = "this is not text but a spreadsheet or an archive of several files; save it as CSV"
# Text in which a crash or a bad disk has left zeros, as against a binary file.
_TEXT_WITH_ZEROS = re.compile(rb"[^\0-\x08\x0e-\x1f]{8,}[^\x01-\x08\x0e-\x1f]*")
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# What word processors and spreadsheets put in place of plain characters.
_PLAIN = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


class Opened(NamedTuple):
    path: Path
    stream: io.BufferedReader  # unpacked
    start: bytes  # its first bytes
    progress: Callable[[], float]  # the share read so far; 0 for a pipe


def _only_member(stream: io.BufferedReader) -> Any:
    archive = zipfile.ZipFile(stream)
    members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
    if len(members) != 1:
        raise zipfile.BadZipFile
    return archive.open(members[0])


def _zstandard(stream: io.BufferedReader) -> Any:
    require_extra("a file packed with Zstandard", "pyarrow")
    import pyarrow

    return pyarrow.CompressedInputStream(stream, "zstd")


_UNPACKERS: dict[bytes, Callable[[io.BufferedReader], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    **dict.fromkeys((b"BZh%d1AY" % level for level in range(1, 9)), bz2.open),
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstandard,
    b"PK\x03\x04": _only_member,
}


class _Unpacked(io.RawIOBase):
    """Turns each library's own faults into ours."""

    def __init__(self, source: Any, path: Path) -> None:
        self._read, self._path = getattr(source, "readinto1", source.readinto), path
        self.defers_cut = False  # then a cut looks like the end, so that all before it is read
        self.cut: DamagedError | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return int(self._read(buffer))
        except _DAMAGE as error:
            fault = DamagedError(f"{self._path}: it is damaged or cut short: {error}")
            if not (self.defers_cut and isinstance(error, EOFError)):
                raise fault from None
            self.cut = fault
            return 0


@contextlib.contextmanager
def open_binary(path: Path) -> Iterator[Opened]:
    """A file, or standard input for "-"."""
    try:
        source = sys.stdin.fileno() if str(path) == "-" else path
        raw = open(source, "rb", closefd=str(path) != "-")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with raw:
        stream, start = raw, raw.peek(256)
        for mark, unpack in _UNPACKERS.items():
            if start.startswith(mark):
                try:
                    stream = io.BufferedReader(_Unpacked(unpack(raw), path), 1 << 16)
                except _DAMAGE:
                    raise InputError(f"{path}: {_SPREADSHEET}") from None
        size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
        yield Opened(path, stream, stream.peek(256)[:256], lambda: size and raw.tell() / size)


def _encoding(start: bytes, path: Path) -> str:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: {_SPREADSHEET}")
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if b"\0" not in start:
        return "utf-8-sig"
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):  # UTF-16 without its mark
        if start[high::2].count(0) > len(start) // 4 and not start[low::2].count(0):
            return name
    if _TEXT_WITH_ZEROS.fullmatch(start):
        return "utf-8-sig"
    raise InputError(f"{path}: this is not a text file, nor of any other kind that wavetag reads")


def read_pieces(file: Opened) -> Iterator[tuple[int, str]]:
    """Whole lines, a megabyte at a time, with the number of the first. A run of NULs becomes one.

    All that carries meaning in our files is ASCII, so a legacy code page needs no guess: its
    letters become U+FFFD, harmless in a comment or a title and an error in a number.
    """
    text = io.TextIOWrapper(file.stream, _encoding(file.start, file.path), errors="replace")
    line, packed = 1, file.stream.raw if isinstance(file.stream.raw, _Unpacked) else None
    if packed:
        packed.defers_cut = True
    try:
        while piece := text.read(MAX_LINE):
            piece += text.readline(MAX_LINE)
            while "\0" in piece and "\0\0" in piece:  # one character is found far faster
                piece = re.sub("\0+", "\0", piece)
                piece += "" if piece.endswith("\n") else text.readline(MAX_LINE)
            if packed and packed.cut:
                piece = piece[: piece.rfind("\n") + 1]
            if len(piece) - piece.rfind("\n", 0, -1) > MAX_LINE:
                line += piece.count("\n", 0, -1)
                raise InputError(f"{file.path}, line {line}: over {MAX_LINE:,} characters long")
            piece = piece if piece.isascii() and "\x1a" not in piece else piece.translate(_PLAIN)
            yield line, piece
            line += int(np.count_nonzero(np.frombuffer(piece.encode(), np.uint8) == ord("\n")))
        if packed and packed.cut:
            raise packed.cut
    finally:
        if not file.stream.closed:
            text.detach()


def in_stretches(pieces: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Several pieces at a time. What came before a fault is still given."""
    stretch = list[tuple[int, str]]()

    def taken() -> Iterator[tuple[int, str]]:
        if stretch:
            whole = stretch[0][0], "".join(text for _, text in stretch)
            stretch.clear()
            yield whole

    try:
        for piece in pieces:
            stretch.append(piece)
            if len(stretch) == _PIECES_IN_A_STRETCH:
                yield from taken()
    except InputError:
        yield from taken()
        raise
    yield from taken()


def read_small(path: Path) -> str:
    """A file of settings."""
    with open_binary(path) as file:
        pieces = read_pieces(file)
        _, text = next(pieces, (1, ""))
        if rest := next(pieces, None):
            raise InputError(f"{path}, line {rest[0]}: over a megabyte is too much for settings")
    return text
