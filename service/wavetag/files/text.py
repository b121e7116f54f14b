"""The one place where a user's text file is opened and decoded."""

import codecs
import contextlib
import io
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from wavetag.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it, or pipe it through zcat and give - as the file",
}
# What word processors and spreadsheets put in place of plain characters.
_PLAIN = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None}
)


@contextlib.contextmanager
def open_binary(path: Path) -> Iterator[io.BufferedReader]:
    """A file, or standard input for "-"."""
    try:
        source = sys.stdin.fileno() if str(path) == "-" else path
        stream = open(source, "rb", closefd=str(path) != "-")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with stream:
        yield stream


def _encoding(start: bytes, path: Path) -> str:
    for mark, advice in _NOT_TEXT.items():
        if start.startswith(mark):
            raise InputError(f"{path}: this is not text but {advice}")
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if b"\0" not in start:
        return "utf-8-sig"
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):  # UTF-16 without its mark
        if start[high::2].count(0) > len(start) // 4 and not start[low::2].count(0):
            return name
    raise InputError(f"{path}: this is not a text file")


def decode_lines(stream: io.BufferedReader | BinaryIO, start: bytes, path: Path) -> Iterator[str]:
    """Lines without their ends, whichever those are.

    All that carries meaning in our files is ASCII, so a legacy code page needs no guess: its
    letters become U+FFFD, harmless in a comment or a title and an error in a number.
    """
    text = io.TextIOWrapper(stream, _encoding(start[:256], path), errors="replace")
    try:
        for line in text:
            yield (line if line.isascii() else line.translate(_PLAIN)).rstrip("\n\x1a")
    finally:
        if not stream.closed:
            text.detach()


def read_lines(path: Path) -> Iterator[str]:
    with open_binary(path) as stream:
        yield from decode_lines(stream, stream.peek(256), path)
