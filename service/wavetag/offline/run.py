"""A table or a recording, run through the service's own stages."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import WARNING, InputError, Notes, listed, singular
from wavetag.events.blocks import LIMIT_COLUMNS, NO_ID, Block, HitRows
from wavetag.frames.tabular import name_lists, objects
from wavetag.readers.source import Source, no_positions
from wavetag.site.changes import changed_settings
from wavetag.site.description import DECIDING, describe
from wavetag.site.energy import Energy
from wavetag.site.geography import check_site
from wavetag.site.settings import Config
from wavetag.tables.times import is_in_the_future
from wavetag.tags.archive import Archive
from wavetag.tags.container import (
    Context,
    Tagged,
    fill_record,
    long_lists,
    with_columns,
    with_long_lists,
    with_nil,
)
from wavetag.tags.from_parquet import Season
from wavetag.trigger.column_pipeline import ColumnPipeline, latest_hits
from wavetag.trigger.column_stages import Columns, HitResult
from wavetag.trigger.feasibility import layout_warning, settings_notes
from wavetag.trigger.pipeline import Frames, Trigger
from wavetag.trigger.watching import Watcher
from wavetag.wire.decoded import CLIPPED, LACKS_ARM
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import ERROR, TOPICS, unpack
from wavetag_kernels.plane.fit import Flag, Status

_BATCH = 2048
_OPTIONAL_KEYS = ("antenna", "time_ns", "wait_ns", "run", "marks")


def _columns(block: Block, extras: Sequence[str]) -> Columns:
    """The compiled stages check no types, so each column is given exactly theirs."""

    def typed(column: Any, kind: type, *shape: int) -> Any:
        return (
            np.zeros((0, *shape), kind) if column is None else np.require(column, kind, ["C", "A"])
        )

    hits = block.hits
    found = [hits.extra(name) for name in extras]
    own = [np.full(len(hits), np.nan) if column is None else column for column in found]
    limits, faults = None, hits.own_columns()
    if faults.keys() & {*LIMIT_COLUMNS}:
        clipped, lacking = (faults.get(name, np.zeros(len(hits))) > 0 for name in LIMIT_COLUMNS)
        limits = np.select([clipped, lacking], [CLIPPED, LACKS_ARM])
    return Columns(
        typed(block.event, np.int64),
        typed(block.offsets, np.int64),
        typed(hits.whole_ns, np.int64),
        typed(hits.rest_ns, float),
        typed(hits.antenna, np.int64),
        typed(hits.position_m, float, 3),
        typed(hits.sigma_ns, float),
        typed(hits.amplitude, float),
        typed(hits.arm_amplitudes, float, 3),
        typed(limits, np.int64),
        typed(np.column_stack(own) if own else None, float, 1),
        typed(block.run, np.int64),
        typed(block.is_forced, np.int64),
    )


def _optional(records: NDArray[Any], block: Block, config: Config) -> NDArray[Any] | None:
    """Each tag's keys beyond those that all tags have."""
    columns = {name: with_nil(records["extras"][:, i]) for i, name in enumerate(config.extras)}
    if config.cuts.shadow:
        columns["marks"] = name_lists(records["marks"], config.cuts.names).tolist()
    shared = None
    if block.run is not None:
        runs, which = np.unique(block.run, return_inverse=True)
        shared = objects([{"run": None if run == NO_ID else run} for run in runs.tolist()])[which]
    return with_columns(shared, columns)


