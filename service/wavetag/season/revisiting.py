"""A finished season's events, from its store of hits. No raw file is needed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from wavetag.errors import InputError
from wavetag.events.blocks import Block
from wavetag.files.recording import Received
from wavetag.files.season_index import read_index
from wavetag.readers.source import Source
from wavetag.season import store
from wavetag.season.slicing import Part, Slice, slices_of
from wavetag.season.store import Stream
from wavetag.season.stretch import Stretch
from wavetag.season.tagging import windows_of
from wavetag.site.description import restore
from wavetag.site.layout import Layout, Origin
from wavetag.site.settings import Config
from wavetag.tables.layouts import read_layout
from wavetag.tags.from_parquet import descriptions_in


def setup_of(folder: Path) -> tuple[Config, Layout | None]:
    """The settings and the layout of its last processing."""
    index, path = read_index(folder), folder / "_layout.parquet"
    config = Config.model_validate(index["config"])
    if not path.exists():
        return config, None
    layout = read_layout(path, None, lambda _: None)
    origins = (restore(each).layout.origin for each in descriptions_in(folder, index).values())
    return config, replace(layout, origin=next(origins, None), clock=config.site.clock)


def stored_slices(folder: Path, clock: str, slice_events: int | None = None) -> list[Slice]:
    """Of its largest stream on a clock, or else of its largest."""
    parts = defaultdict[Stream, list[Part]](list)
    for path in sorted((folder / "_store").glob(f"*{store.SUFFIX}")):
        if found := store.read_contents(path):
            for piece in found.pieces:
                stream = piece.stream._replace(clock=piece.stream.clock or clock)
                parts[stream].append(Part(piece, str(path), found.name, False))
    if not parts:
        raise InputError(f"{folder} has lost its _store, which holds the events' hits")
    stream = max(parts, key=lambda s: (s.on_clock, sum(p.piece.unpacked_size for p in parts[s])))
    slices = slices_of(stream, parts[stream], slice_events, lambda _: "")
    return [each._replace(is_whole_season=len(parts) == 1) for each in slices]


def source_of(jobs: list[Slice], layout: Layout | None, name: str) -> Source:
    """Each job's events from its `warm` to its `stop`."""
    kind, clock, origin = jobs[0].stream
    source = Source(name, layout=layout, origin=origin and Origin(*origin), clock=clock)
    first_ns, last_ns = jobs[0].times_ns[0], jobs[-1].times_ns[1]
    reached_ns = first_ns

    def stretches() -> Iterator[Stretch]:
        nonlocal reached_ns
        for job in jobs:
            for window in windows_of(job, sorted({part.file for part in job.parts})):
                if len((own := window.between(job.warm, job.stop)).labels):
                    reached_ns = int(own.labels["order"][-1])
                    yield own

    def blocks() -> Iterator[Block]:
        for stretch in stretches():
            yield from (
                replace(s.block, is_forced=s.labels["is_forced"]) for s in stretch.by_form()
            )

    def messages() -> Iterator[Received]:
        for labels, _, remarks in stretches():
            yield from map(Received, labels["order"].tolist(), (r["packet"] for r in remarks))

    source.progress = lambda: min((reached_ns - first_ns) / max(last_ns - first_ns, 1), 1.0)
    if kind == "hits":
        return replace(source, messages=messages(), holds_hits=True, is_reordered=True)
    return replace(source, blocks=blocks())


def whole_source(folder: Path, layout: Layout | None, clock: str) -> Source:
    jobs = [job._replace(warm=job.start) for job in stored_slices(folder, clock)]
    return source_of(jobs, layout, str(folder))
