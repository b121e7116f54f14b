"""Time units, exact times, and a check that a table's unit is believable."""

import math
import re
import statistics
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation

import numpy as np

from wavetag.errors import InputError
from wavetag.files.rows import CellError
from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import C_M_PER_NS

UNITS_NS = {"s": Decimal(10**9), "ms": Decimal(10**6), "us": Decimal(1000), "ns": Decimal(1)}
UNITS_NS["ps"] = Decimal("0.001")
_FLOAT_SAFE_NS = 1e9  # below this, a float64 keeps a millionth of a nanosecond
_USUAL_UNITS = ("s", "ms", "us", "ns", "ps", "5ns", "2ns")


class TimeUnit:
    """A unit such as "s", or a sample period such as "5ns"."""

    def __init__(self, text: str) -> None:
        self.text = text.strip().lower().replace("µ", "u").replace("μ", "u")
        match = re.fullmatch(r"([0-9.]+(?:e[-+]?\d{1,2})?)?\s*([munp]?s)", self.text)
        try:
            self.ns = Decimal(match[1] or 1) * UNITS_NS[match[2]] if match else Decimal(0)
        except InvalidOperation:
            self.ns = Decimal(0)
        if not self.ns:
            raise InputError(
                f"--time-unit {text!r}: give one of {', '.join(UNITS_NS)}, or a period such as 5ns"
            )
        self._factor = float(self.ns)

    def parse(self, text: str) -> tuple[int, float]:
        """Nanoseconds as a whole part and a rest, so that an epoch time loses none."""
        time_ns = float(text) * self._factor
        if abs(time_ns) < _FLOAT_SAFE_NS or not math.isfinite(time_ns):
            return 0, time_ns
        exact = Decimal(text) * self.ns
        if abs(exact) >= 2**63:
            raise CellError(f"is beyond any clock in units of {self.text}; set --time-unit")
        return int(exact), float(exact - int(exact))


def doubt_about(unit: TimeUnit, events: Iterable[tuple[Floats, Floats]]) -> str | None:
    """A warning, if the events' (positions, times) do not look like light crossing them.

    No wave takes longer than light. One from near the zenith is far quicker, but not all are.
    """
    ratios = []
    for position_m, time_ns in events:
        usable = np.isfinite(time_ns) & np.isfinite(position_m).all(axis=1)
        if usable.sum() >= 3:
            position_m, time_ns = position_m[usable], time_ns[usable]
            far_end = position_m[np.linalg.norm(position_m - position_m[0], axis=1).argmax()]
            if across_m := np.linalg.norm(position_m - far_end, axis=1).max():
                ratios.append(float(np.ptp(time_ns) * C_M_PER_NS / across_m))
    if not ratios:
        return None
    typical, high = statistics.median(ratios), float(np.quantile(ratios, 0.9))
    if typical <= 1.3 and high >= (0.3 if len(ratios) >= 30 else 0.01):
        return None
    if not typical:
        return "all the hits of an event have one time: were digits lost in saving the table?"
    doubt = (
        f"in units of {unit.text}, events last {typical:.3g} times what light needs to cross them"
    )
    implied = {u: typical * float(TimeUnit(u).ns / unit.ns) for u in _USUAL_UNITS if u != unit.text}
    fitting = [u for u in implied if 0.05 < implied[u] <= 1.2]
    if not fitting:
        return f"{doubt}, which is implausible; check --time-unit and the layout"
    best = min(fitting, key=lambda u: abs(math.log(implied[u] / 0.85)))
    return f"{doubt}, which is implausible; try --time-unit {best}"