class OfflineRun:
    """Iterate over it once. With `hits`, the tags come with their hits and residuals."""

    def __init__(self, source: Source, config: Config, note: Notes, hits: bool = False) -> None:
        self._source, self._note, self._with_hits = source, note, hits
        builds = source.messages is not None and (source.holds_hits or config.hits.enabled)
        config = config.model_copy(
            update={"hits": config.hits.model_copy(update={"enabled": builds})}
        )
        for sentence in settings_notes(config):
            note(sentence)
        if source.is_simulated:  # its showers all share one made-up second
            veto = config.veto.model_copy(update={"enabled": False})
            score = config.score.model_copy(update={"uses_history": False})
            config = config.model_copy(update={"veto": veto, "score": score})
        if source.clock and source.clock != (site := config.site).clock:
            if "clock" in site.model_fields_set:
                note(
                    f'{WARNING}site.clock is "{site.clock}", but {source.name} says that its times '
                    f'are "{source.clock}". The file is believed'
                )
            config = config.model_copy(
                update={"site": site.model_copy(update={"clock": source.clock})}
            )
        if cause := config.energy.mismatch(source.amplitude_unit):
            note(f"{WARNING}{source.name}: {cause}")
            config = config.model_copy(update={"energy": Energy()})
        self._unseen = set(config.extra)
        self.trigger: Trigger
        if source.messages is None:
            self.trigger = ColumnPipeline(config, source.layout, origin=source.origin)
        else:
            where = (
                "the layout" if source.layout else "the built-in array (give --layout for another)"
            )
            note(f"a recording of {'hit' if builds else 'event'} packets, with the ids of {where}")
            from wavetag.offline.replaying import replay  # a table needs none of its kernels

            self.trigger, self._frames = replay(config, source.layout, source.messages)
        place = (source.layout and source.layout.origin) or config.site.origin
        if place and (fix := next(iter(source.fixes.values()), None)):
            try:
                check_site(place, fix, f"by the GPS receivers in {source.name}")
            except InputError as error:  # a receiver without a lock can be anywhere
                note(f"{WARNING}{error}")
        if source.layout and (cause := layout_warning(config, source.layout)):
            note(WARNING + cause)
        layout = self.trigger.layout if source.layout or source.messages is not None else None
        self.context = Context(
            self.trigger.constants,
            layout,
            event_names=source.event_names,
            cut_names=config.cuts.names,
            cuts={self.trigger.digest: config.cuts},
            descriptions={self.trigger.digest: describe(config, self.trigger.layout)},
            source_names={i: listed.name for i, listed in enumerate(config.veto.sources, 1)},
        )

    def __iter__(self) -> Iterator[Tagged]:
        trigger = self.trigger
        if isinstance(trigger, ColumnPipeline):
            for block in self._source.blocks:
                if (
                    len(block.hits)
                    and block.hits.position_m is None
                    and self._source.layout is None
                ):
                    raise no_positions(self._source.name)
                columns = _columns(block, trigger.config.extras)
                records, results, dropped = trigger.process(columns, self._with_hits)
                self._note_extras(records)
                lists = dropped["antenna"], dropped["residual_ns"]
                extras = with_long_lists(
                    records, _optional(records, block, trigger.config), block.offsets, lists
                )
                yield Tagged(records, extras, *((block, results) if self._with_hits else ()))
        else:
            frames = self._frames
            while (tagged := self._gather(itertools.islice(frames, _BATCH))).records.size == _BATCH:
                yield tagged
            yield tagged
        for warning in self._warnings():
            self._note(WARNING + warning)

    @property
    def watcher(self) -> Watcher | None:
        """That of a recording, which sees single hits too. A table's tags must be watched."""
        return None if isinstance(self.trigger, ColumnPipeline) else self.trigger.watcher

    def _gather(self, frames: Iterable[Frames]) -> Tagged:
        records, state = np.zeros(_BATCH, TagRecord.DTYPE), self.trigger.state
        extras: list[dict[str, Any] | None] = []
        optional = *_OPTIONAL_KEYS, *self.trigger.config.extras
        hits, results = [np.asarray(state.hits[:0])], [np.zeros(0, HitResult.DTYPE)]
        for row, (topic, payload) in enumerate(frames):
            tag = unpack(payload) or {}
            if topic == TOPICS[ERROR]:
                fill_record(records[row], tag, [])
                extras.append({key: tag[key] for key in ("event", "error", "run") if key in tag})
            else:
                records[row] = state.tag[0]
                built = {key: tag[key] for key in optional if key in tag}
                extras.append(built | long_lists(tag) or None)
            if self._with_hits:
                used, left = latest_hits(state, tag["n_antennas"] + len(tag["dropped"]))
                hits.append(used)
                results.append(left)
        records = records[: len(extras)]
        self._note_extras(records)
        if not self._with_hits:
            return Tagged(records, objects(extras))
        return Tagged(records, objects(extras), _block(records, hits), np.concatenate(results))

    def _note_extras(self, records: NDArray[Any]) -> None:
        for i, name in enumerate(self.trigger.config.extras):
            if np.isfinite(records["extras"][:, i][records["status"] != Status.bad_packet]).any():
                self._unseen.discard(name)

    def _warnings(self) -> Iterator[str]:
        """What the cut flow does not show."""
        if self._unseen:
            yield f"no hit has a number for {listed(sorted(self._unseen))}, which [extra] asks for"
        yield from self.trigger.remarks().values()
        record = self.trigger.counters.record
        latest_s = 1e-9 * self.trigger.state.tag[0].first_hit_ns
        if self.trigger.config.site.clock == "gps" and is_in_the_future("gps", latest_s):
            yield 'as GPS time these events would be in the future; should site.clock be "unix"?'
        flags = dict(zip(Flag, record["flags"], strict=False))
        rounded = f"rounded to {record['rounding_ns']:.0f} ns, which their errors now include"
        strangers = self.trigger.strangers()
        events, impossible = record["tags"].sum(), record["impossible"]
        for count, what in (
            (record["tags"][ERROR], "packets could not be read"),
            (record["lost"] * (not self._source.is_reordered), "packets are missing, by their seq"),
            (
                flags[Flag.unknown_antenna],
                "events have a hit without a position, or not in the layout"
                + f", such as the ids {listed(strangers)}" * bool(strangers),
            ),
            (flags[Flag.bad_time], "events have a time that is missing or not a number"),
            (flags[Flag.bad_sigma], "events have a timing error that cannot be one"),
            (flags[Flag.odd_date], "events have a date far from that of the events before them"),
            (flags[Flag.duplicate_antenna], "events name an antenna twice"),
            (
                flags[Flag.coarse_times],
                f"events have times {rounded}. Keep epoch times as integers",
            ),
            (
                impossible * (2 * impossible > events),
                "events have times or positions that no wave makes",
            ),
            (record["unusable_hits"], "hits are of unknown or masked antennas, or have bad times"),
            (record["late_hits"], "hits came after their window had closed"),
            (record["shed_hits"], "hits were shed, since their antennas fired too fast"),
            (record["crowded_hits"], "hits were left out of crowded windows, as echoes"),
            (record["overflow_hits"], "hits found the buffer full"),
        ):
            if count:
                yield f"{count} {what}" if count > 1 else f"1 {singular(what)}"


