"""`wavetag align`: from a table or a recording to a layout whose clocks are set."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wavetag.analysis import clocks
from wavetag.analysis.clocks import Clocks, Pulses
from wavetag.errors import InputError, Notes
from wavetag.files.blocks import Block
from wavetag.offline.run import OfflineRun
from wavetag.offline.sources import Source
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.trigger.column_stages import UNUSABLE
from wavetag_kernels.aliases import Floats
from wavetag_kernels.plane.fit import new_options

MAX_EVENTS, MAX_ANTENNAS = 20_000, 5000
_MOVED_M = 20.0
_SAME_EVENT_NS = 1e6


class Alignment(NamedTuple):
    layout: Layout
    clocks: Clocks  # its offsets are the changes
    events: int
    before_ns: float
    after_ns: float


def _usable_hits(
    source: Source, config: Config, fewest: int, note: Notes
) -> tuple[Block, Layout | None]:
    """Of whole events, as the service would build them. Its decisions do not matter here."""
    run, blocks = OfflineRun(source, config, note, hits=True), list[Block]()
    for _, _, block, results in run:
        if block is not None and results is not None:
            block = block.keeping(results["fate"] != UNUSABLE)
            blocks.append(block[block.sizes >= fewest])
        if sum(map(len, blocks)) >= MAX_EVENTS:
            note(f"using the first {MAX_EVENTS:,} events, which are plenty")
            break
    return Block.join(blocks)[:MAX_EVENTS], run.context.layout


def _own_layout(block: Block, source: Source, note: Notes) -> tuple[Block, Layout]:
    """For a table that has its positions in its rows."""
    position_m, ids = np.asarray(block.hits.position_m), block.hits.antenna
    if ids is None:
        ids = np.unique(position_m.round(), axis=0, return_inverse=True)[1].ravel()
        note("the hits name no antennas, so those are told by their places, and numbered from 0")
    known, rows = np.unique(ids, return_inverse=True)
    places_m = np.array([np.median(position_m[rows == row], axis=0) for row in range(len(known))])
    moved = np.linalg.norm(position_m - places_m[rows], axis=1) > _MOVED_M
    if moved.any():
        note(f"leaving out {moved.sum()} hits whose antenna stood elsewhere in most of its others")
    layout = replace(Layout.of(known, places_m), names=source.antenna_names, origin=source.origin)
    return replace(block, hits=replace(block.hits, antenna=ids)).keeping(~moved), layout


def align(
    source: Source, config: Config, beacon_m: Floats | None, seed: int, note: Notes
) -> Alignment:
    block, layout = _usable_hits(source, config, 5 if beacon_m is None else 2, note)
    if not len(block):
        raise InputError(f"{source.name} has no event with enough hits to set clocks by")
    if layout is None or block.hits.antenna is None or (source.messages and not source.layout):
        block, layout = _own_layout(block, source, note)
    block = block.keeping(layout.rows_of(np.asarray(block.hits.antenna)) >= 0)
    seen, row = np.unique(layout.rows_of(np.asarray(block.hits.antenna)), return_inverse=True)
    if len(seen) > MAX_ANTENNAS:
        raise InputError(
            f"{len(seen):,} antennas are over the limit of {MAX_ANTENNAS:,}; align them in parts"
        )
    block = replace(
        block, hits=replace(block.hits, rest_ns=block.hits.rest_ns - layout.offset_ns[seen][row])
    )
    time_ns, fit = block.relative_ns(), config.fit
    options = new_options("mle", fit.refractive_index, fit.allow_upgoing)
    position_m = np.asarray(block.hits.positions(layout))
    pulses = Pulses(position_m, time_ns, row, block.offsets, len(seen), options, beacon_m)
    pulses = pulses.take(np.abs(time_ns) < _SAME_EVENT_NS)
    sigma_ns = np.nan_to_num(layout.sigma_ns[seen], nan=fit.sigma_ns)
    before_ns, after_ns = clocks.held_out_residuals_ns(pulses, sigma_ns, seed)
    found = clocks.solve(pulses, sigma_ns)

    whole = Clocks(*(np.zeros(len(layout), column.dtype) for column in found))  # type: ignore[arg-type]
    for column, values in zip(whole, found, strict=True):
        column[seen] = values
    whole.error_ns[~whole.measured] = np.nan
    layout = replace(
        layout,
        offset_ns=(layout.offset_ns + whole.offset_ns).round(2),
        sigma_ns=np.where(whole.measured, whole.sigma_ns.round(2), layout.sigma_ns),
    )
    return Alignment(layout, whole, len(pulses.offsets) - 1, before_ns, after_ns)
