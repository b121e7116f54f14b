"""What one offset for each antenna cannot describe: a clock that changes, or a misplaced beacon."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from wavetag.analysis.calibration.clocks import Pulses, medians
from wavetag.errors import InputError
from wavetag.metrics.spells import lateness
from wavetag.tags.wording import shown_time
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Floats, Integers

# A change counts if a steady clock shows it once in some thousand runs (this is Mann and Whitney's
# z, at the best of all dates), and if it is this many timing errors.
_CHANGE_Z, _CHANGE_SIGMAS, _FEWEST_HITS = 4.2, 2.0, 4
# Another place must leave this many times less to the clocks, and be that unlikely by chance.
_BETTER, _BETTER_CHANCE, _LEAST_MISFIT_NS = 4.0, 1e-3, 30.0


class Change(NamedTuple):
    sigmas: float
    words: str


def _when(time_ns: int, event: int) -> str:
    return f"event {event} ({shown_time(time_ns)})" if time_ns > NO_CLOCK_NS else f"event {event}"


def change_of(
    miss_ns: Floats, time_ns: Integers, event: Integers, sigma_ns: float
) -> Change | None:
    """From one antenna's residuals, in the order of time. Ranks make it deaf to wrong hits."""
    if (count := len(miss_ns)) < 2 * _FEWEST_HITS:
        return None
    before = np.arange(_FEWEST_HITS, count - _FEWEST_HITS + 1)

    # z = (Σ ranks − k (n + 1) / 2) / √(k (n − k) (n + 1) / 12),  for the first k of n
    excess = stats.rankdata(miss_ns).cumsum()[before - 1] - before * (count + 1) / 2
    z = np.abs(excess) / np.sqrt(before * (count - before) * (count + 1) / 12)
    cut = int(before[z.argmax()])
    early_ns, late_ns = np.median(miss_ns[:cut]), np.median(miss_ns[cut:])
    # Ranks date a step only roughly. It is where the hits turn from nearer one level to the other.
    gain_ns = np.abs(miss_ns - late_ns) - np.abs(miss_ns - early_ns)
    cut = int(gain_ns.cumsum()[:-1].argmax()) + 1
    stepped_ns = np.where(np.arange(count) < cut, early_ns, late_ns)
    sigmas = abs(late_ns - early_ns) / sigma_ns
    # Ranks cannot show that a few hits are very far off. Two tight groups far apart do.
    is_plain = np.all(np.abs(miss_ns - stepped_ns) < abs(late_ns - early_ns) / 4) and sigmas > 10
    if not (is_plain or (z.max() > _CHANGE_Z and sigmas > _CHANGE_SIGMAS)):
        return None

    is_timed = abs(time_ns[0]) > NO_CLOCK_NS and time_ns[-1] > time_ns[0]
    x = (
        (time_ns - time_ns[0]) / (time_ns[-1] - time_ns[0])
        if is_timed
        else np.linspace(0, 1, count)
    )
    every = slice(None, None, 1 + count // 500)
    slope_ns, start_ns = stats.theilslopes(miss_ns[every], x[every], method="joint")[:2]
    if np.abs(miss_ns - start_ns - slope_ns * x).sum() < np.abs(miss_ns - stepped_ns).sum():
        span = f"{_when(time_ns[0], event[0])} to {_when(time_ns[-1], event[-1])}"
        return Change(
            sigmas, f"drifts from {span}, and ends {lateness(slope_ns)} against its start"
        )
    size, when = lateness(late_ns - early_ns), _when(time_ns[cut], event[cut])
    return Change(sigmas, f"steps at {when}, and from then on is {size} against before")


def check_beacon(pulses: Pulses) -> None:
    """Offsets can explain any place. But one that needs hardly any is the true one."""
    stated_m, count = np.asarray(pulses.beacon_m), pulses.antennas
    ns_per_m, events = float(pulses.options["ns_per_m"][0]), len(pulses.offsets) - 1
    seen = np.bincount(pulses.row, minlength=count) > 0
    if (ndf := int(seen.sum()) - 4) < 2:
        return
    place_m = np.column_stack([medians(x, pulses.row, count) for x in pulses.position_m.T])[seen]

    # Each antenna's time of arrival, by a median polish of the table of events against antennas.
    arrival_ns = np.zeros(count)
    for _ in range(10):
        start_ns = medians(pulses.time_ns - arrival_ns[pulses.row], pulses.owners, events)
        arrival_ns = medians(pulses.time_ns - start_ns[pulses.owners], pulses.row, count)

    def offsets_ns(beacon_m: Floats) -> Floats:
        left_ns = arrival_ns[seen] - ns_per_m * np.linalg.norm(place_m - beacon_m[:3], axis=1)
        return np.asarray(left_ns - np.median(left_ns) - beacon_m[3:].sum())

    def misfit_ns(beacon_m: Floats) -> float:
        """The rms, without the worst fifth of the clocks."""
        squares = np.sort(offsets_ns(beacon_m) ** 2)
        return float(np.sqrt(squares[: len(squares) - ndf // 5].mean()))

    if (stated_ns := misfit_ns(stated_m)) < _LEAST_MISFIT_NS:
        return
    centre_m, size_m = place_m.mean(axis=0), np.ptp(place_m, axis=0).max()
    steps_m = size_m * np.array([[0, 0, 0.1], [1, 0, 0.1], [-1, 0, 0.1], [0, 1, 0.1], [0, -1, 0.1]])
    fits = (
        optimize.least_squares(offsets_ns, np.r_[start_m, 0.0], loss="soft_l1", f_scale=10.0).x
        for start_m in (stated_m, *(centre_m + steps_m))
    )
    best_m = min(fits, key=misfit_ns)
    gain = stated_ns / max(misfit_ns(best_m), 1e-3)
    if gain > _BETTER and stats.f.sf((gain**2 - 1) * ndf / 3, 3, ndf) < _BETTER_CHANCE:
        stated, best = (",".join(f"{x:.0f}" for x in place[:3]) for place in (stated_m, best_m))
        raise InputError(
            f"the events fit another place than --beacon={stated}: about {best}. That needs "
            f"offsets of {misfit_ns(best_m):.1f} ns, and the stated one {stated_ns:,.0f} ns. Give "
            "north, west and up in the layout's own frame"
        )
