"""Events as the fit of the clocks sees them: each hit's residual, and what its event absorbs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wavetag.analysis.calibration.fronts import spherical_residuals
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.records import Records

UNKNOWNS = 4  # of an event whose source is not known: a time, and a place
SAME_EVENT_NS = 1e6
_WRONG_SIGMAS, _MOST_WRONG = 5.0, 3
_NO_WEIGHT = 1e-14
_OF_HITS = ("position_m", "time_ns", "row")
_OF_EVENTS = ("event", "clock_ns", "source_m", "ns_per_m")


@dataclass(frozen=True)
class Pulses:
    """Event i is the hits `offsets[i]:offsets[i + 1]`, each of the antenna in `row` of a layout."""

    position_m: Floats
    time_ns: Floats  # from its event's middle
    row: Integers
    offsets: Integers
    event: Integers
    clock_ns: Integers  # the event's time
    source_m: Floats  # NaN unless it is a beacon, or a flight
    ns_per_m: Floats  # on the way from there
    antennas: int
    options: Records[FitOptions]

    def __len__(self) -> int:
        return len(self.event)

    @cached_property
    def owners(self) -> Integers:
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    @property
    def unknowns(self) -> Integers:
        """Of each event's own."""
        return np.where(np.isnan(self.source_m[:, 0]), UNKNOWNS, 1)

    def sums(self, values: Floats) -> Floats:
        """Over each event's hits."""
        return np.add.reduceat(values, self.offsets[:-1]) if len(self) else values

    def take(self, hits: NDArray[np.bool_]) -> "Pulses":
        """Events that are left with no degree of freedom go too."""
        sizes = np.bincount(self.owners, hits, len(self)).astype(int)
        stays = sizes > self.unknowns
        columns = {name: getattr(self, name)[hits & stays[self.owners]] for name in _OF_HITS}
        columns |= {name: getattr(self, name)[stays] for name in _OF_EVENTS}
        return replace(self, offsets=np.r_[0, sizes[stays].cumsum()], **columns)

    def paths_ns(self) -> Floats:
        """From a known source to each hit."""
        apart_m = np.linalg.norm(self.position_m - self.source_m[self.owners], axis=1)
        return np.asarray(apart_m * self.ns_per_m[self.owners])

    def project(self, offset_ns: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The residuals once each hit's offset is taken off, and for each hit its row of an
        orthonormal basis of what its event's fit absorbs."""
        time_ns, owners = self.time_ns - offset_ns, self.owners
        miss_ns, basis = time_ns - self.paths_ns(), np.zeros((UNKNOWNS, len(time_ns)))
        basis[0] = 1.0
        if (is_free := self.unknowns > 1).any():
            own, bounds = is_free[owners], np.r_[0, np.diff(self.offsets)[is_free].cumsum()]
            hits = self.position_m[own], time_ns[own], weight[own]
            miss_ns[own], slopes = spherical_residuals(*hits, bounds, self.options)
            basis[1:, own] = np.nan_to_num(slopes).T
        basis *= (root := np.sqrt(weight))
        white = np.nan_to_num(miss_ns) * root
        for i in range(UNKNOWNS if is_free.any() else 1):  # Gram and Schmidt, in all events at once
            for j in [*range(i)] * 2:
                basis[i] -= basis[j] * self.sums(basis[i] * basis[j])[owners]
            basis[i] /= np.sqrt(self.sums(basis[i] ** 2) + 1e-12)[owners]
            white -= basis[i] * self.sums(white * basis[i])[owners]
        return np.where(np.isnan(miss_ns), np.inf, white / root), basis.T

    def robust(self, offset_ns: Floats, sigma_ns: Floats) -> "Residuals":
        """With each event's wrong hits left out, the worst first."""
        full = sigma_ns[self.row] ** -2.0
        is_far = np.abs(self.time_ns - offset_ns) > SAME_EVENT_NS  # as when a clock is a second off
        near_ns = np.where(is_far, self.time_ns, offset_ns)
        weight = np.where(is_far, _NO_WEIGHT, 1) * full
        spare = np.diff(self.offsets) - self.sums(is_far.astype(float)) - self.unknowns
        miss_ns, basis = self.project(near_ns, weight)
        is_hopeless, most = spare < 1, None
        for attempt in range(_MOST_WRONG + 1):
            shown = np.maximum(1 - np.sum(basis**2, axis=1), 1e-3)
            pull = np.abs(miss_ns) * np.sqrt(weight / shown)
            most = most or _WRONG_SIGMAS * max(np.median(pull) / 0.67, 1.0)
            worst = np.maximum.reduceat(pull, self.offsets[:-1])
            is_hopeless |= (worst > most) & ((spare <= 2) | (attempt == _MOST_WRONG))
            if not (again := (worst > most) & ~is_hopeless).any():
                break
            own, spare = again[self.owners], spare - again
            weight = np.where(own & (pull == worst[self.owners]), _NO_WEIGHT * full, weight)
            miss_ns[own], basis[own] = self.take(own).project(near_ns[own], weight[own])
        lost = is_hopeless[self.owners]
        miss_ns = np.where(lost, np.nan, miss_ns + (near_ns - offset_ns))
        used = (weight > 0.5 * full) & ~lost
        return Residuals(miss_ns, used * weight, used[:, None] * basis)


@dataclass
class Residuals:
    miss_ns: Floats  # NaN where nothing can be said
    weight: Floats  # 0 for a hit that is left out
    basis: Floats

    @cached_property
    def shown(self) -> Floats:
        """The share of an offset that shows in a hit's residual."""
        return np.asarray(1.0 - np.sum(self.basis**2, axis=1))


def medians(values: Floats, groups: Integers, count: int) -> Floats:
    sizes = np.bincount(groups, minlength=count)
    ordered = np.r_[values[np.lexsort((values, groups))], 0.0]
    return np.where(sizes > 0, ordered[sizes.cumsum() - (sizes + 1) // 2], 0.0)
