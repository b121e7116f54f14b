"""From the pulses that antennas recorded to events of hits."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import WARNING, InputError, Notes
from wavetag.events.blocks import LIMIT_COLUMNS, PULSE_COLUMNS, Block, HitRows, Times, named_rows
from wavetag.events.findings import Findings, sentences_on
from wavetag.events.traces import Picking, new_pulses
from wavetag.site.geography import tangent_positions
from wavetag.site.layout import Origin
from wavetag.wire.format import MAX_HITS
from wavetag_kernels.aliases import Floats, Integers

# Of a pulse's fields, those that become a hit's own columns, which [extra] can use. So do the
# LIMIT_COLUMNS, if some hit has one.
_OWN = "template_correlation", *PULSE_COLUMNS


class Recorded(NamedTuple):
    """Some events. Each has the next `sizes[i]` of the `Pulse` records."""

    event: Integers
    sizes: Integers
    pulses: NDArray[Any]
    run: Integers | None = None


def _middles_ns(owners: Integers, times_ns: Integers, events: int) -> Integers:
    """Each event's median time, or 0."""
    sizes, ordered = np.bincount(owners, minlength=events), times_ns[np.lexsort((times_ns, owners))]
    return np.where(sizes > 0, np.r_[ordered, 0][sizes.cumsum() - sizes + sizes // 2], 0)


def _one_for_each_antenna(owners: Integers, pulses: NDArray[Any], events: int) -> Integers:
    """The rows to keep. Of an antenna that came twice, GRAND keeps the more central hit."""
    antenna, trigger_ns = pulses["antenna"], pulses["trigger_ns"]
    off_ns = np.abs(trigger_ns - _middles_ns(owners, trigger_ns, events)[owners])
    order = np.lexsort((off_ns, antenna, owners))
    is_first = np.r_[True, (np.diff(owners[order]) != 0) | (np.diff(antenna[order]) != 0)]
    return np.sort(order[is_first[: len(order)]])


class Picker:
    """Turns recorded events into blocks, and keeps count of what it leaves out.

    The positions are the pulses' "own", those of their "gps" fixes, or left to the "layout".
    """

    def __init__(self, source: str, picking: Picking, note: Notes, positions: str) -> None:
        self._source, self._picking, self._note, self._positions = source, picking, note, positions
        self._counts, self._places = Counter[str](), dict[int, Floats]()
        self.origin: Origin | None = None
        self.findings = Findings()
        # A receiver's fix wanders by metres, so each antenna keeps its first.
        self.fixes: dict[int, Origin] = {}

    def _note_fixes(self, pulses: NDArray[Any]) -> None:
        latitude_deg = np.abs(pulses["gps"][:, 0])
        locked = np.flatnonzero((latitude_deg > 0) & (latitude_deg <= 90))
        for row in np.sort(locked[np.unique(pulses["antenna"][locked], return_index=True)[1]]):
            self.fixes.setdefault(int(pulses["antenna"][row]), Origin(*pulses["gps"][row].tolist()))

    def _position_m(self, pulses: NDArray[Any]) -> Floats | None:
        if self._positions != "gps":
            return pulses["position_m"] if self._positions == "own" else None
        if new := [antenna for antenna in self.fixes if antenna not in self._places]:
            fixes = np.array([self.fixes[antenna] for antenna in new])
            position_m, self.origin = tangent_positions(fixes, self.origin)
            self._places.update(zip(new, position_m, strict=True))
        ids, which = np.unique(pulses["antenna"], return_inverse=True)
        places = [self._places.get(antenna, [math.nan] * 3) for antenna in ids.tolist()]
        return np.array(places, float).reshape(-1, 3)[which]

    def _block(self, recorded: Recorded) -> Block:
        event, sizes, pulses, run = recorded
        if sizes.max(initial=0) > MAX_HITS:
            raise InputError(
                f"{self._source}: event {event[sizes.argmax()]} has over {MAX_HITS:,} antennas, "
                "the limit"
            )
        owners, periodic = np.repeat(np.arange(len(event)), sizes), pulses["periodic"]
        trigger_ns = _middles_ns(owners, pulses["trigger_ns"], len(event))
        is_event = (sizes == 0) | (np.bincount(owners, ~periodic, len(event)) > 0)
        visible = np.flatnonzero(~periodic & np.isfinite(pulses["after_ns"]))
        kept = visible[_one_for_each_antenna(owners[visible], pulses[visible], len(event))]
        first_row = self._counts["visible"] - self._counts["twice"]
        self._counts.update(
            periodic=int(periodic.sum()),
            invisible=int(np.sum(~periodic)) - len(visible),
            visible=len(visible),
            twice=len(visible) - len(kept),
        )
        runs = np.full(len(owners), -1) if run is None else run[owners]
        self.findings.add(pulses[~periodic], runs[~periodic])
        owners, pulses = owners[kept], pulses[kept]
        own = {name: pulses[name] for name in _OWN if not np.isnan(pulses[name]).all()}
        own |= {name: pulses[name] for name in LIMIT_COLUMNS if pulses[name].any()}
        self._note_fixes(pulses)
        arms = pulses["arm_amplitudes"]
        hits = HitRows(
            first_row + np.arange(len(kept)),
            event[owners],
            *Times.of(pulses["trigger_ns"], pulses["after_ns"]),
            antenna=pulses["antenna"],
            position_m=self._position_m(pulses),
            amplitude=pulses["amplitude"] if self._picking.times == "peaks" else None,
            run=None if run is None else run[owners],
            arm_amplitudes=arms if np.isfinite(arms).any() else None,
            own=named_rows(own),
        )
        offsets = np.r_[0, np.bincount(owners, minlength=len(event)).cumsum()]
        block = Block(event, offsets, hits, run)
        return replace(
            block if is_event.all() else block[is_event], trigger_ns=trigger_ns[is_event]
        )

    def blocks(self, events: Iterable[Recorded]) -> Iterator[Block]:
        """At least one."""
        none, is_empty = np.zeros(0, np.int64), True
        for recorded in events:
            if len(block := self._block(recorded)):
                is_empty = False
                yield block
        if is_empty:
            yield self._block(Recorded(none, none, new_pulses(0, self._picking)))
        self._report()

    def _report(self) -> None:
        counts, source = self._counts, self._source
        for sentence in sentences_on(self.findings.all(), source):
            self._note(sentence)
        if counts["periodic"]:
            self._note(f"{source}: skipped {counts['periodic']} periodic triggers")
        if counts["twice"]:
            self._note(
                f"{source}: left out {counts['twice']} second hits of one antenna in an event"
            )
        if counts["invisible"] and counts["visible"]:
            total = counts["invisible"] + counts["visible"]
            self._note(
                f"{source}: {counts['invisible']} of {total} traces show no pulse, and are left out"
            )
        elif counts["invisible"]:
            self._note(
                f"{WARNING}{source}: none of its {counts['invisible']} traces shows a pulse. Check "
                "--channels and --threshold, or take --times trigger"
            )
