"""GRAND's measure of polarisation (arXiv:2202.06846).

A shower's electric field lies along k × B, so it has nothing along the magnetic field B.
"""

import math

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, dot
from wavetag_kernels.native.compiler import inline


@inline
def share_along(arms: Vector, field: Vector) -> float:
    """|V·B| / (|V| |B|), for the sizes V of a pulse in three arms. NaN if they are no sizes.

    Sizes have lost their signs. For a shower the vertical term of V·B cancels the main horizontal
    one, so it is given the opposite sign, in either hemisphere.
    """
    main = field.x if abs(field.x) >= abs(field.y) else field.y
    field = Vector(field.x, field.y, -abs(field.z) if main >= 0.0 else abs(field.z))
    sizes = Vector(abs(arms.x), abs(arms.y), abs(arms.z))
    return abs(dot(sizes, field)) / math.sqrt(dot(sizes, sizes) * dot(field, field))


@inline
def insert(ordered: Floats, count: int, value: float) -> None:
    """Among the first `count`, which stay in order."""
    while count and ordered[count - 1] > value:
        ordered[count], count = ordered[count - 1], count - 1
    ordered[count] = value


@inline
def median_of(ordered: Floats, count: int) -> float:
    return float(0.5 * (ordered[(count - 1) // 2] + ordered[count // 2])) if count else math.nan
