"""What the readers of traces share: from recorded pulses to events, and the hits' positions."""

import itertools
from collections.abc import Iterable

from wavetag.errors import WARNING, Notes
from wavetag.events.pulses import Picker, Recorded
from wavetag.readers.source import Reading, Source, no_positions

_POSITIONS = {"own": "the simulation's own", "layout": "the layout's", "gps": "the receivers'"}


def with_hits(
    source: Source, recorded: Iterable[Recorded], what: str, how: Reading, note: Notes
) -> Source:
    """Fills in the source's events. `what` begins the note on them."""
    name = source.name
    layout = how.read_layout(note)
    if source.is_simulated:
        positions = "own"
    else:
        source.layout = layout
        positions = "layout" if layout or how.is_part else "gps"
    placed = "" if how.is_part else f", with {_POSITIONS[positions]} positions"
    note(f"{what} events{placed}; {how.picking.describe()}")
    if source.is_simulated:
        note(f"{name}: simulated events have no true clock, so the veto on repeats is off")
    if positions == "gps":
        note(
            f"{WARNING}{name}: without --layout the positions are the units' GPS fixes, good to "
            "a few metres at best. A real run's own table of positions is stale, and is not used"
        )
    picker = Picker(name, how.picking, note, positions)
    blocks = picker.blocks(recorded)
    first = next(blocks)
    if positions == "gps" and len(first.hits) and picker.origin is None:
        raise no_positions(name)
    source.blocks = itertools.chain([first], blocks)
    source.origin, source.findings = picker.origin, picker.findings.all
    source.fixes = {} if source.is_simulated else picker.fixes
    return source
