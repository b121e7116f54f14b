"""Events as columns: what every reader makes, and what the selection and the senders take."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from wavetag.site.layout import AXES, Layout
from wavetag.wire.faults import Key
from wavetag.wire.format import Message
from wavetag_kernels.aliases import Floats, Integers

ARM_COLUMNS = ("amplitude_north", "amplitude_west", "amplitude_up")
LIMIT_COLUMNS = ("clipped", "missing_arms")  # a hit's own, which say that its amplitude is too low
PULSE_COLUMNS = ("snr", "pulse_width_ns")  # likewise, from its trace
NO_ID = -(2**63)  # of an empty cell
_NEAR_NS = 10**9
_RUN_STEP = 2**36 + 31  # beyond any counter of events, and odd, so that no run wraps onto another


class Times(NamedTuple):
    """Each is `whole_ns + rest_ns`, so that an epoch loses nothing. A bad one's rest is NaN."""

    whole_ns: Integers
    rest_ns: Floats

    @classmethod
    def of(cls, whole_ns: Integers, rest_ns: Floats) -> "Times":
        """With the rest brought to lie from 0 to 1."""
        good = np.abs(rest_ns) < 2.0**63
        step_ns = np.floor(np.where(good, rest_ns, 0.0))
        return cls(whole_ns + step_ns.astype(np.int64), np.where(good, rest_ns - step_ns, np.nan))

    def plus(self, other: "Times") -> "Times":
        beyond = np.abs(self.whole_ns.astype(float) + other.whole_ns) >= 2.0**63
        rest_ns = np.where(beyond, np.nan, self.rest_ns + other.rest_ns)
        return Times.of(self.whole_ns + other.whole_ns, rest_ns)


def _blank(count: int, model: NDArray[Any]) -> NDArray[Any]:
    if model.dtype.kind == "f":
        return np.full((count, *model.shape[1:]), math.nan)
    return -1 - np.arange(count)


def named_rows(columns: Mapping[str, Floats]) -> NDArray[np.void] | None:
    if not columns:
        return None
    table = np.ascontiguousarray(np.column_stack(list(columns.values())), float)
    return table.view([(name, float) for name in columns])[:, 0]


def _identity(event: Integers, run: Integers | None) -> Integers:
    """One number for both, in the order of the runs."""
    return event if run is None else event + run * _RUN_STEP


@dataclass(frozen=True)
class HitRows:
    """A row for each hit. A time is `whole_ns + rest_ns`, and the rest of a bad one is NaN."""

    row: Integers  # its place in the source: a line, or a row of a data frame
    event: Integers
    whole_ns: Integers
    rest_ns: Floats
    antenna: Integers | None = None
    position_m: Floats | None = None
    sigma_ns: Floats | None = None
    amplitude: Floats | None = None
    run: Integers | None = None  # the run of data-taking, within which event ids count
    arm_amplitudes: Floats | None = None  # three for each hit: north, west and up
    own: NDArray[np.void] | None = None  # a field for each further column, which [extra] can use

    @property
    def identity(self) -> Integers:
        return _identity(self.event, self.run)

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """A column that only some parts have is NaN in the others, or distinct and negative."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        owns = [part.own_columns() for part in parts]
        own = {
            name: np.concatenate(
                [o.get(name, np.full(len(p), math.nan)) for o, p in zip(owns, parts, strict=True)]
            )
            for name in {name: None for each in owns for name in each}
        }
        joined: dict[str, Any] = {"own": named_rows(own)}
        for name in (field.name for field in fields(cls) if field.name != "own"):
            columns = [getattr(part, name) for part in parts]
            if (model := next((c for c in columns if c is not None), None)) is not None:
                joined[name] = np.concatenate(
                    [
                        _blank(len(part), model) if column is None else column
                        for part, column in zip(parts, columns, strict=True)
                    ]
                )
        return cls(**joined)

    def own_columns(self) -> dict[str, Floats]:
        return {} if self.own is None else {n: self.own[n] for n in self.own.dtype.names or ()}

    def extra(self, name: str) -> Floats | None:
        """The column that this key of [extra] stands for."""
        columns = {"amplitude": self.amplitude, "sigma_ns": self.sigma_ns, **self.own_columns()}
        return {key.lower(): column for key, column in columns.items()}.get(name.lower())

    def rows_in(self, layout: Layout) -> Integers:
        """Which of its `rows` holds for each, at its event's time; or -1."""
        times_ns = self.whole_ns
        if layout.periods is not None and len(self):
            events = Block.of_runs(self)
            times_ns = events.middle_ns()[events.owners]
        return layout.rows_at(np.asarray(self.antenna), times_ns)

    def positions(self, layout: Layout | None) -> Floats | None:
        if self.position_m is not None or self.antenna is None or layout is None:
            return self.position_m
        rows = self.rows_in(layout)
        return np.where(rows[:, None] >= 0, layout.rows()["position_m"][rows], math.nan)


