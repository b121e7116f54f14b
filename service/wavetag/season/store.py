"""The store of hits: a file for each input, so that no trace is read twice.

Such a file is a row of packed pieces, then its `Contents` as MessagePack with a checksum, and then
their size. It is a cache, which each version of wavetag makes anew.
"""

import contextlib
import hashlib
import os
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgpack
import pyarrow

from wavetag.errors import RunError
from wavetag.files.saving import atomically
from wavetag.season.inputs import Input
from wavetag.season.stretch import Stretch

SUFFIX = ".hits"


def digest_of(*things: Any) -> str:
    return hashlib.sha256(repr(things).encode(errors="surrogateescape")).hexdigest()[:20]


class Stream(NamedTuple):
    """Events that can share one veto. `kind` is "events", "hits" for packets of single antennas,
    "clockless" for events whose times are their own, or "simulated"."""

    kind: str
    clock: str | None = None  # the time scale, if the file says
    origin: tuple[float, float, float] | None = None  # of positions that came in degrees

    @property
    def on_clock(self) -> bool:
        return self.kind in ("events", "hits")


class Piece(NamedTuple):
    """Where some events lie in a store's file, and the range of their `Label.order`."""

    stream: Stream
    first: int
    last: int
    offset: int
    size: int
    unpacked_size: int
    digest: bytes
    sample: bytes  # the orders of a fair sample of the events, as int64


@dataclass
class Contents:
    """What was found in one input."""

    given: Input
    stamps: list[list[int]] | None
    name: str  # of the file that the events are from
    kind: str = ""  # its reader's name
    options: str = ""  # a digest of those that matter to this kind
    events: int = 0
    pieces: list[Piece] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)
    uses_ids: bool = False  # its hits need a layout
    amplitude_unit: str | None = None
    fixes: list[tuple[int, float, float, float]] = field(default_factory=list)  # id and GPS fix
    findings: list[tuple[Any, ...]] = field(default_factory=list)  # in its traces
    head: bytes = b""  # this and the tail are its loose ends
    tail: bytes = b""
    may_be_other: bool = True  # if it has no events, it may be a file of another kind, and sound


def path_of(store: Path, given: Input) -> Path:
    return store / (digest_of(given.identity) + SUFFIX)


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[BinaryIO]:
    try:
        with atomically(path) as draft, draft.open("wb") as stream:
            yield stream
    except OSError as error:
        raise RunError(
            f"cannot write in {path.parent}: {error.strerror or error}. What is done is kept, so "
            "mend that and run the same command again"
        ) from None


def write_piece(file: BinaryIO, stream: Stream, stretch: Stretch, sample: bytes) -> Piece:
    data, order, offset = stretch.to_bytes(), stretch.labels["order"], file.tell()
    file.write(packed := pyarrow.compress(data, "zstd", asbytes=True))
    bounds, digest = (int(order.min()), int(order.max())), hashlib.sha256(packed).digest()[:12]
    return Piece(stream, *bounds, offset, len(packed), len(data), digest, sample)


def read_piece(path: str, piece: Piece) -> Stretch:
    try:
        with open(path, "rb") as file:
            packed = os.pread(file.fileno(), piece.size, piece.offset)
    except OSError as error:
        raise RunError(f"{path} cannot be read: {error.strerror}") from None
    if hashlib.sha256(packed).digest()[:12] != piece.digest:
        raise RunError(
            f"{path} is damaged; delete it, and run the command again with all the files"
        )
    return Stretch.from_bytes(pyarrow.decompress(packed, piece.unpacked_size, "zstd"))


def shown(name: str) -> str:
    """A file's name as the tags have it."""
    return name.encode(errors="backslashreplace").decode()


def write_contents(file: BinaryIO, contents: Contents) -> None:
    packed = msgpack.packb(asdict(contents), unicode_errors="surrogateescape")
    data = msgpack.packb([zlib.crc32(packed), packed])
    file.write(data + len(data).to_bytes(4, "little"))


def read_contents(path: Path) -> Contents | None:
    """None if the file is damaged."""
    with path.open("rb") as file, contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        file.seek(-4, os.SEEK_END)
        file.seek(-4 - (size := int.from_bytes(file.read(4), "little")), os.SEEK_END)
        fields = msgpack.unpackb(file.read(size), unicode_errors="surrogateescape")
        if isinstance(fields, list):  # version 0.2 wrote them without a checksum
            checksum, packed = fields
            if zlib.crc32(packed) != checksum:
                return None
            fields = msgpack.unpackb(packed, unicode_errors="surrogateescape")
        found = Contents(**fields)
        found.given = Input(tuple(found.given[0]), *found.given[1:])
        found.pieces = [
            Piece(Stream(kind, clock, origin and tuple(origin)), *rest)  # type: ignore[arg-type]
            for (kind, clock, origin), *rest in found.pieces
        ]
        return found
    return None
