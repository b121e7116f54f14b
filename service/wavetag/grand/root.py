"""GRAND's ROOT files and folders, recognised by the trees in them."""

import contextlib
import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wavetag.errors import WARNING, InputError, Notes, listed
from wavetag.extras import require_extra
from wavetag.grand.pulses import Event, Record
from wavetag_kernels.aliases import Floats

MAGIC = b"root\0"
_EVENT_TREES = ("tadc", "trawvoltage", "tvoltage", "tefield")  # the nearest to the detector first
_BRANCHES = (
    *("run_number", "event_number", "du_id", "du_seconds", "du_nanoseconds", "trigger_position"),
    *("trigger_pattern_10s", "adc_sampling_frequency", "gps_lat", "gps_long", "gps_alt"),
)
_REPEATED = "the other files have the same events, nearer to the detector or at a higher level"
_OTHER_KIND = (
    "they hold other events, in another kind of trace. Give them to a command of their own"
)
_STEP_EVENTS = 16
_HIGHEST_M = 2e4
_CHECKED_EVENTS = 20


class _Run(NamedTuple):
    rows: dict[int, int]  # by id; empty if the positions are in each event's own order
    position_m: Floats
    period_ns: Floats


@contextlib.contextmanager
def _open(path: Path) -> Iterator[Any]:
    import uproot

    try:
        with uproot.open(path, array_cache=None) as file:
            if (size := path.stat().st_size) < file.file.fEND:
                raise OSError(f"it has {size:,} of its {file.file.fEND:,} bytes")
            yield file
    except InputError:
        raise
    except Exception as error:  # uproot's faults have no common base
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: not a ROOT file that can be read; it may be damaged or cut short: {cause}"
        ) from None


def _level(path: Path) -> int:
    return int(match[1]) if (match := re.search(r"_L(\d+)_", path.name)) else 0


@functools.lru_cache(maxsize=4096)
def _trees(path: Path, _modified_ns: int) -> frozenset[str]:
    with _open(path) as file:
        return frozenset(file.keys(cycle=False))


def _having(tree: str, paths: Sequence[Path]) -> list[Path]:
    return [path for path in paths if tree in _trees(path, path.stat().st_mtime_ns)]


def _events_in(path: Path, tree: str) -> set[tuple[int, int]]:
    with _open(path) as file:
        entries = file[tree].arrays(["run_number", "event_number"]).tolist()
    return {(entry["run_number"], entry["event_number"]) for entry in entries}


def _degrees(bits: int) -> float:
    """`tadc` holds a float64's bits, and from some firmware with its halves swapped."""
    straight, swapped = (
        np.array([bits, (bits >> 32 | bits << 32) % 2**64], np.uint64).view(float).tolist()
    )
    return float(straight if 1e-6 < abs(straight) < 1e4 else swapped)


def _traces(channels: Any) -> list[Any]:
    return [np.asarray(channel) for channel in channels]


