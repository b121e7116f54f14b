"""Each hit's residual from its event's spherical front, for many events at once."""

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.plane.fit import FitOptions
from wavetag_kernels.plane.shared import fit_plane
from wavetag_kernels.plane.table import TIME, copy_row, new_table, position
from wavetag_kernels.records import Records
from wavetag_kernels.selection.sphere import path_m, ray_to
from wavetag_kernels.selection.sphere_fit import fit_sphere

_GOOD_NS = 45.0


def _fit_all(
    hits: Floats, offsets: Integers, options: Records[FitOptions], rows: Floats, out: Floats
) -> None:
    ns_per_m = options[0].ns_per_m
    for event in range(len(offsets) - 1):
        size, results = offsets[event + 1] - offsets[event], out[offsets[event] :]
        for i in range(size):
            copy_row(hits, offsets[event] + i, rows, i)
        fit = fit_plane(rows, size, options[0])
        ray = ray_to(fit_sphere(rows, size, fit, ns_per_m, _GOOD_NS).place)
        for i in range(size):
            path, slope = path_m(ray, position(rows, i))
            results[i, 0] = rows[i, TIME] - ns_per_m * path
            results[i, 1], results[i, 2], results[i, 3] = slope


def spherical_residuals(
    position_m: Floats,
    time_ns: Floats,
    weight: Floats,
    offsets: Integers,
    options: Records[FitOptions],
) -> tuple[Floats, Floats]:
    """Up to a constant in each event; and their derivatives by the source's three coordinates."""
    hits = np.ascontiguousarray(np.column_stack([position_m, time_ns, 1.0 / weight]))
    table, bounds = new_table(np.diff(offsets).max(initial=0)), np.array(offsets, np.int64)
    arguments = hits, bounds, options, table, np.empty((len(hits), 4))
    entry(_fit_all, *arguments, nogil=True)(*arguments)
    return arguments[-1][:, 0], arguments[-1][:, 1:]
