"""The sources that the veto recognised, from the tags."""

import math
from dataclasses import dataclass, field

import numpy as np

from wavetag.site.layout import AXES
from wavetag.tags.container import Tags
from wavetag_kernels.aliases import Floats
from wavetag_kernels.atmosphere import EARTH_RADIUS_M
from wavetag_kernels.selection.veto.memory import FIRST_LEARNT_ID

_MOST_SOURCES = 2000
# A source is well located if its distance is known to this share, after this many events at least.
# The veto averages over no more than the last number.
_RANGE_SHARE, _LEAST_EVENTS, _AVERAGED_EVENTS = 0.3, 5, 100
# It must also be possible: no faster than a jet, no higher than a storm, and in no deeper a valley
# than this, or than this angle under the horizon.
_FASTEST_M_PER_S, _HIGHEST_M, _DEEPEST_M, _DEEPEST_RAD = 400.0, 25e3, 300.0, 0.02


@dataclass
class SourceLog:
    id: int
    first_ns: int
    last_ns: int
    events: int = 0
    precision_km2: float = 0.0  # the sum of 1/σ² of its fronts' curvatures
    place_m: Floats = field(default_factory=lambda: np.zeros(3))  # at its last event, ...
    centre_m: Floats = field(default_factory=lambda: np.zeros(3))  # ... whose hits were here
    speed_m_per_s: float = 0.0

    @property
    def is_located(self) -> bool:
        if self.id < FIRST_LEARNT_ID:
            return True
        north_m, west_m, up_m = self.place_m - self.centre_m
        away_m = math.hypot(north_m, west_m)
        height_m = up_m + away_m**2 / (2.0 * EARTH_RADIUS_M)
        is_possible = -_DEEPEST_M - _DEEPEST_RAD * away_m < height_m < _HIGHEST_M
        is_possible &= self.speed_m_per_s < _FASTEST_M_PER_S

        # σ_R / R = R σ_κ, since κ = 1/R.
        precision_km2 = self.precision_km2 * min(_AVERAGED_EVENTS / self.events, 1.0)
        is_known = 1e-3 * math.hypot(away_m, up_m) < _RANGE_SHARE * math.sqrt(precision_km2)
        return bool(is_possible and is_known and self.events >= _LEAST_EVENTS)


class Sources:
    """A service numbers its sources afresh when it restarts, and a standby has numbers of its
    own."""

    def __init__(self) -> None:
        self._logs = dict[tuple[str, int, int], SourceLog]()
        self._lives = dict[str, tuple[int, int, int]]()  # its number, and its last seq and time

    def add(self, tags: Tags) -> None:
        instances = (
            tags.column("instance") if len(tags) and "instance" in tags else np.full(len(tags), "")
        )
        for instance in dict.fromkeys(instances.tolist()):
            records = tags.records[instances == instance]
            life, seq, time_ns = self._lives.get(instance, (0, 0, 0))
            times_ns = np.r_[time_ns, records["first_hit_ns"]]
            restarts = (np.diff(np.r_[seq, records["seq"]]) < 0) & (np.diff(times_ns) >= 0)
            lives = life + restarts.cumsum()
            self._lives[instance] = int(lives[-1]), int(records["seq"][-1]), int(times_ns[-1])
            for own, source in np.unique(np.c_[lives, records["source"]], axis=0).tolist():
                key = (instance, own, source) if source >= FIRST_LEARNT_ID else ("", 0, source)
                if source:
                    self._note(key, records[(lives == own) & (records["source"] == source)])
        if len(self._logs) > _MOST_SOURCES:
            busiest = sorted(self._logs.items(), key=lambda item: -item[1].events)
            self._logs = dict(busiest[: _MOST_SOURCES // 2])

    def _note(self, key: tuple[str, int, int], records: np.ndarray) -> None:
        times_ns, last = records["first_hit_ns"].tolist(), records[-1]
        log = self._logs.setdefault(key, SourceLog(key[-1], times_ns[0], times_ns[0]))
        log.events += len(records)
        log.precision_km2 += float(np.nansum(records["sigma_curvature_per_km"] ** -2.0))
        log.first_ns, log.last_ns = min(log.first_ns, *times_ns), max(log.last_ns, *times_ns)
        log.place_m = np.array([last[f"source_{axis}"] for axis in AXES])
        log.centre_m = np.array([last[f"centre_{axis}"] for axis in AXES])
        log.speed_m_per_s = float(last["source_speed_m_per_s"])

    def busiest(self) -> list[SourceLog]:
        return sorted(self._logs.values(), key=lambda log: -log.events)
