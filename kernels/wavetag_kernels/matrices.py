"""3×3 matrices, as three rows."""

from typing import NamedTuple

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import Vector, add_scaled, dot, scaled
from wavetag_kernels.native.compiler import inline, kernel


class Matrix(NamedTuple):
    x: Vector
    y: Vector
    z: Vector


@inline
def vector_at(numbers: Floats) -> Vector:
    return Vector(numbers[0], numbers[1], numbers[2])


@inline
def put_vector(numbers: Floats, v: Vector) -> None:
    numbers[0], numbers[1], numbers[2] = v


@kernel
def matrix_at(numbers: Floats) -> Matrix:
    """From nine numbers in a row."""
    n = numbers
    return Matrix(Vector(n[0], n[1], n[2]), Vector(n[3], n[4], n[5]), Vector(n[6], n[7], n[8]))


@kernel
def put_matrix(numbers: Floats, m: Matrix) -> None:
    for row in range(3):
        for column in range(3):
            numbers[3 * row + column] = m[row][column]


@kernel
def about(u: Vector, across: float, along: float) -> Matrix:
    """With the eigenvalue `along` for the unit vector `u`, and `across` for the other two."""
    v = scaled(u, along - across)
    return Matrix(
        Vector(across + v.x * u.x, v.x * u.y, v.x * u.z),
        Vector(v.x * u.y, across + v.y * u.y, v.y * u.z),
        Vector(v.x * u.z, v.y * u.z, across + v.z * u.z),
    )


@kernel
def plus(a: Matrix, b: Matrix, factor: float) -> Matrix:
    return Matrix(
        add_scaled(a.x, b.x, factor), add_scaled(a.y, b.y, factor), add_scaled(a.z, b.z, factor)
    )


@inline
def times(m: Matrix, factor: float) -> Matrix:
    return plus(m, m, factor - 1.0)


@kernel
def transposed(m: Matrix) -> Matrix:
    x, y, z = m
    return Matrix(Vector(x.x, y.x, z.x), Vector(x.y, y.y, z.y), Vector(x.z, y.z, z.z))


@kernel
def apply(m: Matrix, v: Vector) -> Vector:
    return Vector(dot(m.x, v), dot(m.y, v), dot(m.z, v))


@kernel
def product(a: Matrix, b: Matrix) -> Matrix:
    columns = transposed(b)
    return Matrix(apply(columns, a.x), apply(columns, a.y), apply(columns, a.z))


@inline
def quadratic(m: Matrix, v: Vector) -> float:
    return dot(v, apply(m, v))


@kernel
def inverse(m: Matrix) -> Matrix:
    """Of a symmetric, positive one, through LDLᵀ. Cofactors would square its condition."""
    per_x = 1.0 / m.x.x
    a, b = m.x.y * per_x, m.x.z * per_x
    per_y = 1.0 / (m.y.y - a * m.x.y)
    yz = m.y.z - a * m.x.z
    c = yz * per_y
    per_z = 1.0 / (m.z.z - b * m.x.z - c * yz)
    d = a * c - b
    xy, xz, yz = -a * per_y - c * d * per_z, d * per_z, -c * per_z
    xx, yy = per_x + a * a * per_y + d * d * per_z, per_y + c * c * per_z
    return Matrix(Vector(xx, xy, xz), Vector(xy, yy, yz), Vector(xz, yz, per_z))
