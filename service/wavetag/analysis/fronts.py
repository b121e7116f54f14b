"""Each hit's residual from its event's spherical front, for many events at once."""

import numpy as np

from wavetag_kernels.aliases import Floats, Integers, Records
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.plane.fit import fit_plane
from wavetag_kernels.plane.table import TIME, position
from wavetag_kernels.selection.sphere import fit_sphere, path_m, sight_of

_GOOD_NS = 45.0


def _fit_all(table: Floats, offsets: Integers, options: Records, out: Floats) -> None:
    ns_per_m = options[0].ns_per_m
    for event in range(len(offsets) - 1):
        rows, results = table[offsets[event] : offsets[event + 1]], out[offsets[event] :]
        fit = fit_plane(rows, len(rows), options[0])
        sight = sight_of(fit_sphere(rows, len(rows), fit, ns_per_m, _GOOD_NS).place)
        for i in range(len(rows)):
            path, slope = path_m(sight, position(rows, i))
            results[i, 0] = rows[i, TIME] - ns_per_m * path
            results[i, 1], results[i, 2], results[i, 3] = slope


def spherical_residuals(
    position_m: Floats, time_ns: Floats, weight: Floats, offsets: Integers, options: Records
) -> tuple[Floats, Floats]:
    """Up to a constant in each event; and their derivatives by the source's three coordinates."""
    table = np.column_stack([position_m, time_ns, 1.0 / weight, weight])
    arguments = table, np.ascontiguousarray(offsets, np.int64), options, np.empty((len(table), 4))
    entry(_fit_all, *arguments)(*arguments)
    return arguments[-1][:, 0], arguments[-1][:, 1:]
