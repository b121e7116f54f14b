"""Two archives or seasons of one stream: which events each cut gains or loses."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.events.blocks import NO_ID
from wavetag.tags.archive import Archive
from wavetag.tags.container import Tags
from wavetag.tags.from_parquet import Season
from wavetag.wire.format import NO_CLOCK_NS, Message
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.records import Int8, Record

# One id within this time is one event. Events built from hits have each service's own ids, so they
# are known by their time alone, and must be closer.
_SAME_ID_NS, _SAME_TIME_NS = 1_000_000, 30_000
_NOTICEABLE = {"direction_deg": 0.01, "score": 0.1}
COLUMNS = ("event", "run", "first_hit_ns", "change", "cut", "direction_deg", "score")


class _Summary(Record):
    event: int
    run: int
    time_ns: int  # 0 without a clock
    zenith_deg: float
    azimuth_deg: float
    score: float
    accept: bool
    is_built: bool
    cut: Int8  # the first that it failed, or −1 for a bad packet


def _summaries(stored: Archive | Season) -> NDArray[Any]:
    parts = []
    for tagged in stored:
        tags, records = Tags(tagged, stored.context), tagged.records
        own = np.asarray(_Summary.array(len(tags)))
        for name in ("event", "score", "accept"):
            own[name] = records[name]
        for name in ("zenith_deg", "azimuth_deg"):
            axis = records[f"axis_{name}"]
            own[name] = np.where(np.isnan(axis), records[name], axis)
        own["run"] = (
            [NO_ID if r is None else r for r in tags.run.tolist()] if "run" in tags else NO_ID
        )
        own["time_ns"] = records["first_hit_ns"] * (np.abs(records["first_hit_ns"]) > NO_CLOCK_NS)
        own["is_built"] = np.isfinite(records["chance_per_min"]) | ("wait_ns" in tags)
        own["cut"] = np.frexp(records["reasons"] & -records["reasons"])[1] - 1
        parts.append(own)
    return np.concatenate(parts)


def _pairs(a: NDArray[Any], b: NDArray[Any], keys: list[str], within_ns: int) -> Integers:
    """Rows of indices into `a` and `b`. Of equal events, the nth goes with the nth."""

    def occurrence(own: NDArray[Any]) -> Integers:
        order = np.lexsort([own[key] for key in ("time_ns", *keys)])
        same = np.r_[
            False, own[["time_ns", *keys]][order][1:] == own[["time_ns", *keys]][order][:-1]
        ]
        count = np.zeros(len(own), int)
        count[order] = np.arange(len(own)) - np.maximum.accumulate(
            ~same[: len(own)] * np.arange(len(own))
        )
        return count

    both = np.concatenate([a, b])
    nth = np.r_[occurrence(a), occurrence(b)]
    order = np.lexsort([nth, *(both[key] for key in ("time_ns", *keys))])
    first, second = order[:-1], order[1:]
    apart_ns = both["time_ns"][second].astype(float) - both["time_ns"][first]
    fits = (
        ((first < len(a)) != (second < len(a)))
        & (apart_ns <= within_ns)
        & (nth[first] == nth[second])
    )
    for key in keys:
        fits &= both[key][first] == both[key][second]
    # An event that fits both its neighbours goes with the nearer one.
    gaps = np.r_[np.inf, np.where(fits, apart_ns, np.inf), np.inf]
    fits &= (gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:])
    return np.asarray(np.sort(np.column_stack([first[fits], second[fits]]), axis=1) - [0, len(a)])


def _angles_deg(a: NDArray[Any], b: NDArray[Any]) -> Floats:
    """By the haversine:  hav ψ = hav Δθ + sin θ₁ sin θ₂ hav Δφ."""
    zenith_a, zenith_b = np.radians(a["zenith_deg"]), np.radians(b["zenith_deg"])
    turn = np.radians(a["azimuth_deg"] - b["azimuth_deg"])
    across = np.sin(zenith_a) * np.sin(zenith_b) * np.sin(turn / 2) ** 2
    haversine = np.sin((zenith_a - zenith_b) / 2) ** 2 + across
    return np.asarray(np.degrees(2 * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))))


class Differences:
    """From the first to the second. It holds about 60 bytes for each tag."""

    def __init__(self, first: Archive | Season, second: Archive | Season) -> None:
        a, b = _summaries(first), _summaries(second)
        self._names = [[*each.context.cut_names, "bad_packet"] for each in (first, second)]
        pairs = np.zeros((0, 2), int)
        if not (a["is_built"].any() or b["is_built"].any()):
            pairs = _pairs(a, b, ["event", "run"], _SAME_ID_NS)
        left_a = np.setdiff1d(np.flatnonzero(a["time_ns"]), pairs[:, 0])
        left_b = np.setdiff1d(np.flatnonzero(b["time_ns"]), pairs[:, 1])
        timed = _pairs(a[left_a], b[left_b], [], _SAME_TIME_NS)
        pairs = np.r_[pairs, np.column_stack([left_a[timed[:, 0]], left_b[timed[:, 1]]])]
        pairs = pairs[pairs[:, 0].argsort()]
        self._alone = np.delete(a, pairs[:, 0]), np.delete(b, pairs[:, 1])
        self._a, self._b = a[pairs[:, 0]], b[pairs[:, 1]]
        self._shifts = {
            "direction_deg": _angles_deg(self._a, self._b),
            "score": self._b["score"] - self._a["score"],
        }

    def rows(self) -> Iterator[tuple[object, ...]]:
        """Under COLUMNS, each event that at least one accepts."""
        for i in np.flatnonzero(self._a["accept"] | self._b["accept"]):
            a, b = self._a[i], self._b[i]
            change, cut = "kept", ""
            if not b["accept"]:
                change, cut = "lost", self._names[1][b["cut"]]
            elif not a["accept"]:
                change, cut = "gained", self._names[0][a["cut"]]
            shifts = (
                None if np.isnan(shift[i]) else float(shift[i]) for shift in self._shifts.values()
            )
            yield *_identity(a), change, cut, *shifts
        for alone, change in zip(self._alone, ("only first", "only second"), strict=True):
            yield from ((*_identity(one), change, "", None, None) for one in alone[alone["accept"]])

    def sums(self) -> Message:
        changes = Counter(row[3:5] for row in self.rows())
        found: Message = {"events": len(self._a), "kept": changes["kept", ""]}
        for way in ("lost", "gained"):
            found[way] = {cut: n for (change, cut), n in changes.most_common() if change == way}
        for name, alone in zip(("only_first", "only_second"), self._alone, strict=True):
            found[name] = {"events": len(alone), "accepted": int(alone["accept"].sum())}
        for name, shift in self._shifts.items():
            sizes = np.abs(shift[self._a["accept"] & self._b["accept"] & np.isfinite(shift)])
            median, largest = np.quantile(sizes, [0.5, 1.0]).tolist() if len(sizes) else (0.0, 0.0)
            changed = int(np.sum(sizes > _NOTICEABLE[name]))
            found[name] = {
                "median": median,
                "max": largest,
                "over": _NOTICEABLE[name],
                "changed": changed,
            }
        return found


def _identity(summary: Any) -> tuple[int, int | None, int | None]:
    event, run, time_ns = summary[["event", "run", "time_ns"]].tolist()
    return event, None if run == NO_ID else run, time_ns or None
