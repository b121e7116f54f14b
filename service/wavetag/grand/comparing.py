"""Our tags beside the DAQ's own files: which events both took, which only one did, and why."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import WARNING, InputError, Notes, listed
from wavetag.events.pulses import Recorded
from wavetag.files.text import Opened, open_binary
from wavetag.grand.daq import rules
from wavetag.grand.formats import dat, duplicates, root
from wavetag.readers.registry import reader_of
from wavetag.tags.archive import Archive, open_archive
from wavetag.tags.container import Tags
from wavetag_kernels.aliases import Integers
from wavetag_kernels.records import Record

# The DAQ's window may open at a chance hit before the front, and it is up to 23 µs long.
_SAME_EVENT_NS = 30_000
# Where one side has no event for this long, it is taken not to have been recording.
_PAUSE_NS = 60 * 10**9
_WIDEST_WINDOW_NS = rules.Trigger2026.window_ns
BOTH, ONLY_OURS, ONLY_DAQ = "both", "only wavetag", "only the DAQ"
_NOT_OURS, _NOT_THEIRS = "the archive does not cover that time", "its files do not cover that time"
_PERIODIC = "a periodic trigger, which trigger mode stores too"


class _Event(Record):
    event: int
    first_ns: int
    last_ns: int
    hits: int
    is_taken: bool  # of ours: it was accepted. Of the DAQ's: it is no periodic trigger
    why: int  # of ours: its row in a list of sentences


class Row(NamedTuple):
    """An event that at least one side took."""

    taken_by: str
    why: str
    first_hit_ns: int
    event: int | None
    daq_event: int | None
    hits: int | None
    daq_hits: int | None


def _opened(paths: list[Path]) -> Iterator[Opened]:
    for path in paths:
        with open_binary(path) as file:
            yield file


def _in_order(parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
    events = np.concatenate([np.asarray(_Event.array(0)), *parts])
    return events[np.argsort(events["first_ns"], kind="stable")]


def _of_daq(recorded: Iterable[Recorded]) -> Iterator[NDArray[Any]]:
    for event, sizes, pulses, _ in recorded:
        starts = (sizes.cumsum() - sizes)[sizes > 0]
        own = np.asarray(_Event.array(len(starts)))
        own["event"], own["hits"] = event[sizes > 0], sizes[sizes > 0]
        own["first_ns"] = np.minimum.reduceat(pulses["trigger_ns"], starts)
        own["is_taken"] = np.logical_or.reduceat(~pulses["periodic"], starts)
        yield own


def _why_not_the_daq(stamps_ns: list[int]) -> str:
    """What its rules say of an event that we accepted."""
    least = rules.LEAST_UNITS
    if len(stamps_ns) < least:
        return f"it has fewer than {least} hits"
    pairs = list(zip(stamps_ns, stamps_ns[least - 1 :], strict=False))
    spans_ns = [last - first for first, last in pairs if first // 10**9 == last // 10**9]
    if not spans_ns:
        return "it lies across the end of a second"
    if min(spans_ns) > _WIDEST_WINDOW_NS:
        return f"no {least} hits fit in the DAQ's window"
    if min(spans_ns) > rules.Trigger.window_ns:
        return f"no {least} hits fit in a window of 14 µs, as that of version 1.2.7 is"
    return "the DAQ's filters dropped it, or its waveforms were lost"


def _of_archive(archive: Archive, reasons: dict[str, int]) -> Iterator[NDArray[Any]]:
    for tagged in archive:
        rows = []
        for tag in Tags(tagged, archive.context):
            if tag.get("first_hit_ns") is not None:
                stamps_ns = sorted(
                    tag.get("time_ns") or [tag.first_hit_ns] * max(tag.n_antennas, 1)
                )
                why = _why_not_the_daq(stamps_ns) if tag.accept else f"rejected by {tag.reasons[0]}"
                first_ns, last_ns = stamps_ns[0], stamps_ns[-1]
                row = reasons.setdefault(why, len(reasons))
                rows.append((tag.event % 2**63, first_ns, last_ns, len(stamps_ns), tag.accept, row))
        yield np.array(rows, _Event.DTYPE)


def _matches(ours: NDArray[Any], times_ns: Integers) -> Integers:
    """For each time, the nearest of our events that reaches it, or −1."""
    if not len(ours):
        return np.full(len(times_ns), -1)
    after = ours["first_ns"].searchsorted(times_ns)
    rows = np.clip([after - 1, after], 0, len(ours) - 1)
    apart_ns = np.maximum(ours["first_ns"][rows] - times_ns, times_ns - ours["last_ns"][rows])
    nearest: Integers = np.take_along_axis(rows, apart_ns.argmin(axis=0)[None], 0)[0]
    return np.where(apart_ns.min(axis=0) <= _SAME_EVENT_NS, nearest, -1)


def _covered(own_ns: Integers, times_ns: Integers) -> NDArray[np.bool_]:
    """Whether a side was recording at each time. Both sides work in whole seconds."""
    seconds = np.r_[-(10**10), own_ns // 10**9, 10**11]
    after = seconds.searchsorted(wanted := times_ns // 10**9)
    gap_s = seconds[after] - seconds[after - 1]
    covered: NDArray[np.bool_] = (seconds[after] == wanted) | (gap_s <= _PAUSE_NS // 10**9)
    return covered


class Comparison:
    """Iterate over it for the rows. The sums are of the time that both sides cover."""

    def __init__(self, archive: Path, daq: Sequence[Path], note: Notes) -> None:
        files = [
            f for p in daq for f in (sorted(p.rglob("*")) if p.is_dir() else [p]) if not f.is_dir()
        ]
        kinds = {path: reader_of(path, note).name for path in files}
        dats, roots, logs = (
            [path for path in files if kinds[path] == kind]
            for kind in ("dat", "ROOT", "duplicate log")
        )
        if not dats and not roots:
            raise InputError(f"no .dat or ROOT file of the DAQ's is in {listed(daq)}")
        stored = dats or roots
        if others := sorted(path.name for path in set(files) - {*stored, *logs}):
            note(f"not reading {listed(others)}")
        picking, reasons = duplicates.PICKING, dict[str, int]()
        self._theirs = _in_order(
            _of_daq(
                dat.events_of(dat.in_series(_opened(dats), picking, note))
                if dats
                else root.RootFiles(roots, picking, note).events()
            )
        )
        self._logged = _in_order(_of_daq(duplicates.events_in(_opened(logs), note)))
        tags = open_archive(archive, note)
        self._ours = ours = _in_order(_of_archive(tags, reasons))
        self._reasons, theirs = list(reasons), self._theirs
        self._partner = _matches(ours, theirs["first_ns"])
        self._is_heard = _covered(ours["first_ns"], theirs["first_ns"]) | (self._partner >= 0)
        self._is_stored = _covered(
            np.sort(np.r_[theirs["first_ns"], self._logged["first_ns"]]), ours["first_ns"]
        )
        if not self._is_heard.any():
            note(f"{WARNING}the archive and the DAQ's files have no time in common")

        self.daq_waveforms = int(theirs["hits"][self._is_heard].sum())
        self.our_waveforms = int(ours["hits"][ours["is_taken"] & self._is_stored].sum())
        self.our_waveforms += int(theirs["hits"][self._is_heard & ~theirs["is_taken"]].sum())
        size = sum(path.stat().st_size for path in stored)
        self.waveform_bytes = size / max(int(theirs["hits"].sum()), 1)

    def __iter__(self) -> Iterator[Row]:
        """The DAQ's events in order of time, and then those of ours that it lacks."""
        ours, partners = self._ours, self._partner.tolist()
        for theirs, row, is_heard in zip(self._theirs, partners, self._is_heard, strict=True):
            own = ours[row] if row >= 0 else None
            if own is not None:
                verdict = (BOTH, "") if own["is_taken"] else (ONLY_DAQ, self._reasons[own["why"]])
            else:
                verdict = ONLY_DAQ, "wavetag built no event there" if is_heard else _NOT_OURS
            event, hits = (None, None) if own is None else own[["event", "hits"]].tolist()
            number, first_ns, _, size, is_pulse, _ = theirs.tolist()
            who, why = verdict if is_pulse else (ONLY_DAQ, _PERIODIC)
            yield Row(who, why, first_ns, event, number, hits, size)
        is_logged = np.isin(np.arange(len(ours)), _matches(ours, self._logged["first_ns"]))
        for row in np.setdiff1d(np.flatnonzero(ours["is_taken"]), self._partner):
            event, first_ns, _, hits, _, why = ours[row].tolist()
            said = self._reasons[why] if self._is_stored[row] else _NOT_THEIRS
            said = "the DAQ rejected it as a duplicate" if is_logged[row] else said
            yield Row(ONLY_OURS, said, first_ns, event, None, hits, None)

    def counts(self) -> list[tuple[str, str, int]]:
        """Who took the events, why the other did not, and their number."""
        counts = Counter(row[:2] for row in self)
        order = BOTH, ONLY_OURS, ONLY_DAQ
        ranked = sorted(counts.most_common(), key=lambda item: order.index(item[0][0]))
        return [(who, why, count) for (who, why), count in ranked]
