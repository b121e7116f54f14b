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
from numpy.typing import NDArray

from wavetag.errors import WARNING, InputError, Notes, listed
from wavetag.events.pulses import Recorded
from wavetag.events.traces import Picking, find_peaks, new_pulses
from wavetag.extras import require_extra
from wavetag.grand.formats.baskets import read_traces
from wavetag_kernels.aliases import Floats

MAGIC = b"root\0"
_EVENT_TREES = ("tadc", "trawvoltage", "tvoltage", "tefield")  # the nearest to the detector first
AMPLITUDE_UNITS = {"tadc": "ADC", "trawvoltage": "uV", "tvoltage": "uV", "tefield": "uV/m"}
_BRANCHES = (
    *("run_number", "event_number", "du_id", "du_seconds", "du_nanoseconds", "trigger_position"),
    *("trigger_pattern_10s", "adc_sampling_frequency", "gps_lat", "gps_long", "gps_alt"),
)
_REPEATED = "the other files have the same events, nearer to the detector or at a higher level"
_OTHER_KIND = (
    "they hold other events, in another kind of trace. Give them to a command of their own"
)
_STEP_EVENTS = 512
_USUAL_RATE_MHZ = 500.0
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
        plain = {"handler": uproot.MultithreadedFileSource, "use_threads": False}  # without fsspec
        with uproot.open(path, array_cache=None, **plain) as file:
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


def holds_events(path: Path) -> bool:
    return any(_having(tree, [path]) for tree in _EVENT_TREES)


def _events_in(path: Path, tree: str) -> set[tuple[int, int]]:
    with _open(path) as file:
        entries = file[tree].arrays(["run_number", "event_number"]).tolist()
    return {(entry["run_number"], entry["event_number"]) for entry in entries}


def _is_real(paths: Sequence[Path], name: str) -> bool:
    """Only a real unit reports its GPS fix and its ADC's rate. An entry may have no unit at all."""
    for path in paths:
        with _open(path) as file:
            marks = [mark for mark in ("gps_lat", "adc_sampling_frequency") if mark in file[name]]
            steps = file[name].iterate(["du_id", *marks], step_size=_STEP_EVENTS, library="np")
            for entries in steps if marks else ():
                if any(values.any() for mark in marks for values in entries[mark]):
                    return True
                if any(map(len, entries["du_id"])):
                    return False
    return False


def _from_bits(bits: NDArray[Any]) -> Floats:
    """`tadc` holds a float64's bits, and from some firmware with its halves swapped."""
    bits = bits.astype(np.uint64)
    straight = bits.view(float)
    swapped = (bits >> np.uint64(32) | bits << np.uint64(32)).view(float)
    return np.where((np.abs(straight) > 1e-6) & (np.abs(straight) < 1e4), straight, swapped)


def _flat(entries: dict[str, Any], branch: str, sizes: list[int]) -> NDArray[Any]:
    """A value for each antenna of each event. It is 0 where the branch has none."""
    vectors = entries.get(branch, ())
    if not (kinds := [vector.dtype for vector in vectors[:1]]):
        return np.zeros(sum(sizes), np.int64)
    padded = (
        vector if len(vector) == size else np.r_[vector, np.zeros(size, *kinds)][:size]
        for vector, size in zip(vectors, sizes, strict=True)
    )
    return np.concatenate(list(padded))


