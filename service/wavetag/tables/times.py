"""Columns of times, read exactly, and a check that their unit is believable."""

import math
import re
import statistics
import time
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation

import numpy as np

from wavetag.errors import InputError
from wavetag.events.blocks import Times
from wavetag.tables.cells import CellError, Cells, is_empty
from wavetag.tables.names import TIME_UNITS_NS, Column
from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import C_M_PER_NS
from wavetag_kernels.pointing.sky import EPOCHS_S

_FLOAT_SAFE_NS = 1e9  # below this, a float64 keeps a millionth of a nanosecond
_MOST_PAIRED, _CAUSAL_SHARE = 100, 0.6
_STRAY = 100.0  # times the others' spread
_USUAL_UNITS = ("s", "ms", "us", "ns", "ps", "5ns", "2ns")
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d):([0-5]\d|60)(?:[.,](\d+))?"
    r" ?(?:[Zz]|UTC|([-+])(\d\d):?(\d\d)?)?"
)


class TimeUnit:
    """A unit such as "s", or a sample period such as "5ns"."""

    def __init__(self, text: str) -> None:
        self.text = text.strip().lower().replace("µ", "u").replace("μ", "u")
        match = re.fullmatch(r"([0-9.]+(?:e[-+]?\d{1,2})?)?\s*([munp]?s)", self.text)
        try:
            self.ns = (
                Decimal(match[1] or 1) * Decimal(TIME_UNITS_NS[match[2]]) if match else Decimal(0)
            )
        except InvalidOperation:
            self.ns = Decimal(0)
        if not self.ns:
            raise InputError(
                f"--time-unit {text!r}: give one of {', '.join(TIME_UNITS_NS)}, or a period such "
                "as 5ns"
            )

    def parse(self, text: str) -> tuple[int, float]:
        if is_empty(text):
            return 0, math.nan
        time_ns = float(text) * float(self.ns)
        if abs(time_ns) < _FLOAT_SAFE_NS or not math.isfinite(time_ns):
            return 0, time_ns
        exact = Decimal(text) * self.ns
        if abs(exact) >= 2**63:
            raise CellError(f"is beyond any clock in units of {self.text}; set --time-unit")
        return int(exact), float(exact - int(exact))


def iso_time(text: str) -> tuple[int, float]:
    """ISO 8601, in UTC unless it says otherwise."""
    if is_empty(text):
        return 0, math.nan
    if not (match := _ISO.fullmatch(text)) or not "1678" <= text < "2262":
        raise CellError("is not a date and time such as 2026-09-21T14:13:40.400005523")
    day, clock, second, digits, sign, hours, minutes = match.groups("0")
    ahead_s = (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)
    seconds = int(np.datetime64(f"{day}T{clock}", "s").astype(np.int64)) - ahead_s
    seconds += int(second)  # as in Unix time, a leap second shares its number with the next
    return seconds * 10**9 + int(digits[:9].ljust(9, "0")), float(f"0.{digits[9:]}")


def holds_dates(cells: Cells, column: Column) -> bool:
    texts = () if cells.numbers(column) else cells.head(20).texts(column)
    return any(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts)


def has_zone(cells: Cells, column: Column) -> bool:
    """Of dates as text. A zone makes them civil time, whatever the header says."""
    return any(
        re.search(r":.*(z|utc|[-+][\d:]+)$", t.lower()) for t in cells.head(20).texts(column)
    )


def is_in_the_future(clock: str, reading_s: float) -> bool:
    """By over a year. GPS time that is really Unix time is ten years ahead."""
    return reading_s + EPOCHS_S[clock] > time.time() + 365 * 86_400


