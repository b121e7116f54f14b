"""The second kind of task: one slice, from the store of hits to Parquet."""

import contextlib
import itertools
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from numpy.typing import NDArray

from wavetag.detector.account import Account
from wavetag.errors import Notes
from wavetag.events.blocks import NO_ID, Block
from wavetag.files.recording import Received
from wavetag.files.season_index import checksum_of, save_description
from wavetag.frames.tabular import objects
from wavetag.offline.run import OfflineRun
from wavetag.readers.source import Source
from wavetag.season.slicing import EARLIEST, LATEST, Slice
from wavetag.season.store import digest_of, drafting, read_piece, shown
from wavetag.season.stretch import SAME_EVENT_NS, Label, Stretch
from wavetag.site.description import digest_of as digest_of_settings
from wavetag.site.layout import Layout, Origin, hexagonal_array
from wavetag.site.settings import Config
from wavetag.software import SOFTWARE
from wavetag.tags import parquet as stored
from wavetag.tags.container import Tagged, Tags, fill_record
from wavetag.wire.format import DROPPED_IN_RECORD, Message
from wavetag.wire.tag import error_tag
from wavetag_kernels.selection.veto.memory import FIRST_LEARNT_ID

_WINDOW_ROWS = 50_000  # of `Stretch.size`. It bounds the memory, and makes a row group
# A slice numbers its sources, and the events that it builds, from its first second times these.
_SOURCE_IDS, _EVENT_IDS = 10**6, 10**8


class Terms(NamedTuple):
    config: Config
    layout: Layout | None
    amplitude_unit: str | None
    extras: list[str]  # the season's columns for [extra], also those of earlier settings

    def layout_for(self, job: Slice) -> Layout | None:
        """Only the rows that it can meet, so that new rows leave the other slices alone."""
        clock = job.stream.clock or self.config.site.clock
        return self.layout and replace(self.layout, clock=clock).between(*job.times_ns)

    def digest_for(self, job: Slice) -> str:
        config, layout = self.config, self.layout_for(job)
        deciding = digest_of_settings(config, layout or hexagonal_array())
        settings = self.extras, deciding, config.hits, config.instance
        return digest_of(SOFTWARE, settings, layout and layout.origin, self.amplitude_unit)


class Rows(NamedTuple):
    """Some of a slice's own tags, and what goes with each."""

    tags: Tags
    labels: NDArray[Any]
    run: NDArray[Any]
    remarks: NDArray[Any]
    account: Account  # of all so far, with the warm-up


def work_paths(work: Path, name: str) -> tuple[Path, Path, Path]:
    """Where a task leaves its tags, its hits and, last of all, its counts."""
    return work / f"{name}.tags", work / f"{name}.hits", work / f"{name}.json"


