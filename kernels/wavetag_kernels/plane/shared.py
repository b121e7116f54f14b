"""The plane fit of one event, compiled once for all of the trigger's stages."""

import numpy as np

from wavetag_kernels.aliases import Floats, Record
from wavetag_kernels.native.compiler import part
from wavetag_kernels.plane import fit
from wavetag_kernels.plane.fit import OPTIONS, PlaneFit
from wavetag_kernels.plane.table import new_table

# Examples of arguments, for `part`.
A_TABLE, SOME_OPTIONS = new_table(1), np.zeros(1, OPTIONS)[0]


@part(table=A_TABLE, options=SOME_OPTIONS)
def fit_plane(table: Floats, n: int, options: Record) -> PlaneFit:
    return fit.fit_plane(table, n, options)
