"""A seeded stream of events: a few showers among fixed transmitters and a crossing aircraft."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wavetag.errors import InputError
from wavetag.simulation import physics
from wavetag.site.layout import Layout
from wavetag.wire.format import Message
from wavetag_kernels.aliases import Floats, Integers

EPOCH_NS = 1_800_000_000 * 10**9
SHOWER, GROUND, AIRCRAFT = "shower", "ground", "aircraft"
_AIRCRAFT_SHARE = 0.25
_AIRCRAFT_M_PER_S, _AIRCRAFT_HEIGHT_M, _AIRCRAFT_TRACK_M = 230.0, 9500.0, 160_000.0
_AIR_INDEX = 1.00025


@dataclass
class SimulatedEvent:
    event: int
    kind: str
    zenith_deg: float
    azimuth_deg: float
    t0_ns: int  # the time of the first hit
    antenna: Integers
    time_ns: Integers

    def packet(self) -> Message:
        hits = {"antenna": self.antenna.tolist(), "time_ns": self.time_ns.tolist()}
        return {"event": self.event, "t0_ns": self.t0_ns, **hits}


class Simulator:
    """With `antennas`, every event has that many hits; otherwise footprints vary."""

    def __init__(
        self,
        layout: Layout,
        seed: int = 1,
        shower_share: float = 0.01,
        curved_share: float = 0.8,
        sigma_ns: float = 10.0,
        antennas: int | None = None,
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
        reach_m = np.linalg.norm(self._position_m - self._centre_m, axis=1).max()
        # Two transformers among the antennas, then towns and a mountain mast far away. The terrain
        # shows each far source to one patch of the array, and its front is almost a plane there.
        sources = [rng.choice(self._position_m) + np.array([300.0, -200.0, 20.0]) for _ in range(2)]
        self._fixed = [(source_m, self._nearest(source_m)) for source_m in sources]
        for zenith_deg, distance_m in ((89.5, 25e3), (89.0, 50e3), (87.0, 90e3)):
            away = physics.toward(zenith_deg, rng.uniform(0, 360))
            patch = self._nearest(rng.choice(self._position_m))
            self._fixed.append((self._centre_m + away * (reach_m + distance_m), patch))
        self._heading = physics.toward(90.0, rng.uniform(0, 360))

    def _nearest(self, source_m: Floats) -> Integers:
        return np.argsort(((self._position_m - source_m) ** 2).sum(axis=1))

    def _aircraft_m(self, time_s: float) -> Floats:
        along_m = (time_s * _AIRCRAFT_M_PER_S + 25e3) % _AIRCRAFT_TRACK_M - _AIRCRAFT_TRACK_M / 2
        aside_m = np.array(
            [-6000.0 * self._heading[1], 6000.0 * self._heading[0], _AIRCRAFT_HEIGHT_M]
        )
        place_m: Floats = self._centre_m + aside_m + along_m * self._heading
        return place_m

    def _shower(self) -> tuple[str, Floats, Integers, Floats]:
        rng = self._rng
        axis = physics.toward(rng.uniform(62.0, 86.0), rng.uniform(0, 360))
        rows, source_m = physics.shower_footprint(rng, self._position_m, axis, self._size)
        if rng.random() < self._curved_share:
            return (
                SHOWER,
                axis,
                rows,
                physics.spherical_times_ns(self._position_m[rows], source_m, None),
            )
        return SHOWER, axis, rows, physics.plane_times_ns(self._position_m[rows], axis)

    def _background(self, time_s: float) -> tuple[str, Floats, Integers, Floats]:
        rng = self._rng
        if rng.random() < _AIRCRAFT_SHARE:
            kind, source_m = AIRCRAFT, self._aircraft_m(time_s)
            nearest = self._nearest(self._centre_m + 0.1 * (source_m - self._centre_m))
        else:
            kind, (source_m, nearest) = GROUND, self._fixed[rng.integers(len(self._fixed))]
        size = self._size or 4 + int(rng.exponential(6.0))
        rows = rng.permutation(nearest[: size + size // 3 + 1])[:size]  # not all in reach trigger
        position_m = self._position_m[rows]
        time_ns = physics.spherical_times_ns(position_m, source_m, _AIR_INDEX)
        return kind, source_m - position_m.sum(axis=0) / len(rows), rows, time_ns

    def events(self, rate_hz: float, start_ns: int = EPOCH_NS) -> Iterator[SimulatedEvent]:
        """Without end, at Poisson times."""
        rng, time_s = self._rng, 0.0
        for number in itertools.count():
            time_s += rng.exponential(1.0 / rate_hz)
            is_shower = rng.random() < self._shower_share
            kind, axis, rows, time_ns = self._shower() if is_shower else self._background(time_s)
            time_ns = time_ns + rng.standard_normal(len(rows)) * self._sigma_ns[rows]
            time_ns = np.rint(time_ns - time_ns.min() + self._offset_ns[rows]).astype(np.int64)
            t0_ns = start_ns + round(time_s * 1e9)
            yield SimulatedEvent(
                number, kind, *physics.angles_deg(axis), t0_ns, self._ids[rows], time_ns
            )
