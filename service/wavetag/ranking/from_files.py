"""Ranking the events or the tags in files, in bounded memory."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from wavetag.errors import Notes
from wavetag.offline.run import settings_of, tags_of
from wavetag.ranking.night import Night
from wavetag.ranking.ranker import Ranker
from wavetag.ranking.spool import Spool
from wavetag.readers.opening import open_source
from wavetag.readers.source import Reading
from wavetag.site.settings import Config
from wavetag.tags.archive import Archive
from wavetag.tags.container import Tags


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
        run = tags_of(source, config, note, hits=night is not None and not source.holds_tags)
        ranker = Ranker(run.context, top)
        spool = Spool(spare)
        config = settings_of(run, config, note)
        keep = spool.add if show_all else lambda _: None
        if night and isinstance(run, Archive):
            run.on_heartbeat = night.add_heartbeat
        for tagged in run:
            if night:
                night.add(Tags(tagged, run.context))
            keep(ranker.add(tagged))
        keep(ranker.release(ranker.hindsight.waiting))
        if show_all:
            for tagged in spool.best_first():
                show_all(ranker.rated(tagged))
    return ranker, config
