"""Ranking the events or the tags in files, in bounded memory."""

import functools
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from wavetag.detector.account import Account
from wavetag.errors import Notes
from wavetag.events.findings import Finding
from wavetag.offline.run import OfflineRun, settings_of, tags_of
from wavetag.ranking.night import Night
from wavetag.ranking.ranker import Ranker
from wavetag.ranking.spool import Spool
from wavetag.readers.opening import open_source
from wavetag.readers.source import Reading, Source
from wavetag.site.settings import Config
from wavetag.tags.archive import Archive
from wavetag.tags.container import Tags
from wavetag.tags.from_parquet import Season
from wavetag.wire.format import Message


def account_of(run: OfflineRun | Archive | Season) -> Account:
    """A season has its own spells, unless version 0.2 made it."""
    if isinstance(run, Season) and run.spells is not None:
        (account := Account(watches=False)).tell(run.spells)
        return account
    return Account(run.watcher if isinstance(run, OfflineRun) else None)


def _hear(account: Account, night: Night | None, beat: Message, latest_ns: int) -> None:
    account.add_heartbeat(beat, latest_ns)
    if night:
        night.add_heartbeat(beat, latest_ns)


def _findings_in(source: Source) -> list[Finding]:
    if not source.season or not (path := source.season / "_traces.parquet").exists():
        return source.findings()
    from pyarrow import parquet

    return [Finding(**row) for row in parquet.ParquetFile(path).read().to_pylist()]


def rank_files(
    files: list[Path],
    how: Reading,
    config: Config,
    top: int,
    night: Night | None,
    show_all: Callable[[Tags], None] | None,
    note: Notes,
) -> tuple[Ranker, Config]:
    """Returns a ranker that holds the best `top`, and the settings under which the tags were made.

    `night` is shown every tag. `show_all` is given every candidate at the end, best first.
    """
    with (
        open_source(files, replace(how, takes_tags=True), note) as source,
        tempfile.TemporaryFile() as spare,
    ):
        is_table = source.messages is None and not source.season
        wants_hits = is_table or (night is not None and not source.holds_tags)
        run = tags_of(source, config, note, hits=wants_hits)
        ranker = Ranker(run.context, top, account_of(run))
        spool = Spool(spare)
        config = settings_of(run, config, note)
        keep = spool.add if show_all else lambda _: None
        if isinstance(run, Archive):
            run.on_heartbeat = functools.partial(_hear, ranker.account, night)
        for tagged in run:
            if night:
                night.add(Tags(tagged, run.context))
            keep(ranker.add(tagged))
        keep(ranker.release(ranker.hindsight.waiting))
        if night:
            night.findings = _findings_in(source)
        if show_all:
            for tagged in spool.best_first():
                show_all(ranker.rated(tagged))
    return ranker, config
