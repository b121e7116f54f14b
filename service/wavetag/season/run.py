"""The two steps of a season, from the list of inputs to the summary."""

import contextlib
import functools
import multiprocessing
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from wavetag.detector.account import Account
from wavetag.detector.wording import warnings_of
from wavetag.errors import WARNING, InputError, Notes, RunError, listed
from wavetag.metrics.spells import Spell
from wavetag.readers.registry import note_faults
from wavetag.readers.source import Reading
from wavetag.season.catalogue import Catalogue, Remarks, forget, unread
from wavetag.season.cluster import GUARD, Workers, connected
from wavetag.season.folder import Folder
from wavetag.season.inputs import Input, find_inputs
from wavetag.season.reading import Options, read_input
from wavetag.season.slicing import LEAST_SLICE_EVENTS, Slice, slices_of
from wavetag.season.store import Stream, shown
from wavetag.season.summary import Summary
from wavetag.season.tagging import Terms, tag_slice
from wavetag.site.geography import check_site
from wavetag.site.layout import Layout, hexagonal_array
from wavetag.site.settings import Config
from wavetag.wire.format import Message

# It is given the step, how many of its tasks are done, and how many there are.
Progress = Callable[[str, int, int], None]
_NAMED_FILES = 50


def _tag(work: Path, setups: dict[Stream, Terms], job: Slice) -> Message:
    return tag_slice(work, setups[job.stream], job)


def _under(paths: Sequence[Path]) -> Callable[[str], bool]:
    """Whether a file is one of these, or lies in one of these folders."""
    roots = [os.path.abspath(path) for path in paths]
    return lambda file: any(Path(file).is_relative_to(root) for root in roots)