class RootFiles:
    """Where files hold one event twice, this takes the trace nearest to the detector, at the
    highest level."""

    def __init__(self, paths: Sequence[Path], with_traces: bool, note: Notes) -> None:
        require_extra("a ROOT file", "uproot")
        self._with_traces, self._note, self.progress = with_traces, note, 0.0
        self.tree = next((tree for tree in _EVENT_TREES if _having(tree, paths)), "")
        if not self.tree:
            raise InputError(f"{paths[0]}: no tree of events ({', '.join(_EVENT_TREES)}) is in it")
        self._repeats: dict[Path, set[tuple[int, int]]] = {}  # events that a better file has too
        self.paths = self._choose(paths)
        with _open(self.paths[0]) as file:
            tree = file[self.tree]
            marks = [name for name in ("gps_lat", "adc_sampling_frequency") if name in tree]
            first = tree.arrays(marks, entry_stop=1).tolist() if marks else []
            self.is_real = any(any(values) for entry in first for values in entry.values())
            self._is_resampled = self.tree != "tefield" and "trigger_position" not in tree
        self.truth_deg: list[tuple[float, float]] = []  # of each event so far; NaN where unknown
        self._has_warned = False

    def _choose(self, paths: Sequence[Path]) -> list[Path]:
        """Each other file is named, with the reason."""
        trees = {p: next((t for t in _EVENT_TREES if _having(t, [p])), None) for p in paths}
        ranks = {p: (_EVENT_TREES.index(tree), -_level(p)) for p, tree in trees.items() if tree}
        chosen, known = set(ranks), set[tuple[int, int]]()
        unread = defaultdict[str, list[Path]](list)
        unread["they hold no events"] = [p for p in paths if not trees[p]]
        for rank in sorted(set(ranks.values())) if len(set(ranks.values())) > 1 else ():
            events = {p: _events_in(p, str(trees[p])) for p in ranks if ranks[p] == rank}
            for path, own in events.items():
                self._repeats[path] = own & known
                if own <= known or trees[path] != self.tree:
                    chosen.remove(path)
                    unread[_REPEATED if own <= known else _OTHER_KIND].append(path)
            known.update(*(own for path, own in events.items() if path in chosen))
        for reason, files in unread.items():
            if files:
                said = f"reading no events from {listed(p.name for p in files)}: {reason}"
                self._note(WARNING * (reason == _OTHER_KIND) + said)
        return [path for path in paths if path in chosen]

    def _beside(self, tree: str, path: Path) -> list[Path]:
        """The file itself if it has this tree, or else its neighbours that may."""
        others = sorted(p for p in path.parent.glob("*.root") if tree[1:] in p.name.lower())
        return _having(tree, [path]) or _having(tree, others)

    def _runs(self, path: Path) -> dict[int, _Run]:
        """Early folders name their ADC files level 0, though those are sampled as level 1."""
        files = self._beside("trun", path)
        level = max(_level(path), self._is_resampled)
        runs = {}
        for chosen in [p for p in files if _level(p) == level] or files:
            with _open(chosen) as file:
                for entry in (
                    file["trun"].arrays(["run_number", "du_id", "du_xyz", "t_bin_size"]).tolist()
                ):
                    position_m = np.reshape(entry["du_xyz"], (-1, 3))
                    if (highest_m := np.abs(position_m[:, 2]).max(initial=0)) > _HIGHEST_M:
                        raise InputError(
                            f"{chosen}: its antennas stand at heights of {highest_m:.3g} m, so "
                            "the file is "
                            "malformed, or its positions are not in metres"
                        )
                    rows = {antenna: row for row, antenna in enumerate(entry["du_id"])}
                    runs[entry["run_number"]] = _Run(
                        rows, position_m, np.array(entry["t_bin_size"] or [math.nan])
                    )
        if not runs:
            raise InputError(
                f"{path}: no run file (with the tree trun) is beside it, to give the positions"
            )
        return runs

    def _truths(self, path: Path) -> dict[tuple[int, int], tuple[float, float]]:
        truths = {}
        for chosen in self._beside("tshower", path):
            with _open(chosen) as file:
                for e in (
                    file["tshower"]
                    .arrays(["run_number", "event_number", "zenith", "azimuth"])
                    .tolist()
                ):
                    travels = e["zenith"] > 90.0  # old simulations give the direction of travel
                    zenith = 180.0 - e["zenith"] if travels else e["zenith"]
                    truths[e["run_number"], e["event_number"]] = (
                        zenith,
                        (e["azimuth"] + 180.0 * travels) % 360.0,
                    )
        return truths

    def _records(
        self, entry: dict[str, Any], traces: Any, runs: dict[int, _Run], path: Path
    ) -> Iterator[Record]:
        def item(branch: str, index: int) -> Any:
            values = entry.get(branch) or ()
            return values[index] if index < len(values) else 0

        run = runs.get(entry["run_number"]) or next(iter(runs.values()), None)
        for i, antenna in enumerate(entry["du_id"]):
            position_m, gps = None, [item(name, i) for name in ("gps_lat", "gps_long", "gps_alt")]
            period_ns = 1000.0 / (item("adc_sampling_frequency", i) or 500.0)
            if run:
                row = run.rows.get(antenna, len(run.position_m)) if run.rows else i
                if row >= len(run.position_m):
                    raise InputError(
                        f"{path}: antenna {antenna} of event {entry['event_number']} is not in "
                        "its run"
                    )
                position_m, period_ns = (
                    run.position_m[row],
                    run.period_ns[min(row, len(run.period_ns) - 1)],
                )
            elif self.tree == "tadc":
                gps = [
                    math.degrees(_degrees(gps[0])),
                    math.degrees(_degrees(gps[1])),
                    _degrees(gps[2]),
                ]
            yield Record(
                antenna,
                item("du_seconds", i) * 10**9 + item("du_nanoseconds", i),
                float(period_ns),
                functools.partial(lambda i: _traces(traces[i]), i),
                item("trigger_position", i),
                bool(item("trigger_pattern_10s", i)),
                position_m,
                (gps[0], gps[1], gps[2]),
            )

    def _entries(self, path: Path) -> Iterator[tuple[dict[str, Any], Any]]:
        with _open(path) as file:
            tree = file[self.tree]
            branches, trace = (
                [b for b in _BRANCHES if b in tree],
                "trace" if "trace" in tree else "trace_ch",
            )
            for start in range(0, tree.num_entries, _STEP_EVENTS):
                rows = {"entry_start": start, "entry_stop": start + _STEP_EVENTS}
                try:
                    entries = tree.arrays(branches, **rows).tolist()
                    traces = (
                        tree[trace].array(**rows) if self._with_traces else [None] * len(entries)
                    )
                except Exception as error:
                    raise InputError(
                        f"{path} is damaged after entry {start}: {str(error)[:200]}"
                    ) from None
                yield from zip(entries, traces, strict=True)
                self.progress += len(entries) / tree.num_entries / len(self.paths)

    def events(self) -> Iterator[Event]:
        """A real run's own table of positions is a stale one of the converter's, and is never
        read."""
        for path in self.paths:
            runs, truths = ({}, {}) if self.is_real else (self._runs(path), self._truths(path))
            for entry, traces in self._entries(path):
                run, number = entry["run_number"], entry["event_number"]
                if (run, number) in self._repeats.get(path, ()):
                    continue
                records = list(self._records(entry, traces, runs, path))
                if truths:
                    self.truth_deg.append(truths.get((run, number), (math.nan, math.nan)))
                    self._check_sign(records, path)
                yield Event(number, records, run)

    def _check_sign(self, records: list[Record], path: Path) -> None:
        """One branch of GRAND's converter mirrors the azimuth, and the file does not say which
        ran."""
        if len(self.truth_deg) > _CHECKED_EVENTS or len(records) < 5 or self._has_warned:
            return
        time_ns = np.array([record.trigger_ns - records[0].trigger_ns for record in records], float)
        ground_m = np.array([record.position_m for record in records])[:, :2]
        slowness = np.linalg.lstsq(np.column_stack([ground_m, np.ones(len(records))]), time_ns)[0]
        seen, stored = (
            math.degrees(math.atan2(-slowness[1], -slowness[0])) % 360.0,
            self.truth_deg[-1][1],
        )
        straight, mirrored = (
            abs((seen - angle + 180.0) % 360.0 - 180.0) for angle in (stored, -stored)
        )
        if straight > 10.0 and mirrored < 0.2 * straight and mirrored < 5.0:
            self._has_warned = True
            self._note(
                f"{WARNING}{path.parent}: the true azimuth is stored as {stored:.2f}°, but the "
                "times give "
                f"{seen:.1f}°: it seems to have the wrong sign. It is not corrected"
            )
