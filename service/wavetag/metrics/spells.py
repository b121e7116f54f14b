"""A spell is a stretch of time in which one thing was wrong with the detector."""

import math
from typing import NamedTuple

from wavetag.wire.format import Message
from wavetag_kernels.health.tally import Fault

DOWN, NOISY, SUSPECT, BLIND, OUTAGE = "down", "noisy", "suspect", "blind", "outage"
ANTENNA_STATES = DOWN, NOISY, SUSPECT
NO_FRONTS = "most events fit no front; check the clocks and the layout"
_MEANINGS = {
    Fault.down: (DOWN, "it is missing from the events around it"),
    Fault.noisy: (NOISY, "it has far more random hits than the others"),
    Fault.left_out: (SUSPECT, "its hits keep being left out"),
    Fault.offset: (SUSPECT, "its hits keep a residual"),
    Fault.no_fronts: (BLIND, NO_FRONTS),
}
STATE_OF = {int(fault): state for fault, (state, _) in _MEANINGS.items()}


def lateness(ns: float) -> str:
    """Such as "1 s late"."""
    units = ((1e9, "s"), (1e6, "ms"), (1e3, "µs"), (1.0, "ns"))
    size, unit = next((pair for pair in units if abs(ns) >= 0.9995 * pair[0]), units[-1])
    return f"{float(f'{abs(ns) / size:.3g}'):,.12g} {unit} {'early' if ns < 0 else 'late'}"


class Spell(NamedTuple):
    """Its times are on the events' clock. One that `lasts` had not ended when last seen."""

    state: str
    antenna: int | None
    start_ns: int
    stop_ns: int
    lasts: bool = False
    cause: str = ""
    run: int | None = None  # in which it began

    @property
    def key(self) -> tuple[int | None, int, bool]:
        """What stays the same while it lasts. An antenna may turn out noisy and not suspect."""
        return self.antenna, self.start_ns, self.state in (DOWN, OUTAGE)

    @property
    def costs_hits(self) -> bool:
        """Whether its antenna gave no hit that a fit could use."""
        return self.state == DOWN or self.cause.startswith(_MEANINGS[Fault.left_out][1])

    @property
    def is_withdrawn(self) -> bool:
        return self.state == DOWN and self.start_ns == self.stop_ns != 0 and not self.lasts

    @classmethod
    def of(cls, message: Message) -> "Spell":
        """From a heartbeat or a season. Raises ValueError for what is none."""
        try:
            antenna, run = (
                None if message[k] is None else int(message[k]) for k in ("antenna", "run")
            )
            times_ns = int(message["start_ns"]), int(message["stop_ns"])
            spell = cls(str(message["state"]), antenna, *times_ns)
            return spell._replace(
                lasts=bool(message["lasts"]), cause=str(message["cause"]), run=run
            )
        except (KeyError, TypeError, OverflowError) as error:
            raise ValueError(repr(error)) from None


def meaning_of(fault: int, late_ns: float) -> tuple[str, str]:
    """The state, and its cause."""
    state, cause = _MEANINGS[Fault(fault)]
    if state == SUSPECT and math.isfinite(late_ns) and late_ns:
        cause += f", and are {lateness(late_ns)}"
    return state, cause
