"""What offsets cannot describe: a clock that changes at an unknown time, or a misplaced beacon."""

import numpy as np
from scipy import optimize, stats

from wavetag.analysis.calibration import clocks
from wavetag.analysis.calibration.histories import faults_of
from wavetag.analysis.calibration.pulses import Pulses, medians
from wavetag.errors import InputError
from wavetag_kernels.aliases import Floats

# Another place must leave this many times less to the clocks, and be that unlikely by chance.
_BETTER, _BETTER_CHANCE, _LEAST_MISFIT_NS = 4.0, 1e-3, 30.0


def changing_clocks(pulses: Pulses, sigma_ns: Floats, seed: int) -> dict[int, str]:
    """For events without a clock, by row. Their order stands in for their time."""
    x = np.linspace(0, 1, len(pulses))
    found, faults = clocks.solve(pulses, x, sigma_ns, seed), {}
    for row in np.flatnonzero(found.measured).tolist():
        own = pulses.owners[pulses.row == row]
        words = faults_of(found, row, x[own], None, pulses.event[own])
        if changes := [each for each in words if not each.startswith("is ")]:
            faults[row] = f"{', and '.join(changes)}, so no one offset fits it"
    return faults


def check_beacon(pulses: Pulses) -> None:
    """Offsets can explain any place. But one that needs hardly any is the true one."""
    stated_m, count = pulses.source_m[0], pulses.antennas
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
