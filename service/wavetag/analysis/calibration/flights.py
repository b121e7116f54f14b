"""Aircraft at known places, which fix the slope of the clocks across the array.

A flight's reports share a delay and an error of height. Those are fitted with the clocks, or they
would become a false slope.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import interpolate, signal, sparse

from wavetag.analysis.calibration.clocks import Shared
from wavetag.analysis.calibration.pulses import Pulses
from wavetag.site.geography import from_degrees, in_tangent_frame
from wavetag.site.layout import Origin
from wavetag.tables.flights import Reports
from wavetag.tags.wording import shown_time
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.atmosphere import mean_refractive_index
from wavetag_kernels.geometry import C_M_PER_NS

_BREAK_S, _FEWEST_REPORTS, _SMOOTHED_S = 60.0, 4, 61
_FARTHEST_M = 400e3  # an airliner is then under the horizon
_FEWEST_EVENTS = 8  # a transmitter can lie in a flight's direction for a moment
# The priors' widths. A flight has a delay in s, and errors of height and across its track in m. All
# share a delay, a height (which depends on whether it is barometric) and a turn of the layout in
# rad.
_OWN = np.array([0.5, 40.0, 10.0])
_COMMON = np.array([1.0, 100.0, 500.0, 0.003])
_BAROMETRIC_M = 100.0  # of each flight, for the weather
# A match allows for this error of the place and this angle: before those are fitted, and after.
_LOOSE, _TIGHT = (700.0, 0.015), (80.0, 0.001)
_CHI2 = 20.0  # and for this much of chance
_LEAST_MATCHED = 0.3  # of the flights that passed. With fewer, a cause is looked for
_SHIFTS_S = [-37, -18, 18, 37, *(1800 * n for n in range(-28, 29) if n), -86_400, 86_400]
_UP = np.array([0.0, 0.0, 1.0])


class Track(NamedTuple):
    start_s: float
    stop_s: float
    path: interpolate.CubicSpline  # of the seconds since its start
    is_barometric: bool


def _turned(place_m: Floats, azimuth_deg: float) -> Floats:
    """Along axes whose x has this azimuth."""
    ground = (place_m[..., 0] + 1j * place_m[..., 1]) * np.exp(-1j * np.radians(azimuth_deg))
    return np.stack([ground.real, ground.imag, place_m[..., 2]], axis=-1)


def _tracks(reports: Reports, place_m: Floats) -> Iterator[Track]:
    apart = (reports.aircraft[1:] != reports.aircraft[:-1]) | (np.diff(reports.time_s) > _BREAK_S)
    for rows in np.split(np.arange(len(place_m)), np.flatnonzero(apart) + 1):
        is_barometric = bool(reports.is_barometric[rows].mean() > 0.5)
        rows = rows[reports.is_barometric[rows] == is_barometric]
        time_s = reports.time_s[rows]
        if len(rows) >= _FEWEST_REPORTS and len(grid_s := np.arange(np.ptp(time_s) + 1)) > 4:
            even_m = np.column_stack(
                [np.interp(grid_s, time_s - time_s[0], x) for x in place_m[rows].T]
            )
            smooth_m = signal.savgol_filter(
                even_m[:-1], min(_SMOOTHED_S, len(grid_s) - 1), 2, axis=0
            )
            path = interpolate.CubicSpline(grid_s[:-1], smooth_m)
            yield Track(time_s[0], time_s[-1], path, is_barometric)


class Flights:
    """It is a `Placer`. Call `begin` before each stretch of events."""

    def __init__(
        self, reports: Reports, origin: Origin, x_azimuth_deg: float, ahead_s: float
    ) -> None:
        """The events' clock is `ahead_s` of Unix time."""
        true_m = in_tangent_frame(from_degrees(*reports.degrees.T), origin)
        self._nearest_km = 1e-3 * float(np.linalg.norm(true_m, axis=1).min())
        self._span_ns = 1e9 * np.array([reports.time_s.min(), reports.time_s.max()])
        self._all = list(_tracks(reports, _turned(true_m, x_azimuth_deg)))
        self._origin, self._x_azimuth_deg, self._ahead_s = origin, x_azimuth_deg, ahead_s
        self.events = self.flights = self.passed = 0  # of the stretches so far
        self.turn_deg = 0.0
        self._tracks, self._flight = list[Track](), np.zeros(0, int)
        self._errors, self._calls = np.zeros(0), 0

    def begin(self, pulses: Pulses) -> None:
        time_s = self._time_s(pulses)
        self._tracks = [
            t for t in self._all if t.start_s < time_s.max() and t.stop_s > time_s.min()
        ]
        self._errors, self._calls = np.zeros(len(_OWN) * len(self._tracks) + len(_COMMON)), 0

    def finish(self) -> None:
        self.events += int(np.sum(self._flight >= 0))
        self.flights += len(np.unique(self._flight[self._flight >= 0]))
        self.passed += len(self._tracks)
        self.turn_deg = float(np.degrees(self._errors[-1]))

    def _time_s(self, pulses: Pulses) -> Floats:
        return 1e-9 * pulses.clock_ns - self._ahead_s

    def _columns(self, number: int) -> Integers:
        common = len(self._errors) - len(_COMMON)
        height = 1 + self._tracks[number].is_barometric
        own = len(_OWN) * number + np.arange(len(_OWN))
        return np.append(own, common + np.array([0, height, 3]))

    def _place(self, number: int, time_s: Floats) -> tuple[Floats, Floats]:
        """Its places at these times, and how each of its six parameters moves them."""
        track = self._tracks[number]
        place_m, velocity = (track.path(time_s - track.start_s, order) for order in (0, 1))
        across = (
            np.cross(_UP, velocity) / np.maximum(np.linalg.norm(velocity, axis=1), 1.0)[:, None]
        )
        up = np.broadcast_to(_UP, place_m.shape)
        moves = np.stack([velocity, up, across, velocity, up, np.cross(_UP, place_m)], axis=-1)
        return place_m + moves @ self._errors[self._columns(number)], moves

    def _from(self, pulses: Pulses, source_m: Floats) -> Pulses:
        """With the air's mean refractive index on each path."""
        zero_m, known = self._origin.altitude_m * _UP, ~np.isnan(source_m[:, 0])
        centre_m = pulses.sums(pulses.position_m) / np.diff(pulses.offsets)[:, None]
        index = np.ones(len(pulses))
        index[known] = mean_refractive_index(source_m[known] + zero_m, centre_m[known] + zero_m)
        return replace(pulses, source_m=source_m, ns_per_m=index / C_M_PER_NS)

    def _match(
        self,
        pulses: Pulses,
        weight: Floats,
        free_chi2: Floats,
        shift_s: float = 0.0,
        turn_deg: float = 0.0,
    ) -> Integers:
        """Each event's flight, or -1. Its χ² must be about as good as that of a free source."""
        time_s, total = self._time_s(pulses) + shift_s, np.maximum(pulses.sums(weight), 1e-300)
        centre_m = pulses.sums(weight[:, None] * pulses.position_m) / total[:, None]
        arms_m2 = pulses.sums(
            weight * np.sum((pulses.position_m - centre_m[pulses.owners]) ** 2, axis=1)
        )
        error_m, angle = _TIGHT if self._calls >= 2 else _LOOSE
        flight, best = np.full(len(pulses), -1), np.ones(len(pulses))
        for number, track in enumerate(self._tracks):
            during = (time_s >= track.start_s) & (time_s <= track.stop_s) & (arms_m2 > 0)
            if during.sum() < _FEWEST_EVENTS:
                continue
            hits = during[pulses.owners]
            place_m = _turned(self._place(number, time_s[during])[0], turn_deg)
            own = replace(pulses.take(hits), source_m=place_m)
            miss_ns = own.time_ns - own.paths_ns()
            miss_ns -= (own.sums(weight[hits] * miss_ns) / total[during])[own.owners]
            away_m = np.linalg.norm(place_m - centre_m[during], axis=1)
            allowed = _CHI2 + arms_m2[during] * ((angle + error_m / away_m) / C_M_PER_NS) ** 2 / 2
            misfit = np.full(len(pulses), np.inf)
            misfit[during] = (own.sums(weight[hits] * miss_ns**2) - free_chi2[during]) / allowed
            if np.sum(misfit < 1.0) >= _FEWEST_EVENTS:
                flight[misfit < best], best = number, np.minimum(best, misfit)
        return flight

    def __call__(
        self, pulses: Pulses, offset_ns: Floats, sigma_ns: Floats, change: Floats
    ) -> tuple[Pulses, Shared]:
        self._errors += change if len(change) else 0.0
        free = pulses.robust(offset_ns, sigma_ns)
        free_chi2 = pulses.sums(free.weight * np.nan_to_num(free.miss_ns, posinf=0.0) ** 2)
        self._last = replace(pulses, time_ns=pulses.time_ns - offset_ns), free.weight, free_chi2
        self._flight, self._calls = self._match(*self._last), self._calls + 1
        source_m, time_s = np.full((len(pulses), 3), np.nan), self._time_s(pulses)
        moves, columns = np.zeros((len(pulses), 3, 6)), np.zeros((len(pulses), 6), int)
        for number in np.unique(self._flight[self._flight >= 0]):
            own = self._flight == number
            source_m[own], moves[own] = self._place(number, time_s[own])
            columns[own] = self._columns(number)
        placed = self._from(pulses, source_m)

        # A hit is later by n/c times the source's move away from it.
        hits = np.flatnonzero(self._flight[pulses.owners] >= 0)
        owners = pulses.owners[hits]
        toward = source_m[owners] - pulses.position_m[hits]
        toward *= (placed.ns_per_m[owners] / np.linalg.norm(toward, axis=1))[:, None]
        slopes = np.einsum("hx,hxp->hp", toward, moves[owners])
        entries = slopes.ravel(), (hits.repeat(6), columns[owners].ravel())
        design = sparse.csr_array(entries, (len(pulses.row), len(self._errors)))
        own_widths = [np.hypot(_OWN, [0, _BAROMETRIC_M * t.is_barometric, 0]) for t in self._tracks]
        return placed, Shared(design, np.concatenate([*own_widths, _COMMON]), self._errors.copy())

    def doubt(self) -> str | None:
        """Why few events matched, or none, if so."""
        pulses, weight, free_chi2 = self._last
        if self._nearest_km > 1e-3 * _FARTHEST_M:
            return (
                f"the nearest aircraft is {self._nearest_km:,.0f} km from latitude "
                f"{self._origin[0]:g}°, longitude {self._origin[1]:g}°. Check [site]; west and "
                "south are negative"
            )
        if self.flights > _LEAST_MATCHED * self.passed:
            return None
        some = pulses.owners % (1 + len(pulses) // 1500) == 0
        sample = pulses.take(some), weight[some], free_chi2[np.unique(pulses.owners[some])]
        tracks, self._calls = self._tracks, 0

        def count(shift_s: float = 0.0, turn_deg: float = 0.0) -> int:
            self._tracks = self._all if shift_s else tracks
            self._errors = np.zeros(len(_OWN) * len(self._tracks) + len(_COMMON))
            return int(np.sum(self._match(*sample, shift_s, turn_deg) >= 0))

        least = 3 * count() + 2 * _FEWEST_EVENTS
        if count(shift_s := max(_SHIFTS_S, key=count)) > least:
            way = "later" if shift_s > 0 else "earlier"
            return (
                f"they would if the events' time were {abs(shift_s):,.0f} s {way}. "
                "Check the date, the time zone and site.clock"
            )
        if not tracks:
            events, flights = (
                " to ".join(shown_time(t, "unix") for t in span_ns)
                for span_ns in (1e9 * np.sort(self._time_s(pulses))[[0, -1]], self._span_ns)
            )
            return f"the events are from {events}, but the flights from {flights}. Check the date"
        turn_deg = max(np.arange(-180.0, 180.0, 1.5), key=lambda deg: count(0.0, deg))
        if count(0.0, turn_deg) > least:  # a wide range matches, so take the middle of that
            around_deg = turn_deg + np.arange(-6.0, 6.1, 0.5)
            turn_deg = np.average(around_deg, weights=[count(0.0, deg) for deg in around_deg])
            return (
                f"they would with another rotation of the layout: site.x_azimuth_deg of about "
                f"{round(self._x_azimuth_deg + turn_deg) % 360}"
            )
        if not self.events:
            return "no event points to one. Check [site], and the layout's frame"
        return None
