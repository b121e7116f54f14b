"""The folder that a season is written to.

Tasks leave their results in `_work`, and only the command moves them among the tags, after it has
removed all those that are out of date. So the tags are never of two configurations.
"""

import contextlib
import fcntl
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow
import tomli_w
from pyarrow import parquet

from wavetag.errors import InputError, Notes, RunError, listed
from wavetag.offline.stored import HITS, INDEX, TAGS, VERSION, read_index
from wavetag.season.store import DRAFT, drafting
from wavetag.season.tagging import work_paths
from wavetag.site.changes import changed_settings
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.wire.format import Message
from wavetag.wire.tag import SOFTWARE


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.store, self.work = self.path / "_store", self.path / "_work"
        self._index: Message = {"v": VERSION, "config": {}, "slices": [], "damaged": 0}

    def _write_index(self, **changes: Any) -> None:
        self._index |= changes
        with drafting(self.path / INDEX) as file:
            file.write(json.dumps(self._index, indent=1).encode())

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """For this command alone. The season counts as unfinished until `finish`."""
        is_ours = (self.path / INDEX).exists() or self.work.is_dir()
        if self.path.exists() and not is_ours and (self.path.is_file() or any(self.path.iterdir())):
            raise InputError(
                f"{self.path} holds other things; name a new or an empty folder for --out"
            )
        for folder in (self.work, self.store, self.path / TAGS, self.path / HITS):
            folder.mkdir(parents=True, exist_ok=True)
        with (self.work / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RunError(f"another `wavetag process` is writing {self.path}") from None
            except OSError:  # some clusters' file systems have no locks
                pass
            for draft in (
                d for f in (self.path, self.work, self.store) for d in f.glob(f".*{DRAFT}")
            ):
                draft.unlink(missing_ok=True)
            if (self.path / INDEX).exists():
                self._index = read_index(self.path)
            self._write_index(finished=False)
            yield

    def begin(self, names: list[str], config: Config, layout: Layout | None, note: Notes) -> None:
        """Remove each slice but these."""
        changes = listed(changed_settings(Config.model_validate(self._index["config"]), config))
        if self._index["slices"] and changes:
            note(
                f"the settings have changed ({changes}), so the tags that they decide are made anew"
            )
        wanted = set(names)
        for folder in (self.path / TAGS, self.path / HITS, self.work):
            for path in folder.glob("*-*-*.parquet*"):
                if path.name.partition(".")[0] + ".parquet" not in wanted:
                    path.unlink()
        settings = config.model_dump(mode="json", exclude_none=True)
        self._write_index(software=SOFTWARE, config=settings, slices=names)
        with drafting(self.path / "_config.toml") as file:
            file.write(f"# The settings of these tags, by wavetag {SOFTWARE}.\n\n".encode())
            tomli_w.dump(settings, file)
        (self.path / "_layout.parquet").unlink(missing_ok=True)
        if layout:
            with drafting(self.path / "_layout.parquet") as file:
                parquet.write_table(pyarrow.table(layout.columns()), file)

    def publish(self, name: str) -> Message | None:
        """Move a slice among the tags. Returns its counts, or None if it has yet to be made."""
        tags, hits, counts = work_paths(self.work, name)
        try:
            found: Message = json.loads(counts.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        for made, place in ((hits, self.path / HITS / name), (tags, self.path / TAGS / name)):
            if not found["counts"]:
                made.unlink(missing_ok=True)
            elif made.exists():
                made.replace(place)
            elif not place.exists():
                return None
        return found

    def finish(self, names: list[str], damaged: int) -> None:
        """`names` are the slices that hold any event."""
        self._write_index(slices=names, damaged=damaged, finished=True)