@dataclass(frozen=True)
class Block:
    """Event i has the id `event[i]`, and is `hits[offsets[i]:offsets[i + 1]]`."""

    event: Integers
    offsets: Integers
    hits: HitRows
    run: Integers | None = None
    trigger_ns: Integers | None = None  # from traces, where an event may have no hit to tell it
    is_forced: NDArray[np.bool_] | None = None  # its packet had `keep`

    @property
    def identity(self) -> Integers:
        return _identity(self.event, self.run)

    @classmethod
    def of_runs(cls, hits: HitRows) -> Self:
        """Each run of rows with one id is an event."""
        identity = hits.identity
        starts = np.flatnonzero(np.r_[True, identity[1:] != identity[:-1]][: len(hits)])
        run = None if hits.run is None else hits.run[starts]
        return cls(hits.event[starts], np.r_[starts, len(hits)], hits, run)

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        none = np.zeros(0, np.int64)
        blocks = blocks or [cls.of_runs(HitRows(none, none, none, np.zeros(0), none))]
        sizes = np.concatenate([block.sizes for block in blocks])
        events = np.concatenate([block.event for block in blocks])
        runs = [block.run for block in blocks if block.run is not None]
        run = np.concatenate(runs) if sum(map(len, runs)) == len(events) and runs else None
        return cls(events, np.r_[0, sizes.cumsum()], HitRows.join([b.hits for b in blocks]), run)

    def __len__(self) -> int:
        return len(self.event)

    @property
    def sizes(self) -> Integers:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Integers:
        """Each hit's event, as an index."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def rows_of(self, events: Any) -> Integers:
        starts, sizes = self.offsets[:-1][events], self.sizes[events]
        rows: Integers = np.repeat(starts - (sizes.cumsum() - sizes), sizes) + np.arange(
            sizes.sum()
        )
        return rows

    def __getitem__(self, events: slice | NDArray[Any]) -> Self:
        offsets = np.r_[0, self.sizes[events].cumsum()]
        if isinstance(events, slice) and events.step is None:  # no copy
            first = self.offsets[events.indices(len(self))[0]]
            hits = self.hits[first : first + offsets[-1]]
        else:
            hits = self.hits[self.rows_of(events)]
        run = None if self.run is None else self.run[events]
        return type(self)(self.event[events], offsets, hits, run)

    def keeping(self, keep: NDArray[np.bool_]) -> Self:
        """The same events, with only these hits."""
        return replace(self, offsets=np.r_[0, keep.cumsum()][self.offsets], hits=self.hits[keep])

    def middle_ns(self) -> Integers:
        """Each event's median time, which one absurd hit does not move; 0 without a good one."""
        good = self.keeping(np.isfinite(self.hits.rest_ns))
        ordered = np.r_[good.hits.whole_ns[np.lexsort((good.hits.whole_ns, good.owners))], 0]
        return np.where(good.sizes > 0, ordered[good.offsets[:-1] + good.sizes // 2], 0)

    def relative_ns(self) -> Floats:
        """Each hit's time from its event's median."""
        middle_ns, whole_ns = self.middle_ns()[self.owners], self.hits.whole_ns
        rough_ns = whole_ns.astype(float) - middle_ns
        time_ns: Floats = np.where(np.abs(rough_ns) < 1e18, whole_ns - middle_ns, rough_ns)
        return time_ns + self.hits.rest_ns

    def placed(self, layout: Layout | None) -> Self:
        """With the layout's positions, offsets, errors and mask applied, to need no layout."""
        hits = self.hits
        if hits.position_m is not None or hits.antenna is None or layout is None:
            return self
        rows, table = hits.rows_in(layout), layout.rows()
        known, own_ns = rows >= 0, table["sigma_ns"][rows]
        sigma_ns = (
            own_ns if hits.sigma_ns is None else np.where(hits.sigma_ns > 0, hits.sigma_ns, own_ns)
        )
        hits = replace(
            hits,
            position_m=hits.positions(layout),
            rest_ns=hits.rest_ns - known * table["offset_ns"][rows],
            sigma_ns=None if np.isnan(sigma_ns).all() else sigma_ns,
        )
        return replace(self, hits=hits).keeping(~(known & table["masked"][rows]))

    def columns(self) -> dict[str, NDArray[Any]]:
        """As a table of hits names them."""
        hits, middle_ns = self.hits, self.middle_ns()
        on_clock = np.abs(middle_ns).max(initial=0) > _NEAR_NS
        found: dict[str, Any] = {"run": hits.run, "event": hits.event, "antenna": hits.antenna}
        found["t0_ns"] = middle_ns[self.owners] if on_clock else None
        found["time_ns"] = self.relative_ns() if on_clock else hits.whole_ns + hits.rest_ns
        if hits.position_m is not None:
            found |= dict(zip(AXES, hits.position_m.T, strict=True))
        found |= {"sigma_ns": hits.sigma_ns, "amplitude": hits.amplitude}
        if hits.arm_amplitudes is not None:
            found |= dict(zip(ARM_COLUMNS, hits.arm_amplitudes.T, strict=True))
        found = {name: column for name, column in found.items() if column is not None}
        return found | {name: own for name, own in hits.own_columns().items() if name not in found}

    def packets(self) -> Iterator[Message]:
        """Packets that the service reads as exactly these numbers."""
        optional = ("antenna", "position_m", "sigma_ns", "amplitude", "arm_amplitudes")
        lists = {
            k: getattr(self.hits, k).tolist() for k in optional if getattr(self.hits, k) is not None
        }
        own = self.hits.own_columns()
        for name in own.keys() & {*LIMIT_COLUMNS} if "amplitude" in lists else ():
            # A packet cannot say that an amplitude is too low, so it does without.
            lists["amplitude"] = np.where(own[name] > 0, np.nan, lists["amplitude"]).tolist()
        lists |= {name: own[name].tolist() for name in own if name not in Key.__members__}
        if "sigma_ns" in lists:
            lists["sigma_ns"] = [
                None if math.isnan(sigma) else sigma for sigma in lists["sigma_ns"]
            ]
        times = list(zip(self.hits.whole_ns.tolist(), self.hits.rest_ns.tolist(), strict=True))
        bounds, middles = self.offsets.tolist(), self.middle_ns().tolist()
        for index, (event, middle_ns) in enumerate(zip(self.event.tolist(), middles, strict=True)):
            rows = slice(bounds[index], bounds[index + 1])
            near = (whole for whole, _ in times[rows] if abs(whole - middle_ns) < _NEAR_NS)
            t0_ns = min(near) if abs(middle_ns) > _NEAR_NS else 0
            time_ns = [
                whole - t0_ns + rest if rest or abs(whole - t0_ns) >= 2**63 else whole - t0_ns
                for whole, rest in times[rows]
            ]
            hits = {key: values[rows] for key, values in lists.items()}
            if self.run is not None and self.run[index] != NO_ID:
                hits["run"] = int(self.run[index])
            yield {"event": event, "t0_ns": t0_ns, "time_ns": time_ns, **hits}