def windows_of(job: Slice, files: list[str]) -> Iterator[Stretch]:
    """The slice's events in order, each once, and a few thousand at a time."""
    numbers = {file: i for i, file in enumerate(files)}
    margin = 2 * SAME_EVENT_NS * job.stream.on_clock
    held, size, due = list[Stretch](), 0, _WINDOW_ROWS
    nexts = [part.piece.first - margin for part in job.parts[1:]]
    for part, safe in zip(job.parts, [*nexts, LATEST], strict=True):
        piece = read_piece(part.store, part.piece)
        piece.labels["file"] = numbers[part.file]
        piece.labels["is_gone"] = part.is_gone
        wanted = (piece.labels["order"] >= job.warm) & (piece.labels["order"] < job.ahead)
        held.append(piece if wanted.all() else piece.take(np.flatnonzero(wanted)))
        if (size := size + held[-1].size) >= due or safe == LATEST:
            ordered = Stretch.join(held).in_order(job.stream.kind == "events")
            ready, held = ordered.between(EARLIEST, safe), [ordered.between(safe, LATEST)]
            step = max(len(ready.labels) * 2 * _WINDOW_ROWS // max(ready.size, 1), 1)
            for start in range(0, len(ready.labels), step):
                yield ready.take(slice(start, start + step))
            size, due = held[0].size, 2 * held[0].size + _WINDOW_ROWS


def _of_events(
    job: Slice, windows: Iterator[Stretch], source: Source, config: Config, note: Notes
) -> Iterator[Rows]:
    in_hand: list[Stretch] = []

    def blocks() -> Iterator[Block]:
        for window in windows:
            for own in window.between(EARLIEST, job.stop).by_form():
                in_hand.append(own)
                yield replace(own.block, is_forced=own.labels["is_forced"])

    account = Account()
    for tagged in (run := OfflineRun(replace(source, blocks=blocks()), config, note, hits=True)):
        labels, block, remarks = in_hand.pop()
        own = slice(int(np.sum(labels["order"] < job.start)), None)
        for row in np.flatnonzero(remarks):
            if "error" in (remark := remarks[row]):
                fill_record(tagged.records[row], error_tag({}, 0, 0, **remark), [])
        tagged = _without_extras(tagged)
        account.add(Tags(tagged, run.context), np.asarray(block.run))
        tags = Tags(tagged.take(own), run.context)
        yield Rows(tags, labels[own], np.asarray(block.run)[own], remarks[own], account)


def _of_hits(
    job: Slice, windows: Iterator[Stretch], source: Source, config: Config, note: Notes
) -> Iterator[Rows]:
    """An event belongs to the file that has the first packet after it."""
    changes: list[tuple[int, int]] = []  # of the file

    def messages() -> Iterator[Received]:
        for labels, _, remarks in windows:
            changes.extend(
                labels[np.r_[np.diff(labels["file"]) != 0, True]][["order", "file"]].tolist()
            )
            yield from map(Received, labels["order"].tolist(), (r["packet"] for r in remarks))

    run = OfflineRun(replace(source, messages=messages(), holds_hits=True), config, note, hits=True)
    account = Account(run.watcher)
    for tagged in run:
        account.add(Tags(tagged, run.context))
        times_ns = tagged.records["first_hit_ns"]
        own = np.flatnonzero((times_ns >= job.start) & (times_ns < job.stop))
        if len(own):
            labels, (until_ns, file) = np.asarray(Label.array(len(own))), np.array(changes).T
            labels["file"] = file[np.minimum(until_ns.searchsorted(times_ns[own]), len(file) - 1)]
            tags = Tags(_without_extras(tagged).take(own), run.context)
            runs = np.where(tags.records["has_run"], tags.records["run"], NO_ID)
            yield Rows(tags, labels, runs, objects([None] * len(own)), account)


def _without_extras(tagged: Tagged) -> Tagged:
    """They are slow to go through, and of all that they hold, only long lists are stored."""
    has_long_list = tagged.records["dropped_count"].max(initial=0) > DROPPED_IN_RECORD
    return tagged if has_long_list else tagged._replace(extras=None)


def _renumber(records: NDArray[Any], job: Slice) -> None:
    """So that an id means one thing in the whole season."""
    second = abs(job.start) // 10**9 if job.warm != EARLIEST else 0
    records["source"][records["source"] >= FIRST_LEARNT_ID] += second * _SOURCE_IDS
    if job.stream.kind == "hits":
        for key in ("event", "neighbour_event"):
            records[key] += second * _EVENT_IDS


def tag_slice(work: Path, setup: Terms, job: Slice) -> Message:
    """Returns its counts and its checksums, as it leaves them in `work`."""
    files = list(
        dict.fromkeys(file for _, file in sorted({(p.is_gone, p.file) for p in job.parts}))
    )
    names = pyarrow.array([shown(file) for file in files])
    kind, clock, origin = job.stream
    source = Source(
        "the season",
        layout=None if kind == "simulated" else setup.layout_for(job),
        origin=origin and Origin(*origin),
        clock=clock,
        amplitude_unit=setup.amplitude_unit,
        is_simulated=kind == "simulated",
        is_reordered=True,
    )
    notes, counts, failed, first = list[str](), Counter[str](), Counter[str](), Counter[str]()
    marked, passing, described = Counter[str](), Counter[str](), dict[str, Message]()
    *paths, counts_path = work_paths(work, job.name)
    with contextlib.ExitStack() as stack:
        streams, writers = [stack.enter_context(drafting(path)) for path in paths], list[Any]()
        tagging = _of_hits if kind == "hits" else _of_events
        account = Account()
        for rows in tagging(job, windows_of(job, files), source, setup.config, notes.append):
            tags, labels, run, remarks, account = rows
            if not len(tags):
                continue
            _renumber(tags.records, job)
            table = stored.tags_table(tags, names.take(labels["file"]), run, remarks.tolist())
            table = stored.with_optional(table, tags.records, setup.config, setup.extras)
            described |= tags.context.descriptions
            marked.update(name for each in table["marks"].drop_null().to_pylist() for name in each)
            passed = table["marks"].filter(tags.records["reasons"] == 0).drop_null()
            passing.update(name for each in passed.to_pylist() for name in each)
            tables = table, stored.hits_table(tags, table, counts["events"])
            writers = writers or [
                stack.enter_context(stored.new_writer(stream, own.schema))
                for stream, own in zip(streams, tables, strict=True)
            ]
            for writer, own in zip(writers, tables, strict=True):
                writer.write_table(own)
            flow, accepted = tags.cut_flow, int(tags.records["accept"].sum())
            counts.update(events=len(tags), accepted=accepted, copies=int(labels["copies"].sum()))
            counts["unreadable"] += len(tags) - table["error"].null_count
            for sums, column in ((failed, flow.failed), (first, flow.failed_first)):
                sums.update(dict(zip(flow.cut.tolist(), column.tolist(), strict=True)))
    found: Message = {"counts": counts, "failed": failed, "first": first, "notes": notes}
    found |= {"marked": marked, "passing": passing}
    account.finish()
    is_own = [s.stop_ns >= job.start or not job.stream.on_clock for s in account.spells()]
    found["spells"] = [s._asdict() for s in itertools.compress(account.spells(), is_own)]
    for description in described.values():
        save_description(work.parent, description)
    found["checksums"] = [checksum_of(path) for path in paths]
    with drafting(counts_path) as file:
        file.write(json.dumps(found).encode())
    return found
