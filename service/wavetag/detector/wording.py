"""The account in words."""

from collections.abc import Iterator
from typing import NamedTuple

from wavetag.detector.account import RESTARTED, Account
from wavetag.errors import listed
from wavetag.metrics.spells import BLIND, DOWN, NOISY, SUSPECT, Spell
from wavetag.tags.cells import printable
from wavetag.tags.wording import shown_time

_ADVICE = {
    DOWN: "missing from the events around them",
    NOISY: "with far more random hits than the others",
    SUSPECT: "whose hits keep disagreeing with their events. Check their places and their clocks",
}
_MOST_SENTENCES, _MOST_NAMED = 5, 30  # of one state
_LEAST_OVERLAP_S = 1.0
RESTART = "restart"


def shown_span(seconds: float) -> str:
    if seconds > 7200:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 60:.1f} min" if seconds > 120 else f"{seconds:.{int(seconds < 9.5)}f} s"


class Entry(NamedTuple):
    """A line of the detector's log."""

    time: str
    length: str
    state: str
    what: str
    cause: str


def log_of(account: Account) -> list[Entry]:
    """Every spell, outage and restart, in order."""
    spells = [*account.spells(), *account.live_time.outages()]
    for time_ns in account.restarts_ns:  # one that cost no live time still renumbers the sources
        if not any(s.cause == RESTARTED and abs(s.start_ns - time_ns) < 60e9 for s in spells):
            spells.append(Spell(RESTART, None, time_ns, time_ns, cause=RESTARTED))
    return [
        Entry(
            shown_time(spell.start_ns or None, account.clock),
            "over " * spell.lasts + shown_span(1e-9 * (spell.stop_ns - spell.start_ns)),
            spell.state,
            spell.state
            if spell.antenna is None
            else f"antenna {account.name_of(spell.antenna)} {spell.state}",
            spell.cause,
        )
        for spell in sorted(spells, key=lambda spell: spell.start_ns)
    ]


def _when(spells: list[Spell], clock: str) -> str:
    run = "" if spells[0].run is None else f" in run {spells[0].run}"
    start_ns = min(spell.start_ns for spell in spells)
    return run + f" from {shown_time(start_ns, clock)}" * bool(start_ns)


def warnings_of(account: Account) -> Iterator[str]:
    spells = account.spells()
    for state in (SUSPECT, DOWN, NOISY):
        by_run = dict[int | None, list[Spell]]()
        for spell in spells:
            if spell.state == state:
                by_run.setdefault(spell.run, []).append(spell)
        groups = list(by_run.values())
        if len(groups) > _MOST_SENTENCES:
            groups = [[s._replace(run=None) for group in groups for s in group]]
        for group in groups:
            names = map(account.name_of, sorted({spell.antenna or 0 for spell in group}))
            when = _when(group, account.clock)
            yield f"{state} antennas{when}: {listed(names, _MOST_NAMED)}, {_ADVICE[state]}"
    for cause in dict.fromkeys(spell.cause for spell in spells if spell.state == BLIND):
        own = [spell for spell in spells if spell.cause == cause]
        span = shown_span(1e-9 * sum(spell.stop_ns - spell.start_ns for spell in own))
        yield f"the trigger was blind for {span}{_when(own, account.clock)}: {printable(cause)}"
    if (overlap_s := account.live_time.overlap_s()) > _LEAST_OVERLAP_S:
        yield (
            f"the runs overlap by {shown_span(overlap_s)}, as if a clock was set back. The live "
            "time counts both"
        )
