"""Boards that have changed places. Their hits are left out where the layout has them, and fit
where it has another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wavetag.analysis.calibration.pulses import Pulses
from wavetag.site.layout import EVER_NS, Layout
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Floats, Integers

_FITS_NS = 100.0  # wide enough for a clock that is not yet set. A random hit does so once in 200
_FEWEST_HITS, _LEAST_SHARE = 4, 0.3  # of those that were left out, which must fit the other place
_VARIED_NS = 200.0  # a slipped clock is always late by the same, and a moved board is not
_MOST_SUSPECTS, _MOST_HITS, _MOST_PLACES = 40, 24, 80


class Move(NamedTuple):
    row: int
    to: int  # the row whose place it has
    start_ns: int
    stop_ns: int


def _misses_ns(pulses: Pulses, kept: Floats, hits: Integers, places_m: Floats) -> Floats:
    """For each place and each of these hits: how far it would be from its event's front."""
    events = np.tile(pulses.owners[hits], len(places_m))
    sizes = np.diff(pulses.offsets)[events]
    offsets = np.r_[0, sizes.cumsum()]
    rows = np.repeat(pulses.offsets[events] - offsets[:-1], sizes) + np.arange(offsets[-1])
    own = offsets[:-1] + np.tile(hits, len(places_m)) - pulses.offsets[events]
    position_m, weight = pulses.position_m[rows], kept[rows]
    position_m[own], weight[own] = places_m.repeat(len(hits), axis=0), 0.0
    copies = replace(pulses, position_m=position_m, time_ns=pulses.time_ns[rows], offsets=offsets)
    copies = replace(
        copies, event=events, source_m=pulses.source_m[events], ns_per_m=pulses.ns_per_m[events]
    )
    miss_ns = copies.project(np.zeros(len(rows)), weight + 1e-14)[0]
    return np.reshape(miss_ns[own], (len(places_m), -1))


def _period(clock_ns: Integers, own_ns: Integers, gain: Floats) -> tuple[int, int]:
    """The stretch of an antenna's hits that gains most. It ends in the longest pause around."""
    sums = np.r_[0, gain.cumsum()]
    last = int(np.argmax(sums - np.minimum.accumulate(sums)))
    first = last - int(np.argmin(sums[last::-1]))
    before, after = np.flatnonzero(gain[:first] < 0), last + np.flatnonzero(gain[last:] < 0)
    if abs(own_ns[0]) <= NO_CLOCK_NS:
        return EVER_NS

    def within(low_ns: int, high_ns: int) -> int:
        between_ns = clock_ns[(clock_ns >= low_ns) & (clock_ns <= high_ns)]
        longest = int(np.diff(between_ns, append=high_ns).argmax())
        middle_ns = int(between_ns[longest : longest + 2].mean())
        return middle_ns // 10**9 * 10**9 if middle_ns - between_ns[longest] > 10**9 else middle_ns

    start_ns = within(own_ns[before[-1]], own_ns[first]) if len(before) > 1 else EVER_NS[0]
    return start_ns, within(own_ns[last - 1], own_ns[after[0]]) if len(after) > 1 else EVER_NS[1]


def find_moves(pulses: Pulses, is_used: Floats, places_m: Floats) -> list[Move]:
    """`pulses` are in order of time. `is_used` says which hits the trigger kept in a good fit."""
    count, has_front = pulses.antennas, (pulses.sums(is_used) >= pulses.unknowns + 1)[pulses.owners]
    is_out = has_front & (is_used == 0)
    left_out, hits = (np.bincount(pulses.row, which, count) for which in (is_out, has_front))
    excess = left_out - np.maximum(
        np.median(left_out), hits * np.median(left_out / np.maximum(hits, 1))
    )
    moves = {}

    def follow(row: int, to: int) -> tuple[float, Move]:
        own = np.flatnonzero(has_front & (pulses.row == row))
        fits = np.abs(_misses_ns(pulses, is_used, own, places_m[[to]])[0]) < _FITS_NS
        gain = (fits & is_out[own]) - 1.0 * (~fits & ~is_out[own])
        own_ns = pulses.clock_ns[pulses.owners[own]]
        return np.sum(gain > 0), Move(row, to, *_period(pulses.clock_ns, own_ns, gain))

    suspects = min(_MOST_SUSPECTS, np.sum(excess >= _FEWEST_HITS - 1))
    for row in np.argsort(-excess)[:suspects].tolist():
        own = np.flatnonzero(is_out & (pulses.row == row))
        own = own[:: 1 + len(own) // _MOST_HITS]
        around_m = np.median(pulses.position_m[np.isin(pulses.owners, pulses.owners[own])], axis=0)
        near = np.argsort(np.linalg.norm(places_m - around_m, axis=1))[:_MOST_PLACES]
        here_ns, *there_ns = _misses_ns(pulses, is_used, own, places_m[np.r_[row, near]])
        fits = (np.abs(there_ns) < _FITS_NS) & (near != row)[:, None]
        best = fits[fits.sum(axis=1).argmax()]
        enough = max(_FEWEST_HITS, _LEAST_SHARE * len(own))
        if best.sum() >= enough and np.ptp(here_ns[best]) > _VARIED_NS:
            moves[row] = follow(row, int(near[fits.sum(axis=1).argmax()]))[1]
    for move in list(moves.values()):
        if move.to not in moves and is_out[pulses.row == move.to].any():
            fitting, back = follow(move.to, move.row)  # its partner may have few hits
            moves |= {move.to: back} if fitting else {}
    for move in list(moves.values()):  # two that changed places did so at one time
        if (other := moves.get(move.to)) and other.to == move.row:
            surer = max(move, other, key=lambda each: left_out[each.row])
            moves[move.row] = move._replace(start_ns=surer.start_ns, stop_ns=surer.stop_ns)
    return sorted(moves.values())


def moved(layout: Layout, moves: list[Move], places_m: Floats) -> Layout:
    """A board takes its clock with it."""
    rows = layout.rows()
    for move in moves:
        rows = cut_at(rows, layout.ids[move.row], layout.in_utc(np.array(move[2:])))
        start_ns, stop_ns = layout.in_utc(np.array(move[2:]))
        within = (rows["valid_ns"][:, 0] >= start_ns) & (rows["valid_ns"][:, 1] <= stop_ns)
        rows["position_m"][within & (rows["id"] == layout.ids[move.row])] = places_m[move.to]
    return layout.with_rows(rows)


def cut_at(rows: np.ndarray, antenna: int, times_ns: Integers) -> np.ndarray:
    """With this antenna's rows split at these times."""
    parts = [rows[rows["id"] != antenna]]
    for row in rows[rows["id"] == antenna]:
        start_ns, stop_ns = row["valid_ns"]
        bounds_ns = np.unique(np.r_[start_ns, np.clip(times_ns, start_ns, stop_ns), stop_ns])
        parts.append(np.repeat(row, len(bounds_ns) - 1))
        parts[-1]["valid_ns"] = np.column_stack([bounds_ns[:-1], bounds_ns[1:]])
    return np.concatenate(parts)
