"""The fundamental matrix and the homography inside RANSAC: their errors, minimal solvers and least-squares fits.

Points are (4, num_matches) float32: x and y in the first photo, then in the second, centred and scaled to about 1.
A model is a 3 x 3 matrix, row by row. Degenerate matches may give one that is not finite, which then has no inliers.
"""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.runtime.compiled import inlined

# The kinds of model.
EPIPOLAR = 0  # F with x2' F x1 = 0, from seven matches
PLANAR = 1  # H with x2 ~ H x1, from four
PARALLAX = 2  # F, from a known H and two matches off its plane

MIN_EQUATIONS = 10  # for a least-squares fit
MIN_GRADIENT = 1e-3  # of a unit F's squared residual, so that a match at the epipoles does not outweigh the rest
RIDGE = 1e-13  # for each equation; it keeps the normal equations of exact matches solvable
INVERSE_ITERATIONS = 3

Vector = tuple[float, float, float]


@inlined
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _rows(model: np.ndarray) -> tuple[Vector, Vector, Vector]:
    return (model[0], model[1], model[2]), (model[3], model[4], model[5]), (model[6], model[7], model[8])


@inlined
def _match(points: np.ndarray, i: int) -> tuple[Vector, Vector]:
    return (np.float64(points[0, i]), np.float64(points[1, i]), 1.0), (
        np.float64(points[2, i]),
        np.float64(points[3, i]),
        1.0,
    )


@inlined
def _epipole(model: np.ndarray) -> Vector:
    """In the first photo, of unit length: the direction that is most nearly at right angles to all rows."""
    top, middle, bottom = _rows(model)
    epipole = _cross(top, middle)
    for other in (_cross(top, bottom), _cross(middle, bottom)):
        if _dot(other, other) > _dot(epipole, epipole):
            epipole = other
    length = math.sqrt(_dot(epipole, epipole))
    return epipole[0] / length, epipole[1] / length, epipole[2] / length


@inlined
def squared_errors(kind: int, points: np.ndarray, model: np.ndarray, errors: np.ndarray) -> None:
    """Sampson's distance for F, and the distance in the second photo for H."""
    a, b, c = np.float32(model[0]), np.float32(model[1]), np.float32(model[2])
    d, e, f = np.float32(model[3]), np.float32(model[4]), np.float32(model[5])
    g, h, k = np.float32(model[6]), np.float32(model[7]), np.float32(model[8])
    for i in range(len(errors)):
        x1, y1, x2, y2 = points[0, i], points[1, i], points[2, i], points[3, i]
        u, v, w = a * x1 + b * y1 + c, d * x1 + e * y1 + f, g * x1 + h * y1 + k
        if kind == PLANAR:
            errors[i] = ((u - w * x2) * (u - w * x2) + (v - w * y2) * (v - w * y2)) / (w * w)
        else:
            residual = u * x2 + v * y2 + w
            s, t = a * x2 + d * y2 + g, b * x2 + e * y2 + h
            errors[i] = residual * residual / (u * u + v * v + s * s + t * t)


@inlined
def _add_equations(kind: int, first: Vector, second: Vector, weight: float, equations: np.ndarray, at: int) -> None:
    """Write a match's linear equations on a model into the columns from `at` on: two for H, and one for F."""
    for i in range(3):
        value = weight * first[i]
        if kind == PLANAR:
            equations[i, at] = equations[3 + i, at + 1] = value
            equations[3 + i, at] = equations[i, at + 1] = 0.0
            equations[6 + i, at] = -second[0] * value
            equations[6 + i, at + 1] = -second[1] * value
        else:
            equations[i, at] = second[0] * value
            equations[3 + i, at] = second[1] * value
            equations[6 + i, at] = value


@inlined
def _complete_basis(columns: np.ndarray, count: int) -> None:
    """By Gram and Schmidt. The columns (9, 9) from `count` on become the null space of those before."""
    for column in range(count, 9):
        for i in range(9):
            columns[i, column] = 1.0 / (1 + (i * column) % 11)  # any that are unlikely to depend on the rest
    for column in range(9):
        squared_length = 1e-300
        for i in range(9):
            squared_length += columns[i, column] * columns[i, column]
        for later in range(column + 1, 9):
            overlap = 0.0
            for i in range(9):
                overlap += columns[i, column] * columns[i, later]
            for i in range(9):
                columns[i, later] -= overlap / squared_length * columns[i, column]
        if column >= count:
            for i in range(9):
                columns[i, column] /= math.sqrt(squared_length)


@inlined
def _mix(basis: np.ndarray, share: float, model: np.ndarray) -> float:
    """Set the model to the last column of `basis` and a `share` of the one before. Returns its determinant."""
    for i in range(9):
        model[i] = basis[i, 8] + share * basis[i, 7]
    top, middle, bottom = _rows(model)
    return _dot(top, _cross(middle, bottom))


@inlined
def _is_oriented(model: np.ndarray, points: np.ndarray, sample: np.ndarray) -> bool:
    """Whether the sampled points can all lie in front of both cameras. Most chance models fail this."""
    epipole = _epipole(model)
    top, middle, bottom = _rows(model)
    num_positive = 0
    for i in sample:
        first, second = _match(points, i)
        line = _cross(epipole, first)  # it must point the same way as F' x2 for all, or the other way for all
        num_positive += _dot(second, (_dot(top, line), _dot(middle, line), _dot(bottom, line))) > 0
    return num_positive == 0 or num_positive == len(sample)


