"""What a run of `process` reports."""

from pathlib import Path
from typing import NamedTuple


class Summary(NamedTuple):
    """The counts are of the whole folder, and not only of what this run added."""

    folder: Path
    events: int  # the rows of tags
    accepted: int
    unreadable: int  # packets, whose tags have an `error`
    copies: int  # events that were in more than one file, and count once
    files: int  # that gave events
    files_read: int  # in this run
    slices: int
    slices_tagged: int  # in this run
    damaged: dict[str, str]  # for each such file, what is wrong with it
    cut_flow: list[tuple[str, int, int]]  # each cut, how many failed it, and how many first
    marks: dict[str, tuple[int, int]]  # each shadow cut's events, and those that failed no other
