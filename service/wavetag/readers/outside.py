"""A reader from another package, which gives tables of hits. Its faults stay its own."""

import contextlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from wavetag.errors import WARNING, Damage, DamagedError, InputError, Notes
from wavetag.events.blocks import Block
from wavetag.frames.columns import columns_of
from wavetag.readers.reader import Series
from wavetag.readers.source import Reading, Source
from wavetag.readers.tables import TableReader
from wavetag.tables.names import Vocabulary
from wavetag.tables.sheets import Sheet, frame_sheet

Hits = Mapping[str, ArrayLike]


class Offered(Protocol):
    def recognises(self, path: Path) -> bool: ...
    def read(self, path: Path) -> Iterator[Hits]: ...


def cause_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


class OutsideReader(TableReader):
    """It is asked first, since another experiment's files may begin as one of ours does."""

    order = 0
    suffix = ""
    not_in_folders = ()
    splits_events = False

    def __init__(self, point: EntryPoint, offered: Offered) -> None:
        self.name = point.name
        self._recognises = offered.recognises
        self._read = offered.read
        self._version = [point.value, point.dist and point.dist.version]
        with contextlib.suppress(OSError, TypeError):  # an edit need not raise the version
            self._version.append(Path(inspect.getfile(type(offered))).read_bytes().hex())

    def starts(self, start: bytes) -> bool:
        return False

    def options(self, how: Reading) -> object:
        return super().options(how), self._version

    @contextlib.contextmanager
    def _blamed(self, path: Path) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            raise DamagedError(
                f"{path}: the reader {self.name} failed: {cause_of(error)}"
            ) from None

    def recognises(self, path: Path) -> bool:
        with self._blamed(path):
            return bool(self._recognises(path))

    def _tables(self, path: Path, vocabulary: Vocabulary) -> Iterator[Hits]:
        """Without the empty tables. One without a column for the event is an event."""
        with self._blamed(path):
            for number, table in enumerate(self._read(path)):
                if (named := columns_of(table)) is None:
                    raise TypeError(f"it gave a {type(table).__name__}, and no table of hits")
                hits = dict(named)
                rows = max(map(len, hits.values()), default=0)
                if not any(column.meaning == "event" for column in vocabulary.columns(hits)):
                    hits["event"] = np.full(rows, number)
                if rows:
                    yield hits

    def _until_fault(self, path: Path, how: Reading, note: Notes) -> Iterator[Hits]:
        try:
            yield from self._tables(path, how.vocabulary())
        except DamagedError as error:
            note(Damage(f"{error}. Its further events are lost"))

    @contextlib.contextmanager
    def sheet(self, files: Series, index: int, how: Reading, note: Notes) -> Iterator[Sheet]:
        path = files.paths[index]
        note(f"{path}: read by the reader {self.name}")
        tables = self._until_fault(path, how, note)
        yield frame_sheet(next(tables), how.vocabulary(), str(path), tables)

    @contextlib.contextmanager
    def open(self, files: Series, how: Reading, note: Notes) -> Iterator[Source]:
        """A file that fails is passed over among others. Alone it is an error, after its events."""
        faults = list[str]()
        is_alone = len(files.paths) == 1

        def noted(sentence: str) -> None:
            (faults.append if is_alone and isinstance(sentence, Damage) else note)(sentence)

        def then_faults(blocks: Iterable[Block]) -> Iterator[Block]:
            yield from blocks
            if faults:
                raise DamagedError(faults[0].removeprefix(WARNING))

        for path in files.paths:
            if not self.recognises(path):
                raise InputError(f"{path} is no {self.name} file")
        paths = [path for path in files.paths if next(self._until_fault(path, how, noted), None)]
        if not paths:
            yield Source(files.name, then_faults(()))
            return
        with super().open(Series(self, paths, files.name), how, noted) as source:
            yield replace(source, blocks=then_faults(source.blocks))
