"""Small dense linear algebra for kernels. Numba's own needs SciPy's BLAS, which is slow to load."""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.runtime.compiled import inlined, kernel

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]
Symmetric = tuple[float, float, float, float, float, float]  # xx, yx, yy, zx, zy, zz


@inlined
def unsigned(index: int) -> int:
    """An index that needs no check for counting from the end."""
    return np.uint64(index)  # type: ignore[return-value]


@inlined
def row(array: np.ndarray, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@inlined
def put(array: np.ndarray, i: int, a: Vector) -> None:
    array[i, 0], array[i, 1], array[i, 2] = a


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def unit(a: Vector) -> Vector:
    return scaled(a, 1.0 / math.sqrt(dot(a, a) + 1e-300))


@inlined
def rotate(rotations: np.ndarray, i: int, a: Vector) -> Vector:
    """rotations[i] @ a."""
    return (
        rotations[i, 0, 0] * a[0] + rotations[i, 0, 1] * a[1] + rotations[i, 0, 2] * a[2],
        rotations[i, 1, 0] * a[0] + rotations[i, 1, 1] * a[1] + rotations[i, 1, 2] * a[2],
        rotations[i, 2, 0] * a[0] + rotations[i, 2, 1] * a[1] + rotations[i, 2, 2] * a[2],
    )


@inlined
def rotate_back(rotations: np.ndarray, i: int, a: Vector) -> Vector:
    """rotations[i].T @ a."""
    return (
        rotations[i, 0, 0] * a[0] + rotations[i, 1, 0] * a[1] + rotations[i, 2, 0] * a[2],
        rotations[i, 0, 1] * a[0] + rotations[i, 1, 1] * a[1] + rotations[i, 2, 1] * a[2],
        rotations[i, 0, 2] * a[0] + rotations[i, 1, 2] * a[1] + rotations[i, 2, 2] * a[2],
    )


@inlined
def add_outer(h: Symmetric, weight: float, a: Vector) -> Symmetric:
    """h + weight a a^T."""
    x, y, z = scaled(a, weight)
    return h[0] + x * a[0], h[1] + y * a[0], h[2] + y * a[1], h[3] + z * a[0], h[4] + z * a[1], h[5] + z * a[2]


@inlined
def cholesky(h: Symmetric) -> Symmetric:
    """L with L L^T = h, and with its diagonal inverted.

    Only a pivot near 0 is raised. Damping every point would tie it to the world, and so stiffen a long chain of views.
    """
    least = 1e-11 * (h[0] + h[2] + h[5]) + 1e-200
    xx = 1.0 / math.sqrt(max(h[0], least))
    yx, zx = h[1] * xx, h[3] * xx
    yy = 1.0 / math.sqrt(max(h[2] - yx * yx, least))
    zy = (h[4] - zx * yx) * yy
    return xx, yx, yy, zx, zy, 1.0 / math.sqrt(max(h[5] - zx * zx - zy * zy, least))


@inlined
def forward(factor: Symmetric, a: Vector) -> Vector:
    """L^-1 a."""
    x = a[0] * factor[0]
    y = (a[1] - factor[1] * x) * factor[2]
    return x, y, (a[2] - factor[3] * x - factor[4] * y) * factor[5]


@inlined
def solve(h: Symmetric, a: Vector) -> Vector:
    """h^-1 a."""
    factor = cholesky(h)
    a = forward(factor, a)
    z = a[2] * factor[5]
    y = (a[1] - factor[4] * z) * factor[2]
    return (a[0] - factor[1] * y - factor[3] * z) * factor[0], y, z


@kernel
def top_eigenvector(matrix: np.ndarray) -> np.ndarray:
    """Of a small symmetric matrix, by Jacobi rotations. Overwrites `matrix`."""
    size = len(matrix)
    vectors = np.zeros((size, size))
    for i in range(size):
        vectors[i, i] = 1.0
    for _ in range(7):
        for p in range(size):
            for q in range(p + 1, size):
                if abs(matrix[p, q]) <= 1e-15 * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                theta = (matrix[q, q] - matrix[p, p]) / (2.0 * matrix[p, q])
                tangent = math.copysign(1.0, theta) / (abs(theta) + math.sqrt(theta * theta + 1.0))
                c = 1.0 / math.sqrt(tangent * tangent + 1.0)
                s = tangent * c
                for k in range(size):
                    matrix[k, p], matrix[k, q] = (
                        c * matrix[k, p] - s * matrix[k, q],
                        s * matrix[k, p] + c * matrix[k, q],
                    )
                for k in range(size):
                    matrix[p, k], matrix[q, k] = (
                        c * matrix[p, k] - s * matrix[q, k],
                        s * matrix[p, k] + c * matrix[q, k],
                    )
                    vectors[p, k], vectors[q, k] = (
                        c * vectors[p, k] - s * vectors[q, k],
                        s * vectors[p, k] + c * vectors[q, k],
                    )
    best = 0
    for i in range(size):
        if matrix[i, i] > matrix[best, best]:
            best = i
    return vectors[best]


@kernel
def nearest_rotation(m: np.ndarray, out: np.ndarray) -> None:
    """The rotation R that maximises trace(R.T m), by Horn's quaternion method."""
    k = np.empty((4, 4))
    k[0, 0], k[1, 1] = m[0, 0] + m[1, 1] + m[2, 2], m[0, 0] - m[1, 1] - m[2, 2]
    k[2, 2], k[3, 3] = m[1, 1] - m[0, 0] - m[2, 2], m[2, 2] - m[0, 0] - m[1, 1]
    k[0, 1] = k[1, 0] = m[2, 1] - m[1, 2]
    k[0, 2] = k[2, 0] = m[0, 2] - m[2, 0]
    k[0, 3] = k[3, 0] = m[1, 0] - m[0, 1]
    k[1, 2] = k[2, 1] = m[0, 1] + m[1, 0]
    k[1, 3] = k[3, 1] = m[0, 2] + m[2, 0]
    k[2, 3] = k[3, 2] = m[1, 2] + m[2, 1]
    q = top_eigenvector(k)
    w, x, y, z = q[0], q[1], q[2], q[3]
    put(out, 0, (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)))
    put(out, 1, (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)))
    put(out, 2, (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)))


@kernel
def median(values: np.ndarray) -> float:
    """The upper median, by quickselect. Reorders `values`."""
    low, high, middle = 0, len(values) - 1, len(values) // 2
    if high < 0:
        return 0.0
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    return values[middle]
