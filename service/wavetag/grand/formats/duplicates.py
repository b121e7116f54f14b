"""The centre's log of the events that it rejected as duplicates. It is a stream of background.

A line is `<s>.<ns>: [(<id>, <ns>), …]`: the earliest hit's Unix time, and then each hit's unit and
its nanoseconds within that second. The events are numbered here, from 1.
"""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from wavetag.errors import Damage, Notes
from wavetag.events.pulses import Recorded
from wavetag.events.traces import Picking, new_pulses
from wavetag.files.text import Opened

PICKING = Picking(times="trigger")  # it has no traces
START = re.compile(rb"(\xef\xbb\xbf)?\s*\d{9,10}\.\d{1,9} ?: ?\[ ?\(")
_HIT = rb"\( ?\d{1,18} ?, ?\d{1,10} ?\)"
_LINE = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(\d{9,10})\.\d{1,9} ?: ?\[ ?(%s(?: ?, ?%s)*) ?\]\s*" % (_HIT, _HIT)
)
_NUMBER = re.compile(rb"\d+")
_BATCH, _LONGEST_LINE, _LAST_SECOND = 4096, 1 << 20, 9 * 10**9


def _lines(file: Opened, note: Notes) -> Iterator[tuple[int, list[int]]]:
    """Each one's second, and its units and nanoseconds in turn."""
    bad = list[int]()
    for number, line in enumerate(iter(lambda: file.stream.readline(_LONGEST_LINE), b""), 1):
        if (match := _LINE.fullmatch(line)) and int(match[1]) < _LAST_SECOND:
            yield int(match[1]), list(map(int, _NUMBER.findall(match[2])))
        elif line.strip():
            bad = [bad[0], bad[1] + 1] if bad else [number, 1]
    if bad:
        note(
            Damage(f"{file.path}: {bad[1]:,} lines hold no whole event; the first is line {bad[0]}")
        )


def events_in(files: Iterable[Opened], note: Notes) -> Iterator[Recorded]:
    lines, first = (line for file in files for line in _lines(file, note)), 1
    while batch := list(itertools.islice(lines, _BATCH)):
        seconds, numbers = zip(*batch, strict=True)
        sizes = np.array([len(own) // 2 for own in numbers])
        pulses = new_pulses(int(sizes.sum()), PICKING)
        pulses["antenna"], within_ns = np.concatenate(numbers).reshape(-1, 2).T
        pulses["trigger_ns"] = np.repeat(seconds, sizes) * 10**9 + within_ns
        yield Recorded(np.arange(first, first := first + len(batch)), sizes, pulses)