def read_times(cells: Cells, column: Column, unit: TimeUnit | None) -> Times:
    """Without a unit, the column holds dates as text."""
    values, zeros = cells.numbers(column), np.zeros(len(cells), np.int64)
    numbers = values.array if values else None
    if unit and numbers is None:
        numbers = cells.integers(column)
        if (
            numbers is None
            and np.abs(reals := cells.reals(column, "time")).max(
                initial=0, where=np.isfinite(reals)
            )
            * float(unit.ns)
            < _FLOAT_SAFE_NS
        ):
            numbers = reals
    if unit is None or numbers is None:
        pairs = list(cells.each(column, "time", unit.parse if unit else iso_time))
        return Times.of(np.array([p[0] for p in pairs], np.int64), np.array([p[1] for p in pairs]))
    factor, (above, below) = float(unit.ns), unit.ns.as_integer_ratio()
    rough_ns = numbers.astype(float) * factor
    if values and values.missing is not None:
        rough_ns[values.missing] = np.nan
    size_ns = np.where(np.isfinite(rough_ns), np.abs(rough_ns), 0.0)
    if numbers.dtype.kind == "f" and size_ns.max(initial=0) < _FLOAT_SAFE_NS:
        return Times.of(zeros, rough_ns)
    cause = f"is beyond any clock in units of {unit.text}; set --time-unit"
    usable = np.isfinite(rough_ns) & (size_ns < 2.0**63)
    if 2 * usable.sum() < np.isfinite(rough_ns).sum():  # a few such times are only bad hits
        cells.require(size_ns < 2.0**63, column, "time", cause)
    if numbers.dtype.kind != "f" and above == below == 1:
        return Times(numbers.astype(np.int64, copy=False), np.where(usable, 0.0, np.nan))
    groups, left = np.divmod(np.where(usable, numbers, 0), below)
    return Times.of(
        groups.astype(np.int64) * above, np.where(usable, left.astype(float) * factor, np.nan)
    )


def _quantile(values: Floats, share: float) -> float:
    """As NumPy's, which takes ten times as long on a few values."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _most_are_causal(position_m: Floats, time_ns: Floats) -> bool:
    """Light could connect most hits to their nearest neighbours. Random hits make an event last
    long, but unlike a wrong unit they leave the other hits as they were."""
    position_m, time_ns = position_m[:_MOST_PAIRED], time_ns[:_MOST_PAIRED]
    apart_m = np.linalg.norm(position_m - position_m[:, None], axis=2)
    apart_m[apart_m == 0] = np.inf
    lag_m = C_M_PER_NS * np.abs(time_ns - time_ns[apart_m.argmin(axis=1)])
    return bool(np.mean(lag_m <= apart_m.min(axis=1)) > _CAUSAL_SHARE)


def doubt_about(
    unit: TimeUnit, is_stated: bool, events: Iterable[tuple[Floats, Floats]]
) -> str | None:
    """A warning, if the events' (positions, times) do not look like light crossing them.

    No wave takes longer than light. One from near the zenith is far quicker, but not all are,
    unless the array sees only those. So a unit that the header states is doubted less.
    """
    ratios, causal = [], []
    for position_m, time_ns in events:
        usable = np.isfinite(time_ns) & np.isfinite(position_m).all(axis=1)
        if usable.sum() >= 5:  # one wrong clock says nothing of the unit
            apart_ns = np.abs(time_ns - _quantile(time_ns[usable], 0.5))
            usable &= apart_ns <= _STRAY * (_quantile(apart_ns[usable], 0.6) or np.inf)
        if usable.sum() >= 3:
            position_m, time_ns = position_m[usable], time_ns[usable]
            far_end = position_m[np.linalg.norm(position_m - position_m[0], axis=1).argmax()]
            if across_m := np.linalg.norm(position_m - far_end, axis=1).max():
                ratios.append(float(np.ptp(time_ns) * C_M_PER_NS / across_m))
                causal.append(_most_are_causal(position_m, time_ns))
    if not ratios:
        return None
    typical, high = statistics.median(ratios), float(np.quantile(ratios, 0.9))
    is_quick_enough = typical <= 1.3 or np.mean(causal) > _CAUSAL_SHARE
    if is_quick_enough and high >= (0.3 if len(ratios) >= 30 and not is_stated else 0.01):
        return None
    if not typical:
        return "all the hits of an event have one time: were digits lost in saving the table?"
    doubt = (
        f"in units of {unit.text}, events last {typical:.3g} times what light needs to cross them"
    )
    implied = {u: typical * float(TimeUnit(u).ns / unit.ns) for u in _USUAL_UNITS if u != unit.text}
    fitting = [u for u in implied if 0.05 < implied[u] <= 1.2]
    if not fitting:
        return f"{doubt}, which is implausible; check the unit (--time-unit) and the layout"
    best = min(fitting, key=lambda u: abs(math.log(implied[u] / 0.85)))
    advice = (
        f"is the header wrong, and the unit {best}?" if is_stated else f"try --time-unit {best}"
    )
    return f"{doubt}, which is implausible; {advice}"
