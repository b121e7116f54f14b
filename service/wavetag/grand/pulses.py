"""From antennas' traces to hits: each envelope's peak, where a pulse is visible."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import WARNING, InputError, Notes
from wavetag.files.blocks import Block, HitRows
from wavetag.files.positions import tangent_positions
from wavetag.files.times import Times
from wavetag.site.layout import Origin
from wavetag.wire.format import MAX_HITS
from wavetag_kernels.aliases import Floats

_BLOCK_EVENTS = 64


@dataclass(frozen=True)
class Picking:
    """`threshold` is an amplitude, or a multiple of the trace's median envelope such as "5x".
    `channels` are by default the last three."""

    times: Literal["peaks", "trigger"] = "peaks"
    recipe: Literal["vector", "grand"] = "vector"
    threshold: str | float = "5x"
    channels: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.times not in ("peaks", "trigger") or self.recipe not in ("vector", "grand"):
            raise InputError("times must be peaks or trigger, and recipe vector or grand")
        if not re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?x?", str(self.threshold)):
            raise InputError(
                f"the threshold {self.threshold!r} must be an amplitude, or a multiple such as 5x"
            )

    def describe(self) -> str:
        if self.times == "trigger":
            return "trigger times"
        cut = str(self.threshold).replace("x", " times the median")
        return f"times of the {self.recipe} envelope's peaks, where those reach {cut}"


class Record(NamedTuple):
    """What one antenna recorded."""

    antenna: int
    trigger_ns: int
    period_ns: float
    traces: Callable[[], Sequence[NDArray[Any]]]
    trigger_sample: int = 0
    periodic: bool = False
    position_m: Sequence[float] | None = None
    gps: tuple[float, float, float] | None = None  # latitude and longitude in degrees, and height


def _analytic_modulus(samples: Floats) -> Floats:
    count = samples.shape[-1]
    spectrum = np.fft.rfft(samples)
    spectrum[..., 1 : (count + 1) // 2] *= 2.0
    return np.abs(np.fft.ifft(spectrum, count))


def envelope(traces: Floats, recipe: str) -> Floats:
    """GRAND's analysis takes the envelope of the field's length; its library, the length of the
    arms' envelopes."""
    if recipe == "grand":
        return _analytic_modulus(np.linalg.norm(traces, axis=0))
    length: Floats = np.linalg.norm(_analytic_modulus(traces), axis=0)
    return length


class Event(NamedTuple):
    number: int
    records: Sequence[Record]
    run: int | None = None


class Picker:
    """Turns events of records into blocks, and keeps count of what it leaves out."""

    def __init__(self, source: str, picking: Picking, note: Notes, uses_gps: bool) -> None:
        self._source, self._picking, self._note, self._uses_gps = source, picking, note, uses_gps
        self._counts, self._places = Counter[str](), dict[int, Floats]()
        self.origin: Origin | None = None
        self.fix: Origin | None = None  # the first receiver's place, even if a layout is used

    def _peak(self, record: Record) -> tuple[float, float] | None:
        """The time after the trigger, and the amplitude."""
        picking, traces = self._picking, record.traces()
        if picking.channels and not 0 <= min(picking.channels) <= max(picking.channels) < len(
            traces
        ):
            raise InputError(
                f"{self._source}: its traces have the channels 0 to {len(traces) - 1} only"
            )
        chosen = [traces[c] for c in picking.channels] if picking.channels else traces[-3:]
        if not (chosen := [trace for trace in chosen if len(trace)]):
            return None
        if not record.period_ns > 0:
            raise InputError(
                f"{self._source}: no sampling period is known for antenna {record.antenna}"
            )
        count = min(map(len, chosen))
        heights = envelope(np.array([trace[:count] for trace in chosen], float), picking.recipe)
        sample, threshold = int(heights.argmax()), str(picking.threshold)
        least = float(threshold.rstrip("x")) * (
            float(np.median(heights)) if "x" in threshold else 1.0
        )
        if not heights[sample] >= least or (heights[sample] == 0 and "x" in threshold):
            return None
        return (sample - record.trigger_sample) * record.period_ns, float(heights[sample])

    def _position_m(self, record: Record) -> Any:
        """A receiver's fix wanders by metres, so each antenna keeps its first."""
        if not self.fix and record.gps and 0 < abs(record.gps[0]) <= 90:
            self.fix = Origin(*record.gps)
        if not self._uses_gps:
            return record.position_m
        if record.antenna not in self._places and record.gps and any(record.gps):
            (self._places[record.antenna],), self.origin = tangent_positions(
                np.array([record.gps]), self.origin
            )
        return self._places.get(record.antenna, np.full(3, math.nan))

    def _hits(self, records: Sequence[Record]) -> list[tuple[Any, ...]]:
        peaks = [
            (r, (0.0, math.nan) if self._picking.times == "trigger" else self._peak(r))
            for r in records
        ]
        visible = [(record, peak) for record, peak in peaks if peak]
        self._counts["invisible"] += len(peaks) - len(visible)
        self._counts["visible"] += len(visible)
        # Of an antenna that came twice, GRAND keeps the hit nearest to the others.
        middle_ns = (
            sorted(record.trigger_ns for record, _ in visible)[len(visible) // 2] if visible else 0
        )
        nearest = {
            r.antenna: r
            for r, _ in sorted(visible, key=lambda p: -abs(p[0].trigger_ns - middle_ns))
        }
        self._counts["twice"] += len(visible) - len(nearest)
        return [
            (r.antenna, r.trigger_ns, *peak, self._position_m(r))
            for r, peak in visible
            if nearest[r.antenna] is r
        ]

    def _block(
        self, numbers: list[tuple[int, int | None]], events: list[list[tuple[Any, ...]]]
    ) -> Block:
        sizes, rows = [len(hits) for hits in events], [hit for hits in events for hit in hits]
        antenna, trigger_ns, after_ns, amplitude, places = (
            zip(*rows, strict=True) if rows else [()] * 5
        )
        first, ids = (
            self._counts["visible"] - len(rows),
            np.array([n for n, _ in numbers], np.int64),
        )
        runs = [run for _, run in numbers if run is not None]
        run = np.array(runs, np.int64) if runs else None
        hits = HitRows(
            np.arange(first, first + len(rows)),
            np.repeat(ids, sizes),
            *Times.of(np.array(trigger_ns, np.int64), np.array(after_ns, float)),
            antenna=np.array(antenna, np.int64),
            position_m=None
            if any(p is None for p in places)
            else np.array(places, float).reshape(-1, 3),
            amplitude=np.array(amplitude, float) if self._picking.times == "peaks" else None,
            run=None if run is None else np.repeat(run, sizes),
        )
        return Block(ids, np.cumsum([0, *sizes]), hits, run)

    def blocks(self, events: Iterable[Event]) -> Iterator[Block]:
        numbers, hits = list[tuple[int, int | None]](), list[list[tuple[Any, ...]]]()
        for number, records, run in events:
            if len(records) > MAX_HITS:
                raise InputError(
                    f"{self._source}: event {number} has over {MAX_HITS:,} antennas, the limit"
                )
            pulses = [record for record in records if not record.periodic]
            self._counts["periodic"] += len(records) - len(pulses)
            if pulses or not records:
                numbers.append((number, run))
                hits.append(self._hits(pulses))
            if len(numbers) == _BLOCK_EVENTS:
                yield self._block(numbers, hits)
                numbers, hits = [], []
        yield self._block(numbers, hits)
        self._report()

    def _report(self) -> None:
        counts, source = self._counts, self._source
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
