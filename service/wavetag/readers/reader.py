"""What each of wavetag's own formats provides. Another package's needs only two of the methods."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from wavetag.errors import InputError, Notebook, Notes
from wavetag.files.text import Opened, open_binary
from wavetag.readers.source import Reading, Source


class Reader:
    name: str  # as in "no such file"
    order: int  # readers are asked in this order, and a folder stands for the first that has files
    suffix = ""  # a file so named that cannot be read is damaged, and no stranger
    not_in_folders: tuple[str, ...] = (".zip", ".xlsx")
    reads_layout = False  # if not, a better layout does not make a season read its files again
    splits_events = False  # an event may go on in the next file

    def starts(self, start: bytes) -> bool:
        """Whether its files begin with these bytes, once they are unpacked."""
        raise NotImplementedError

    def open(
        self, files: "Series", how: Reading, note: Notes
    ) -> contextlib.AbstractContextManager[Source]:
        raise NotImplementedError

    def options(self, how: Reading) -> object:
        """Those of the options that change what it reads."""
        return None

    def identity(self, name: str) -> str:
        """A name that a file shares with those others that hold the same events."""
        return name

    def joined(self, tail: bytes, head: bytes) -> bytes | None:
        """A file of one record, if these loose ends of two files are its halves."""
        return None

    def recognises(self, path: Path) -> bool:
        with open_binary(path) as file:
            return self.starts(file.start)

    def read(self, path: Path) -> Iterator[Mapping[str, ArrayLike]]:
        with self.open(Series(self, [path]), Reading(), Notebook()) as source:
            yield from (block.columns() for block in source.blocks)


class Series:
    """Files of one reader, opened in turn. The first may be a pipe, which opens only once."""

    def __init__(
        self, reader: Reader, paths: Sequence[Path], name: str = "", pipe: Opened | None = None
    ) -> None:
        self.paths = paths
        self.name = name or str(paths[0])
        self._reader = reader
        self._pipe = pipe
        self._index = 0
        self._file: Opened | None = None

    @contextlib.contextmanager
    def open(self, index: int) -> Iterator[Opened]:
        with contextlib.ExitStack() as stack:
            path = self.paths[index]
            pipe = self._pipe if index == 0 else None
            file = pipe or stack.enter_context(open_binary(path))
            if not self._reader.starts(file.start) and (file.start or index == 0):
                raise InputError(f"{path} is no {self._reader.name} file")
            self._index = index
            self._file = file
            stack.callback(setattr, self, "_file", None)
            yield file

    def __iter__(self) -> Iterator[Opened]:
        for index in range(len(self.paths)):
            with self.open(index) as file:
                yield file

    def progress(self) -> float:
        return (self._index + (self._file.progress() if self._file else 1.0)) / len(self.paths)
