"""The plane fit of one event, compiled once for all of the trigger's stages."""

from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import part
from wavetag_kernels.plane import fit
from wavetag_kernels.plane.fit import FitOptions, PlaneFit
from wavetag_kernels.plane.table import new_table

A_TABLE = new_table(1)  # an example, for `part`


@part(table=A_TABLE)
def fit_plane(table: Floats, n: int, options: FitOptions) -> PlaneFit:
    return fit.fit_plane(table, n, options)
