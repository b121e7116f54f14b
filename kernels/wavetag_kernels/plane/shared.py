"""The plane fit of one event, compiled once for all of the trigger's stages."""

from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.plane import fit
from wavetag_kernels.plane.fit import FitOptions, PlaneFit, Solution
from wavetag_kernels.plane.table import new_table

A_TABLE = new_table(1)  # an example, for `part`


@part(table=A_TABLE)
def solve(table: Floats, n: int, options: FitOptions) -> Solution:
    return fit.solve(table, n, options)


@inline
def fit_plane(table: Floats, n: int, options: FitOptions) -> PlaneFit:
    return solve(table, n, options).fit