class Processing:
    """One run of the command. The cluster is started only once there is work for it."""

    def __init__(
        self, out: Path, config: Config, how: Reading, note: Notes, progress: Progress
    ) -> None:
        # A worker may start in another folder. A layout that is not a file is read here, once.
        is_path = isinstance(how.layout, str | os.PathLike)
        how = replace(how, layout=Path(how.layout).absolute() if is_path else how.read_layout(note))
        self._folder, self._config, self._how = Folder(out), config, how
        self._note, self._progress = note, progress
        self._options = Options.of(how, config.hits.enabled)
        self._workers: Callable[[], Workers]

    def _read(self, jobs: list[Input]) -> list[Input]:
        """Returns those whose workers died."""
        task, failed = functools.partial(read_input, self._folder.store, self._options), []
        if jobs:
            self._progress("Reading files", 0, len(jobs))
            for done, (job, is_done, _) in enumerate(self._workers().run_all(task, jobs), 1):
                failed += [] if is_done else [job]
                self._progress("Reading files", done, len(jobs))
        return failed

    def _catalogue(self, given: dict[str, Input]) -> tuple[Catalogue, int]:
        """After reading what is missing, and with the number of those."""
        folder, options = self._folder.store, self._options
        failed = self._read(jobs := unread(folder, given, options, self._note))
        catalogue = Catalogue(folder, options, self._config.site.clock, failed)
        if joined := {record.identity: record for record in catalogue.split_records()}:
            missing = [job for job in unread(folder, joined, options, self._note) if job.alias]
            failed += self._read(missing)
            catalogue = Catalogue(folder, options, self._config.site.clock, failed)
            catalogue.split_records()
        return catalogue, sum(not job.alias for job in jobs)

    def _layout(self, catalogue: Catalogue) -> Layout | None:
        how, has_packets = self._how, catalogue.has_packets
        if how.layout is not None and (catalogue.uses_ids or has_packets):
            layout = how.read_layout(self._note)
        elif catalogue.uses_ids:
            if not (layout := catalogue.layout_by_gps(self._config.site.origin)):
                raise InputError(
                    "these files hold no positions; give --layout (in Python, layout=)"
                )
            self._note(
                f"{WARNING}without --layout the positions are the units' earliest GPS fixes, good "
                "to a few metres at best"
            )
        elif layout := hexagonal_array() if has_packets else None:
            self._note("the recordings' ids are of the built-in array (give --layout for another)")
        if catalogue.fix and (place := (layout and layout.origin) or self._config.site.origin):
            try:
                check_site(place, catalogue.fix, "by the GPS receivers")
            except InputError as error:  # a receiver without a lock can be anywhere
                self._note(f"{WARNING}{error}")
        return layout

    def _tag(
        self, slices: list[Slice], setups: dict[Stream, Terms]
    ) -> tuple[dict[str, Message], int]:
        """Each slice's counts, and how many had to be made."""
        folder = self._folder
        results = {job.name: found for job in slices if (found := folder.publish(job.name))}
        if jobs := [job for job in slices if job.name not in results]:
            self._progress("Tagging slices", 0, len(jobs))
            task = functools.partial(_tag, folder.work, setups)
            for done, (job, is_done, result) in enumerate(self._workers().run_all(task, jobs), 1):
                if not (is_done and (found := folder.publish(job.name, result))):
                    raise RunError(
                        f"the workers died on {job.name}, perhaps for lack of memory. What is done "
                        "is kept; run the command again"
                    )
                results[job.name] = found
                self._progress("Tagging slices", done, len(jobs))
        return {job.name: results[job.name] for job in slices}, len(jobs)

    def _tell(self, catalogue: Catalogue) -> None:
        catalogue.remarks.tell(self._note, "file")
        if catalogue.gone:
            self._note(
                f"{WARNING}these files have gone since they were read: {listed(catalogue.gone)}. "
                "Their events stay. To drop those of a file that was wrong, give --forget FILE"
            )
        if others := catalogue.passed_over:
            self._note(
                f"{WARNING}passing over {listed(sorted(others))}, in which no events were found. "
                f"The first: {others[min(others)][0]}"
            )
        for name in sorted(catalogue.damage)[:_NAMED_FILES]:
            self._note(WARNING + catalogue.damage[name][0])
        if (more := len(catalogue.damage) - _NAMED_FILES) > 0:
            self._note(f"{WARNING}{more:,} more files are damaged; _files.parquet names them")
        if len(apart := [stream for stream in catalogue.parts if stream.on_clock]) > 1:
            self._note(
                f"{WARNING}the events are tagged in {len(apart)} groups, which share no veto. They "
                "differ in time scale, in the origin of their positions, or in being single hits"
            )

    def run(
        self,
        inputs: Sequence[Path],
        client: Any = None,
        workers: int | None = None,
        slice_events: int | None = None,
        config_file: object = None,
        forgotten: Sequence[Path] = (),
        *,
        wait_s: float,
    ) -> Summary:
        """The files of the layout and of the configuration may lie among the inputs."""
        folder, config = self._folder, self._config
        if getattr(multiprocessing.current_process(), "_inheriting", False):
            raise SystemExit(GUARD)  # this is a new worker, which is importing the user's script
        if client is not None and workers is not None:
            raise InputError("give either a number of workers or a scheduler, and not both")
        if slice_events is not None and slice_events < LEAST_SLICE_EVENTS:
            raise InputError(f"a slice must have room for at least {LEAST_SLICE_EVENTS:,} events")
        others = self._how.layout, config_file
        skipped = [Path(path) for path in others if isinstance(path, str | os.PathLike)]
        note_faults(self._note)
        given = find_inputs(inputs, folder.path, skipped)
        is_forgotten = _under(forgotten)
        if again := [path for each in given.values() for path in each.paths if is_forgotten(path)]:
            raise InputError(f"{again[0]} is an input, so it cannot be forgotten; move it away")
        with folder.opened(), contextlib.ExitStack() as stack:

            @functools.cache
            def started() -> Workers:
                own = stack.enter_context(connected(client, workers, folder.work))
                return Workers(own, folder.path, self._note, wait_s)

            self._workers = started
            forget(folder.store, is_forgotten)
            catalogue, files_read = self._catalogue(given)
            self._tell(catalogue)
            catalogue.write_files(folder.path / "_files.parquet")
            catalogue.write_findings(folder.path / "_traces.parquet")
            layout, slices, setups = self._layout(catalogue), list[Slice](), dict[Stream, Terms]()
            extras = folder.columns_for(config.extras)
            for stream in sorted(catalogue.parts, key=repr):
                unit = next(
                    (u for u in sorted(catalogue.units[stream]) if config.energy.mismatch(u)), None
                )
                setups[stream] = Terms(config, layout, unit, extras)
                setup = setups[stream].digest_for
                slices += slices_of(stream, catalogue.parts[stream], slice_events, setup)
            names = [job.name for job in slices]
            stored = {shown(part.file) for parts in catalogue.parts.values() for part in parts}
            folder.keep_orphans(
                names, lambda file: file not in stored and not is_forgotten(file), self._note
            )
            if not (names or folder.kept or folder.damage):
                raise InputError(f"no event was found in {listed(inputs)}")
            folder.begin(names, config, layout, self._note)
            results, slices_tagged = self._tag(slices, setups)
            folder.finish(results, len(catalogue.damage), self._note)

        counts, failed, first, remarks = Counter[str](), Counter[str](), Counter[str](), Remarks()
        marked, passing = Counter[str](), Counter[str]()
        for found in (results | folder.kept).values():
            marked.update(found.get("marked", {}))
            passing.update(found.get("passing", {}))
            for total, key in ((counts, "counts"), (failed, "failed"), (first, "first")):
                total.update(found[key])
            for sentence in found["notes"]:
                if sentence.startswith(WARNING):
                    remarks.add(sentence)
        remarks.tell(self._note, "slice")
        account = Account(watches=False)
        account.layout, account.clock = layout, config.site.clock
        for found in (results | folder.kept).values():
            account.tell(map(Spell.of, found.get("spells", ())))
        for sentence in warnings_of(account):
            self._note(WARNING + sentence)
        return Summary(
            folder.path,
            events=counts["events"],
            accepted=counts["accepted"],
            unreadable=counts["unreadable"],
            copies=counts["copies"],
            files=catalogue.files,
            files_read=files_read,
            slices=len(slices),
            slices_tagged=slices_tagged,
            damaged={name: causes[0] for name, causes in sorted(catalogue.damage.items())}
            | folder.damage,
            cut_flow=[
                (name, failed[name], first[name])
                for name in dict.fromkeys([*config.cuts.names, *failed])
            ],
            marks={name: (marked[name], passing[name]) for name in marked},
        )