@inlined
def _from_parallax(points: np.ndarray, sample: np.ndarray, plane: np.ndarray, model: np.ndarray) -> None:
    """F = [e]x H. The epipole e is where the lines meet that join each match to its place on the plane."""
    top, middle, bottom = _rows(plane)
    line = epipole = (0.0, 0.0, 0.0)
    for i in sample:
        first, second = _match(points, i)
        previous, line = line, _cross((_dot(top, first), _dot(middle, first), _dot(bottom, first)), second)
        epipole = _cross(previous, line)
    length = math.sqrt(_dot(epipole, epipole))
    for i in range(3):
        x, y, z = _cross(epipole, (top[i], middle[i], bottom[i]))
        model[i], model[3 + i], model[6 + i] = x / length, y / length, z / length


@inlined
def minimal_models(
    kind: int, points: np.ndarray, sample: np.ndarray, plane: np.ndarray, basis: np.ndarray, models: np.ndarray
) -> int:
    """Write the models that fit the `sample` exactly into `models` (3, 9). Returns their number."""
    if kind == PARALLAX:
        _from_parallax(points, sample, plane, models[0])
        return 1
    per_match = 2 if kind == PLANAR else 1
    for i in range(len(sample)):
        first, second = _match(points, sample[i])
        _add_equations(kind, first, second, 1.0, basis, per_match * i)
    _complete_basis(basis, per_match * len(sample))
    constant = _mix(basis, 0.0, models[0])
    if kind == PLANAR:
        return 1

    # The determinant of F is 0, and a cubic in the share: with t = share + shift, it is t^3 - 3 q t + 2 r.
    at_one, at_minus_one = _mix(basis, 1.0, models[0]), _mix(basis, -1.0, models[0])
    square = (at_one + at_minus_one) / 2 - constant
    cube = (_mix(basis, 2.0, models[0]) - constant - 4 * square - at_one + at_minus_one) / 6
    linear = (at_one - at_minus_one) / 2 - cube
    shift = square / cube / 3
    q = shift * shift - linear / cube / 3
    r = shift * shift * shift + (constant - shift * linear) / cube / 2
    discriminant = r * r - q * q * q
    count = 0
    for root in range(3 if discriminant < 0 else 1):
        if discriminant < 0:
            t = -2 * math.sqrt(q) * math.cos((math.acos(r / (q * math.sqrt(q))) + 2 * math.pi * root) / 3)
        else:
            term = -math.copysign(math.pow(abs(r) + math.sqrt(discriminant), 1 / 3), r)
            t = term + q / term
        _mix(basis, t - shift, models[count])
        count += _is_oriented(models[count], points, sample)
    return count


@inlined
def _least_eigenvector(equations: np.ndarray, count: int, factor: np.ndarray, vector: np.ndarray) -> None:
    """Of the normal matrix of `count` equations, by inverse iteration from `vector` with Cholesky's factor."""
    for i in range(9):
        for j in range(i + 1):
            total = 0.0
            for equation in range(count):
                total += equations[i, equation] * equations[j, equation]
            if i == j:
                total += RIDGE * count
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(total) if i == j else total / factor[j, j]
    for _ in range(INVERSE_ITERATIONS):
        for i in range(9):
            for k in range(i):
                vector[i] -= factor[i, k] * vector[k]
            vector[i] /= factor[i, i]
        squared_length = 0.0
        for i in range(8, -1, -1):
            for k in range(i + 1, 9):
                vector[i] -= factor[k, i] * vector[k]
            vector[i] /= factor[i, i]
            squared_length += vector[i] * vector[i]
        for i in range(9):
            vector[i] /= math.sqrt(squared_length)


@inlined
def refit(
    kind: int,
    points: np.ndarray,
    errors: np.ndarray,
    limit: float,
    equations: np.ndarray,
    factor: np.ndarray,
    model: np.ndarray,
) -> None:
    """Fit the model to the matches whose `errors` are under the `limit`, if they are enough."""
    top, middle, bottom = _rows(model)
    min_gradient = MIN_GRADIENT * (_dot(top, top) + _dot(middle, middle) + _dot(bottom, bottom))
    per_match = 2 if kind == PLANAR else 1
    count = 0
    for i in range(len(errors)):
        if errors[i] < limit:
            first, second = _match(points, i)
            weight = 1.0
            if kind != PLANAR:  # so that the residual is Sampson's distance
                u, v = _dot(top, first), _dot(middle, first)
                s, t = _dot((top[0], middle[0], bottom[0]), second), _dot((top[1], middle[1], bottom[1]), second)
                weight = math.sqrt(min_gradient / (u * u + v * v + s * s + t * t + min_gradient))
            _add_equations(kind, first, second, weight, equations, per_match * count)
            count += 1
    if per_match * count < MIN_EQUATIONS:
        return
    _least_eigenvector(equations, per_match * count, factor, model)
    if kind != PLANAR:  # F has rank 2
        epipole = _epipole(model)
        for i, row in enumerate(_rows(model)):
            for j in range(3):
                model[3 * i + j] -= _dot(row, epipole) * epipole[j]
