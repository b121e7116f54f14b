"""A seeded stream of events: a few showers among fixed transmitters and crossing aircraft."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wavetag.errors import InputError
from wavetag.simulation import physics, sky
from wavetag.simulation.dirt import CLEAN, Dirt
from wavetag.simulation.showers import ShowerModel
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.wire.format import Message
from wavetag_kernels.aliases import Floats, Integers

EPOCH_NS = 1_800_000_000 * 10**9
SHOWER, GROUND, AIRCRAFT, SLOW = "shower", "ground", "aircraft", "slow"
_AIRCRAFT, _AIRCRAFT_SHARE, _AIRCRAFT_TRACK_M = 3, 0.35, 160_000.0
_WRONG_NS = 2000.0
_MOST_LIT = 40  # antennas, by a pulse of background
_AIR_INDEX = 1.00025
# Real timing, in units of the stated error: Student's distribution and fixed clock offsets of this
# scale, some hits that are late, and a few that are wrong.
_CORE_SHARE, _TAIL_FREEDOM, _LATE_SHARE, _LATE, _WRONG_SHARE = 0.6, 4, 0.04, (1.5, 6.0), 0.01
_APART_S = 1e-4  # events this close would be one to a DAQ


@dataclass
class SimulatedEvent:
    event: int
    kind: str
    zenith_deg: float
    azimuth_deg: float
    t0_ns: int  # the time of the wave's first hit
    antenna: Integers
    time_ns: Integers
    amplitude: Floats | None = None

    def packet(self) -> Message:
        hits = {"antenna": self.antenna.tolist(), "time_ns": self.time_ns.tolist()}
        if self.amplitude is not None:
            hits["amplitude"] = self.amplitude.tolist()
        return {"event": self.event, "t0_ns": self.t0_ns, **hits}


class Simulator:
    """With `antennas`, every event has that many hits; otherwise footprints vary.

    A `hard` sky adds the kinds of `sky`, at their own rates, and has the faults of real timing.
    """

    def __init__(
        self,
        layout: Layout,
        seed: int = 1,
        shower_share: float = 0.01,
        curved_share: float = 0.8,
        sigma_ns: float = 10.0,
        antennas: int | None = None,
        wrong_share: float = 0.0,
        amplitudes: bool = False,
        config: Config | None = None,
        hard: bool = False,
        dirt: Dirt = CLEAN,
    ) -> None:
        working = ~layout.masked
        if working.sum() < max(physics.MIN_ANTENNAS, antennas or 0):
            raise InputError(f"the layout has only {working.sum()} antennas that are not masked")
        self._rng = rng = np.random.default_rng(seed)
        self._ids, self._position_m = layout.ids[working], layout.position_m[working]
        self._offset_ns = layout.offset_ns[working]
        self._sigma_ns = np.nan_to_num(layout.sigma_ns[working], nan=sigma_ns)
        self._shower_share, self._curved_share, self._size = shower_share, curved_share, antennas
        self._centre_m = self._position_m.mean(axis=0)
        self._model = ShowerModel(layout, config or Config())
        self._showers = self._model.seen(np.random.default_rng([seed, 2]), size=antennas)
        self._shower_field = np.zeros(0)  # of the latest
        reach_m = np.linalg.norm(self._position_m - self._centre_m, axis=1).max()
        self._wrong_share, self._gain = wrong_share + _WRONG_SHARE * hard, layout.gain[working]
        self._wobble = rng.spawn(1)[0] if amplitudes else None  # the times stay those of the seed
        self._dirt, self._dirt_rng = dirt, np.random.default_rng([seed, 1])  # so do the waves
        self._source_m = self._centre_m  # of the latest event
        # Two transformers among the antennas, then towns and a mountain mast far away.
        self._fixed = [
            rng.choice(self._position_m) + np.array([300.0, -200.0, 20.0]) for _ in range(2)
        ]
        far = ((89.5, 2e3), (89.0, 25e3), (87.5, 45e3), (87.0, 90e3))
        self._fixed += [
            self._beyond(zenith_deg, reach_m + distance_m) for zenith_deg, distance_m in far
        ]
        self._slow = [self._beyond(rng.uniform(84.0, 88.0), reach_m + d) for d in (12e3, 30e3)]
        self._periods_s = rng.uniform(5.0, 10.0, len(self._slow))
        self._flights: dict[int, tuple[int, Floats, Floats]] = {}
        self._nearest: dict[bytes, Integers] = {}
        self._speeds_m_per_s = rng.uniform(180.0, 260.0, _AIRCRAFT)
        self._sky, self._clocks_ns = None, 0.0 * self._offset_ns
        if hard:
            self._sky = sky.hard_sky(*rng.spawn(1))
            self._clocks_ns = rng.normal(0.0, _CORE_SHARE * self._sigma_ns)

    def _beyond(self, zenith_deg: float, distance_m: float) -> Floats:
        place_m: Floats = self._centre_m + distance_m * physics.toward(
            zenith_deg, self._rng.uniform(0, 360)
        )
        return place_m

    def _aircraft_m(self, index: int, time_s: float) -> Floats:
        """When one has crossed, another comes on a new course."""
        flown_m = (
            time_s * self._speeds_m_per_s[index] + 25e3 + index * _AIRCRAFT_TRACK_M / _AIRCRAFT
        )
        lap, along_m = divmod(flown_m, _AIRCRAFT_TRACK_M)
        if index not in self._flights or self._flights[index][0] != lap:
            heading = physics.toward(90.0, self._rng.uniform(0, 360))
            aside_m = self._rng.uniform(-25e3, 25e3)
            middle_m = np.array(
                [-aside_m * heading[1], aside_m * heading[0], self._rng.uniform(7e3, 11e3)]
            )
            self._flights[index] = int(lap), self._centre_m + middle_m, heading
        _, middle_m, heading = self._flights[index]
        place_m: Floats = middle_m + (along_m - _AIRCRAFT_TRACK_M / 2) * heading
        return place_m

    def _shower(self) -> tuple[str, Floats, Integers, Floats]:
        axis, self._source_m, hits = next(self._showers)
        self._shower_field, time_ns = hits.amplitude * self._model.units_per_uv_m, hits.time_ns
        if self._rng.random() >= self._curved_share:
            time_ns = physics.plane_times_ns(self._position_m[hits.row], axis)
        return SHOWER, axis, hits.row, time_ns

    def _background(self, time_s: float) -> tuple[str, Floats, Integers, Floats]:
        rng = self._rng
        if rng.random() < _AIRCRAFT_SHARE:
            return self._pulse(AIRCRAFT, self._aircraft_m(int(rng.integers(_AIRCRAFT)), time_s))
        return self._pulse(GROUND, self._fixed[rng.integers(len(self._fixed))])

    def _nearest_to(self, place_m: Floats) -> Integers:
        """The rows of more antennas than a pulse can reach, the nearest first."""
        if (key := place_m.tobytes()) not in self._nearest:
            order = np.argsort(((self._position_m - place_m) ** 2).sum(axis=1))
            self._nearest[key] = order[: 2 * (self._size or _MOST_LIT)].copy()
        return self._nearest[key]

    def _pulse(
        self, kind: str, source_m: Floats, size: int = 0
    ) -> tuple[str, Floats, Integers, Floats]:
        """Each lights another patch: around a source in the array, and anywhere for the others."""
        rng, lit_m, self._source_m = self._rng, source_m, source_m
        if not any(source_m is near for near in self._fixed[:2]):
            lit_m = self._position_m[rng.integers(len(self._position_m))]
        nearest = self._nearest_to(lit_m)
        size = self._size or size or min(4 + int(rng.exponential(8.0)), _MOST_LIT)
        rows = rng.permutation(nearest[: size + size // 3 + 1])[:size]  # not all in reach trigger
        position_m = self._position_m[rows]
        time_ns = physics.spherical_times_ns(position_m, source_m, _AIR_INDEX)
        return kind, source_m - position_m.sum(axis=0) / len(rows), rows, time_ns

    def _fields(self, kind: str, rows: Integers) -> Floats | None:
        if self._wobble is None:
            return None
        if kind == SHOWER:
            return self._shower_field
        distance_m = np.linalg.norm(self._position_m[rows] - self._source_m, axis=1)
        return np.asarray(self._wobble.lognormal(16.0, 0.3, len(rows)) / distance_m)

    def _random_hits(self) -> tuple[str, Floats, Integers, Floats]:
        _, _, rows, time_ns = self._pulse(
            sky.CHANCE, self._beyond(90.0, 1e5), int(self._rng.integers(5, 7))
        )
        self._source_m = self._beyond(0.0, 1e4)  # for the amplitudes only
        return (
            sky.CHANCE,
            np.full(3, np.nan),
            rows,
            self._rng.uniform(0, np.ptp(time_ns), len(rows)),
        )

    def _errors_ns(self, rows: Integers) -> Floats:
        rng, count = self._rng, len(rows)
        if self._sky is None:
            errors = rng.standard_normal(count)
        else:
            errors = _CORE_SHARE * rng.standard_t(_TAIL_FREEDOM, count)
            errors += (rng.random(count) < _LATE_SHARE) * rng.uniform(*_LATE, count)
        errors_ns: Floats = errors * self._sigma_ns[rows] + self._clocks_ns[rows]
        if self._wrong_share:
            wrong = rng.random(count) < self._wrong_share
            errors_ns += wrong * rng.uniform(-_WRONG_NS, _WRONG_NS, count)
        return errors_ns

    def _waves(
        self, rate_hz: float
    ) -> Iterator[tuple[float, tuple[str, Floats, Integers, Floats]]]:
        """Each with its time, as its kind, its direction, its antennas and their true times."""
        rng, time_s, due_s = self._rng, 0.0, self._periods_s / 2
        pulse = next(self._sky) if self._sky else None
        while True:
            last_s, time_s = time_s, time_s + rng.exponential(1.0 / rate_hz)
            while self._sky and pulse and max(pulse.time_s, last_s + _APART_S) < time_s - _APART_S:
                last_s, place_m = max(pulse.time_s, last_s + _APART_S), pulse.place_m
                if place_m is None:
                    yield last_s, self._random_hits()
                else:
                    yield last_s, self._pulse(pulse.kind, self._centre_m + place_m)
                pulse = next(self._sky)
            if self._shower_share < 1.0 and due_s[slow := int(due_s.argmin())] <= time_s:
                due_s[slow] = time_s + self._periods_s[slow]
                yield time_s, self._pulse(SLOW, self._slow[slow])
            elif rng.random() < self._shower_share:
                yield time_s, self._shower()
            else:
                yield time_s, self._background(time_s)

    def events(self, rate_hz: float, start_ns: int = EPOCH_NS) -> Iterator[SimulatedEvent]:
        """Without end, at Poisson times."""
        for number, (time_s, (kind, axis, rows, time_ns)) in enumerate(self._waves(rate_hz)):
            time_ns = time_ns + self._errors_ns(rows)
            time_ns -= time_ns.min()
            field = self._fields(kind, rows)
            if self._dirt != CLEAN:
                rows, time_ns, like = self._dirt.added_to(
                    self._dirt_rng, len(self._ids), rows, time_ns
                )
                field = None if field is None else field[like]
            yield SimulatedEvent(
                number,
                kind,
                *physics.angles_deg(axis),
                start_ns + round(time_s * 1e9),
                self._ids[rows],
                np.rint(time_ns + self._offset_ns[rows]).astype(np.int64),
                None if field is None else field * self._gain[rows],
            )
