"""The folder that a season is written to.

Tasks leave their results in `_work`, and only the command moves them among the tags, after it has
removed all those that are out of date. Only tags that cannot be made again outlive their settings.
"""

import contextlib
import fcntl
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow
import tomli_w
from pyarrow import parquet

from wavetag.errors import WARNING, InputError, Notes, RunError, listed
from wavetag.files.saving import DRAFT
from wavetag.files.season_index import (
    HITS,
    INDEX,
    TAGS,
    VERSION,
    index_bytes,
    is_sound,
    kept_sentence,
    read_index,
    save_description,
)
from wavetag.season.keeping import KEPT, Choice, keep, not_among, of_files
from wavetag.season.store import drafting
from wavetag.season.tagging import work_paths
from wavetag.site.changes import changed_settings
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.software import SOFTWARE
from wavetag.tags.from_parquet import descriptions_in
from wavetag.wire.format import Message


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.store, self.work = self.path / "_store", self.path / "_work"
        self._index: Message = {"v": VERSION, "config": {}, "slices": [], "damaged": 0}
        self._index |= {"kept": {}, "checksums": {}, "extras": []}
        self._had_tags = False
        self.damage: dict[str, str] = {}  # of slices that cannot be made again

    @property
    def kept(self) -> dict[str, Message]:
        """The slices of tags that cannot be made again, with their counts."""
        return dict(self._index["kept"])

    def _write_index(self, **changes: Any) -> None:
        self._index |= changes
        with drafting(self.path / INDEX) as file:
            file.write(index_bytes(self._index))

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
                d
                for f in (self.path, self.work, self.store, self.path / TAGS, self.path / HITS)
                for d in f.glob(f".*{DRAFT}")
            ):
                draft.unlink(missing_ok=True)
            if (self.path / INDEX).exists():
                self._index = read_index(self.path)
            for description in descriptions_in(self.path, self._index).values():
                save_description(self.path, description)
            self._had_tags = bool(self._index["slices"])
            self._write_index(finished=False)
            yield

    def columns_for(self, extras: Sequence[str]) -> list[str]:
        """Those of earlier settings stay, since kept tags may have them."""
        self._write_index(extras=sorted({*self._index["extras"], *extras}))
        return list(self._index["extras"])

    def _set_aside(self, name: str, note: Notes) -> None:
        (aside := self.path / "_damaged").mkdir(exist_ok=True)
        for part in (TAGS, HITS):
            with contextlib.suppress(FileNotFoundError):
                (self.path / part / name).replace(aside / f"{part}-{name}")
        self.damage[name] = (
            f"the slice {name} is damaged, and was moved to {aside}. Its tags are missing unless "
            "their files could be read again"
        )
        note(WARNING + self.damage[name])

    def _keep(self, names: list[str], choose: Choice, note: Notes) -> None:
        """Of these slices, the chosen tags become all the kept ones. The rest is removed."""
        index, kept = self._index, dict[str, Message]()
        for name in names:
            cuts = index["config"].get("cuts") if name in index["slices"] else None
            try:
                if not is_sound(self.path, name, index["checksums"].get(name)):
                    raise ValueError
                kept |= keep(
                    self.path,
                    name,
                    choose,
                    index["kept"].get(
                        name, {"cuts": cuts, "spells": index.get("spells", {}).get(name, [])}
                    ),
                    index["extras"],
                )
            except (pyarrow.ArrowException, ValueError, OSError):
                self._set_aside(name, note)
        checksums = {name: found["checksums"] for name, found in kept.items()}
        others = [name for name in index["slices"] if name not in names]
        self._write_index(
            kept=kept, slices=[*kept, *others], checksums=index["checksums"] | checksums
        )
        for name in set(names) - set(kept):
            for part in (TAGS, HITS):
                (self.path / part / name).unlink(missing_ok=True)

    def keep_orphans(
        self, wanted: list[str], is_orphan: Callable[[str], bool], note: Notes
    ) -> None:
        """Remove each slice but those `wanted`, and keep the tags of the files that are orphans."""
        present = sorted(path.name for path in (self.path / TAGS).glob("*-*-*.parquet"))
        outdated = [name for name in present if name not in wanted]
        # A command that was killed may have left a copy beside the slice that it came from.
        listed_ones = [name for name in outdated if name in self._index["slices"]]
        for name in outdated if self._index["slices"] else ():
            if name.startswith(KEPT) and name not in listed_ones:
                (self.path / TAGS / name).unlink()
        lost = [name for name in self.kept if name not in present]
        outdated = [name for name in outdated if (self.path / TAGS / name).exists()]
        self._keep([*outdated, *lost], of_files(is_orphan), note)

    def begin(self, names: list[str], config: Config, layout: Layout | None, note: Notes) -> None:
        """After `keep_orphans`."""
        changes = listed(changed_settings(Config.model_validate(self._index["config"]), config))
        if self._had_tags and changes and names:
            note(
                f"the settings have changed ({changes}), so the tags that they decide are made anew"
            )
        wanted = {*names, *self.kept}
        for folder in (self.path / HITS, self.work):
            for path in folder.glob("*-*-*.parquet*"):
                if path.name.partition(".")[0] + ".parquet" not in wanted:
                    path.unlink()
        settings = config.model_dump(mode="json", exclude_none=True)
        self._write_index(software=SOFTWARE, config=settings, slices=[*self.kept, *names])
        with drafting(self.path / "_config.toml") as file:
            file.write(f"# The settings of these tags, by wavetag {SOFTWARE}.\n\n".encode())
            tomli_w.dump(settings, file)
        (self.path / "_layout.parquet").unlink(missing_ok=True)
        if layout:
            with drafting(self.path / "_layout.parquet") as file:
                parquet.write_table(pyarrow.table(layout.columns()), file)

    def publish(self, name: str, found: Message | None = None) -> Message | None:
        """Move a slice among the tags. Returns its counts, or None if it has yet to be made.
        `found` is its task's result: a network's file system can be slow to show its files."""
        tags, hits, counts = work_paths(self.work, name)
        try:
            found = found or json.loads(counts.read_bytes())
            checksums = found["checksums"]
        except (FileNotFoundError, ValueError, KeyError):
            return None
        for made, place in ((hits, self.path / HITS / name), (tags, self.path / TAGS / name)):
            with contextlib.suppress(FileNotFoundError):
                made.replace(place) if found["counts"] else made.unlink()
        return found if not found["counts"] or is_sound(self.path, name, checksums) else None

    def finish(self, results: dict[str, Message], damaged: int, note: Notes) -> None:
        """`results` are those of `publish`, in order."""
        made = {name: found["checksums"] for name, found in results.items() if found["counts"]}
        if self.kept and made:
            choose = not_among([self.path / TAGS / name for name in made])
            self._keep(list(self.kept), choose, note)
        names = [*made]
        for name in sorted(self.kept, reverse=True):  # among the others, by their first events
            later = (i for i, other in enumerate(names) if _first_ns(other) >= _first_ns(name))
            names.insert(next(later, len(names)), name)
        checksums = made | {name: found["checksums"] for name, found in self.kept.items()}
        spells = {name: found.get("spells", []) for name, found in (results | self.kept).items()}
        damaged += len(self.damage)
        self._write_index(
            slices=names, checksums=checksums, damaged=damaged, spells=spells, finished=True
        )
        if sentence := kept_sentence(self._index):
            note(f"{WARNING}{sentence}. Give their files again, or drop them with --forget")


def _first_ns(name: str) -> int:
    return int(name.split("-")[1])