def _block(records: NDArray[Any], each: list[NDArray[Any]]) -> Block:
    """From an empty array of HIT records, and then one for each event."""
    offsets, hits = np.cumsum([len(part) for part in each]), np.concatenate(each)
    position_m = np.column_stack([hits[axis] for axis in ("x_m", "y_m", "z_m")])
    event = np.repeat(records["event"], np.diff(offsets))
    index = hits["index"].astype(np.int64)
    times = (hits[name] for name in ("whole_ns", "rest_ns", "id"))
    rows = HitRows(index, event, *times, position_m, hits["sigma_ns"], hits["amplitude"])  # type: ignore[call-arg]
    return Block(records["event"], offsets, rows)


def tags_of(
    source: Source, config: Config, note: Notes, hits: bool = False, event: str | None = None
) -> OfflineRun | Archive | Season:
    """The tags of events, or those that an archive or a season holds already. `event` is a hint
    that no other is wanted."""
    if source.season:
        return Season(source.season, note, hits, event)
    if source.holds_tags:
        return Archive(source.name, source.messages or (), note)
    return OfflineRun(source, config, note, hits)


def settings_of(run: OfflineRun | Archive | Season, given: Config, note: Notes) -> Config:
    """A season keeps the settings that made its tags."""
    if not isinstance(run, Season):
        return given
    stated = {f"{name}.{key}" for name in DECIDING for key in getattr(given, name).model_fields_set}
    stated |= {f"extra.{name}" for name in given.extra}
    if changes := [c for c in changed_settings(run.config, given) if c.split()[0] in stated]:
        note(
            f"{WARNING}a season keeps its own settings, so these changes are not applied: "
            f"{listed(changes)}. Run wavetag process with them first"
        )
    return run.config