class RootFiles:
    """Where files hold one event twice, this takes the trace nearest to the detector, at the
    highest level."""

    def __init__(self, paths: Sequence[Path], picking: Picking, note: Notes) -> None:
        require_extra("a ROOT file", "uproot")
        self._picking, self._note, self.progress = picking, note, 0.0
        self.tree = next((tree for tree in _EVENT_TREES if _having(tree, paths)), "")
        if not self.tree:
            raise InputError(f"{paths[0]}: no tree of events ({', '.join(_EVENT_TREES)}) is in it")
        self._repeats: dict[Path, set[tuple[int, int]]] = {}  # events that a better file has too
        self.paths = self._choose(paths)
        self.is_real = _is_real(self.paths, self.tree)
        with _open(self.paths[0]) as file:
            tree = file[self.tree]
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

    def _pulses(self, entries: dict[str, Any], sizes: list[int]) -> NDArray[Any]:
        pulses = new_pulses(sum(sizes), self._picking)
        column = functools.partial(_flat, entries, sizes=sizes)
        pulses["antenna"], pulses["periodic"] = column("du_id"), column("trigger_pattern_10s")
        seconds, nanoseconds = (
            column(b).astype(np.int64) for b in ("du_seconds", "du_nanoseconds")
        )
        pulses["trigger_ns"] = seconds * 10**9 + nanoseconds
        pulses["trigger_sample"] = column("trigger_position")
        rate_mhz = column("adc_sampling_frequency")
        pulses["period_ns"] = 1000.0 / np.where(rate_mhz, rate_mhz, _USUAL_RATE_MHZ)
        gps = np.column_stack([column(branch) for branch in ("gps_lat", "gps_long", "gps_alt")])
        with np.errstate(all="ignore"):  # a receiver without a lock sends any bits
            in_bits = self.tree == "tadc"
            pulses["gps"] = _from_bits(gps) * [*np.degrees([1.0, 1.0]), 1.0] if in_bits else gps
        return pulses

    @staticmethod
    def _place(pulses: NDArray[Any], run: _Run, event: str) -> None:
        """One simulated event's, by its run's table."""
        ids, count = pulses["antenna"].tolist(), len(run.position_m)
        rows = np.array([run.rows.get(a, count) if run.rows else i for i, a in enumerate(ids)], int)
        if (rows >= count).any():
            raise InputError(f"{event}: antenna {ids[(rows >= count).argmax()]} is not in its run")
        pulses["position_m"] = run.position_m[rows]
        pulses["period_ns"] = run.period_ns[np.minimum(rows, len(run.period_ns) - 1)]

    def _read(self, tree: Any, start: int, runs: dict[int, _Run], path: Path) -> Recorded:
        rows = {"entry_start": start, "entry_stop": start + _STEP_EVENTS}
        # uproot would search all the branches again for each name that is absent.
        branches = dict(tree.iteritems(full_paths=False))
        entries = {b: branches[b].array(library="np", **rows) for b in _BRANCHES if b in branches}
        run, event = (entries[b].astype(np.int64) for b in ("run_number", "event_number"))
        pulses = self._pulses(entries, sizes := [len(ids) for ids in entries["du_id"]])
        for i, own in enumerate(np.split(pulses, np.cumsum(sizes)[:-1]) if runs else ()):
            self._place(
                own, runs.get(run[i]) or next(iter(runs.values())), f"{path}, event {event[i]}"
            )
        if self._picking.times == "peaks":
            done, branch = 0, branches["trace" if "trace" in branches else "trace_ch"]
            for traces in read_traces(branch, start, sizes):
                own = pulses[done : (done := done + len(traces.counts))]
                find_peaks(traces, own, self._picking, str(path))
        return Recorded(event, np.array(sizes, np.int64), pulses, run)

    def _steps(self, path: Path, runs: dict[int, _Run]) -> Iterator[Recorded]:
        with _open(path) as file:
            tree = file[self.tree]
            for start in range(0, tree.num_entries, _STEP_EVENTS):
                try:
                    recorded = self._read(tree, start, runs, path)
                except (InputError, MemoryError):
                    raise
                except Exception as error:
                    cause = " ".join(str(error).split())[:200]
                    raise InputError(f"{path} is damaged after entry {start}: {cause}") from None
                self.progress += len(recorded.event) / tree.num_entries / len(self.paths)
                yield recorded

    def events(self) -> Iterator[Recorded]:
        """A real run's own table of positions is a stale one of the converter's, and is never
        read."""
        for path in self.paths:
            runs, truths = ({}, {}) if self.is_real else (self._runs(path), self._truths(path))
            for event, sizes, pulses, run in self._steps(path, runs):
                keys = list(zip(np.asarray(run).tolist(), event.tolist(), strict=True))
                is_new = np.array([key not in self._repeats.get(path, ()) for key in keys])
                for i in np.flatnonzero(is_new) if truths else ():
                    self.truth_deg.append(truths.get(keys[i], (math.nan, math.nan)))
                    self._check_sign(pulses[sizes[:i].sum() :][: sizes[i]], path)
                pulses = pulses[np.repeat(is_new, sizes)]
                yield Recorded(event[is_new], sizes[is_new], pulses, np.asarray(run)[is_new])

    def _check_sign(self, pulses: NDArray[Any], path: Path) -> None:
        """One branch of GRAND's converter mirrors the azimuth, and the file does not say which
        ran."""
        if len(self.truth_deg) > _CHECKED_EVENTS or len(pulses) < 5 or self._has_warned:
            return
        time_ns = (pulses["trigger_ns"] - pulses["trigger_ns"][0]).astype(float)
        ground_m = pulses["position_m"][:, :2]
        slowness = np.linalg.lstsq(np.column_stack([ground_m, np.ones(len(pulses))]), time_ns)[0]
        seen = math.degrees(math.atan2(-slowness[1], -slowness[0])) % 360.0
        stored = self.truth_deg[-1][1]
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
