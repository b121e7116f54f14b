"""`read_tags`: what `wavetag record --tags` saved."""

from typing import Any

import numpy as np

from wavetag.errors import WARNING, InputError, Notebook
from wavetag.library.tabular import objects
from wavetag.net.gaps import GapCounter
from wavetag.offline.sources import paths_of, recorded_messages
from wavetag.offline.tags import Context, Tagged, Tags, fill_record
from wavetag.wire.format import DECISIONS, HEARTBEAT, TAG_PREFIX, unpack
from wavetag.wire.tag import TAG

_BATCH = 4096


def read_tags(source: Any) -> Tags:
    """The tags in an archive: a file, a folder or a list of files. Missing ones get a warning."""
    note, gaps = Notebook(), GapCounter()
    parts, extras = [np.zeros(0, TAG)], list[dict[str, Any]]()
    for _, frames in recorded_messages(paths_of(source), note):
        if len(frames) != 2 or not frames[0].startswith((TAG_PREFIX, HEARTBEAT)):
            raise InputError(f"{source} holds packets and not tags; read it with read_events")
        gaps.see(frames[0], message := unpack(frames[1]) or {}, DECISIONS)
        if frames[0] != HEARTBEAT:
            if not len(extras) % _BATCH:
                parts.append(np.zeros(_BATCH, TAG))
            try:
                extras.append(fill_record(parts[-1][len(extras) % _BATCH], message))
            except (KeyError, TypeError, ValueError, OverflowError) as error:
                raise InputError(
                    f"{source}: message {len(extras) + 1} is no tag ({error!r:.80})"
                ) from None
    if gaps.missed:
        note(f"{WARNING}{source}: {gaps.missed} tags are missing, by their numbers")
    return Tags(
        Tagged(np.concatenate(parts)[: len(extras)], objects(extras)), Context({}, None, note)
    )
