"""`wavetag align`: from a table or a recording to a layout whose clocks are set."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wavetag.analysis.calibration import clock_faults, clocks
from wavetag.analysis.calibration.clocks import Clocks, Pulses
from wavetag.errors import WARNING, InputError, Notes, listed
from wavetag.events.blocks import Block
from wavetag.metrics.spells import lateness
from wavetag.offline.run import OfflineRun
from wavetag.readers.source import Source
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.trigger.column_stages import UNUSABLE
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.plane.fit import new_options

MAX_EVENTS, MAX_ANTENNAS = 20_000, 5000
_MOVED_M = 20.0
_SAME_EVENT_NS = 1e6
_MOST_CHANGING = 20
_MOST_LEFT_OUT = 0.2  # of the hits, beyond which the fit is in doubt


class Alignment(NamedTuple):
    layout: Layout
    clocks: Clocks  # its offsets are the changes
    events: int
    before_ns: float
    after_ns: float
    hits: int  # in those events and in all that were left out
    faults: dict[int, str]  # by row of the layout: what is wrong with a clock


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


def _far_offsets_ns(time_ns: Floats, row: Integers, count: int) -> Floats:
    """Of the clocks whose hits mostly lie far outside their events, as when one is a second off."""
    typical_ns = clocks.medians(time_ns, row, count)
    steady = clocks.medians(np.abs(time_ns - typical_ns[row]), row, count) < _SAME_EVENT_NS
    return np.where(steady & (np.abs(typical_ns) > _SAME_EVENT_NS), typical_ns.round(-6), 0.0)


def _changing_clocks(
    pulses: Pulses, block: Block, time_ns: Floats, row: Integers, sigma_ns: Floats
) -> dict[int, str]:
    """By antenna. The worst is taken out first, since it pulls at the others' residuals."""
    faults, event_ns = dict[int, str](), block.middle_ns()[block.owners]
    order = np.lexsort((event_ns * (np.abs(event_ns) > NO_CLOCK_NS), row))
    hits_of = np.split(order, np.bincount(row, minlength=pulses.antennas).cumsum()[:-1])
    while len(pulses.row) and len(faults) < _MOST_CHANGING:
        found = clocks.solve(pulses, sigma_ns)
        miss_ns = np.where(np.abs(time_ns) < _SAME_EVENT_NS, np.nan, time_ns)
        miss_ns[pulses.origin] = clocks.robust_weights(pulses, found.offset_ns, found.sigma_ns)[1]
        changes, usual_ns = {}, float(np.median(found.sigma_ns))
        for antenna, own in enumerate(hits_of):
            own = own[np.isfinite(miss_ns[own]) & (antenna not in faults)]
            series = miss_ns[own], event_ns[own], block.hits.event[own]
            if change := clock_faults.change_of(*series, usual_ns):
                changes[antenna] = change
        if not changes:
            break
        worst = max(changes, key=lambda antenna: changes[antenna].sigmas)
        faults[worst], pulses = changes[worst].words, pulses.take(pulses.row != worst)
    return faults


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
    far_ns, fit = _far_offsets_ns(block.relative_ns(), row, len(seen)), config.fit
    block = replace(block, hits=replace(block.hits, rest_ns=block.hits.rest_ns - far_ns[row]))
    time_ns, position_m = block.relative_ns(), np.asarray(block.hits.positions(layout))
    options = new_options("mle", fit.refractive_index, fit.allow_upgoing)
    origin = np.arange(len(row))
    pulses = Pulses(position_m, time_ns, row, block.offsets, len(seen), options, origin, beacon_m)
    pulses = pulses.take(np.abs(time_ns) < _SAME_EVENT_NS)
    if beacon_m is not None:
        clock_faults.check_beacon(pulses)
    sigma_ns = np.nan_to_num(layout.sigma_ns[seen], nan=fit.sigma_ns)
    changing = _changing_clocks(pulses, block, time_ns, row, sigma_ns)
    pulses = pulses.take(~np.isin(pulses.row, list(changing)))
    before_ns, after_ns = clocks.held_out_residuals_ns(pulses, sigma_ns, seed)
    found = clocks.solve(pulses, sigma_ns)
    found = found._replace(offset_ns=found.offset_ns + far_ns * found.measured)

    faults = {a: f"is {lateness(far_ns[a])}" for a in np.flatnonzero(far_ns).tolist()}
    faults |= {a: f"{words}, so no one offset fits it" for a, words in changing.items()}
    faults = {int(seen[antenna]): words for antenna, words in faults.items()}
    if faults:
        names = listed(layout.columns()["id"][list(faults)])
        note(f"{WARNING}these antennas have a faulty clock: {names!r}")
    if found.hits.sum() < (1.0 - _MOST_LEFT_OUT) * np.sum(~np.isin(row, list(changing))):
        note(f"{WARNING}many hits fit no source, so the offsets are in doubt; check the layout")

    whole = Clocks(*(np.zeros(len(layout), column.dtype) for column in found))  # type: ignore[arg-type]
    for column, values in zip(whole, found, strict=True):
        column[seen] = values
    whole.error_ns[~whole.measured] = np.nan
    layout = replace(
        layout,
        offset_ns=(layout.offset_ns + whole.offset_ns).round(2),
        sigma_ns=np.where(whole.measured, whole.sigma_ns.round(2), layout.sigma_ns),
    )
    return Alignment(layout, whole, len(pulses.offsets) - 1, before_ns, after_ns, len(row), faults)
