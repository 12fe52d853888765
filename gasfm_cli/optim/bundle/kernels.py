"""The bundle's kernels. The algebra is that of `schur.py`.

The unknowns come in blocks of six. An observation touches one block per slot: its view's pose or else its
frame's and its sensor's, and its lens's terms.
Z is summed per block and point before the products are taken, so a shared lens costs as little as one more view.
"""

from __future__ import annotations

import math

import numpy as np

from gasfm_cli.geometry.camera.projection import ASPECT, FOCAL, NUM_TERMS, by_lens, pixel_residual
from gasfm_cli.geometry.small_matrices import (
    Symmetric,
    Vector,
    add_outer,
    cholesky,
    cross,
    dot,
    forward,
    minus,
    plus,
    rotate_back,
    scaled,
    solve,
    unsigned,
)
from gasfm_cli.optim.residuals import Point, project, robust
from gasfm_cli.optim.schur import move_point
from gasfm_cli.runtime.compiled import inlined, kernel

POSE, LENS, FRAME = 0, 6, 6 + NUM_TERMS  # where a slot's columns start in an observation's Jacobian
POINT_STEPS, POINT_TOLERANCE = 2, 5e-3
UNSEEN_PX = 1e4  # the error of a point behind a pinhole

Data = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # track_start, view, xy, say
Optics = tuple[np.ndarray, np.ndarray, np.ndarray]  # per view: cam_from_world, the lens's kind, and its table
Loss = tuple[int, float]  # its kind, and its scale in pixels


@inlined
def _point_system(
    data: Data, optics: Optics, j: int, x: Point, loss: Loss, weights: np.ndarray, frozen: bool
) -> tuple[float, Symmetric, Vector]:
    """Track j's cost, V and h. If `frozen`, with the `weights` of an earlier state, and no cost."""
    (track_start, view, xy, _), (cameras, kinds, table) = data, optics
    total, hessian, gradient = 0.0, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for obs in range(np.uint64(track_start[j]), np.uint64(track_start[j + 1])):
        i = unsigned(view[obs])
        visible, r, gx, gy, _, _ = pixel_residual(kinds[i], table, i, project(cameras, i, x), (xy[obs, 0], xy[obs, 1]))
        if frozen:
            weight = weights[obs]
        else:
            value, weight = robust(loss[0], loss[1], r[0] ** 2 + r[1] ** 2 if visible else UNSEEN_PX**2)
            total += value
        bx, by = rotate_back(cameras, i, gx), rotate_back(cameras, i, gy)
        hessian = add_outer(add_outer(hessian, weight, bx), weight, by)
        gradient = plus(plus(gradient, weight * r[0], bx), weight * r[1], by)
    return total, hessian, gradient


@kernel
def solve_points(
    data: Data, optics: Optics, points: np.ndarray, loss: Loss, weights: np.ndarray, low: int, high: int
) -> float:
    """Gauss-Newton on the points `low:high`, in place. Returns their cost.

    After a step of the cameras all errors are large, and a robust loss would let go of good observations. So the
    first step keeps the `weights` from before it, if there are any.
    """
    track_start, view, say, total = data[0], data[1], data[3], 0.0
    for j in range(low, high):
        if track_start[j] == track_start[j + 1]:
            continue
        x = trial = (points[j, 0], points[j, 1], points[j, 2], 1.0)
        best, step, steps = np.inf, (0.0, 0.0, 0.0), 0
        for attempt in range(POINT_STEPS + 4):
            frozen = attempt == 0 and len(weights) > 0
            value, hessian, gradient = _point_system(data, optics, j, trial, loss, weights, frozen)
            if frozen:
                step = scaled(solve(hessian, gradient), -1.0)
            elif value < best:
                x, best, step = trial, value, scaled(solve(hessian, gradient), -1.0)
                if steps >= POINT_STEPS or -dot(step, gradient) < POINT_TOLERANCE * value + 1e-12:
                    break
                steps += 1
            else:
                step = scaled(step, 0.25)
            trial = move_point(x, step, optics[0], view[track_start[j]], False, False)
        points[j, 0], points[j, 1], points[j, 2] = x[0], x[1], x[2]
        total += say[j] * best
    return total


@kernel
def pixel_residuals(
    view: np.ndarray, track: np.ndarray, xy: np.ndarray, optics: Optics, points: np.ndarray
) -> np.ndarray:
    """(num_obs, 2) projections less observations."""
    (cameras, kinds, table), out = optics, np.empty((len(view), 2))
    for obs in range(len(view)):
        i, j = view[obs], track[obs]
        y = project(cameras, i, (points[j, 0], points[j, 1], points[j, 2], 1.0))
        visible, r, _, _, _, _ = pixel_residual(kinds[i], table, i, y, (xy[obs, 0], xy[obs, 1]))
        out[obs, 0], out[obs, 1] = r if visible else (UNSEEN_PX, 0.0)
    return out


@kernel
def eliminate_points(
    data: Data,
    optics: Optics,
    points: np.ndarray,
    loss: Loss,
    slots: tuple[np.ndarray, np.ndarray],
    rig_layout: np.ndarray,
    pattern: tuple[np.ndarray, np.ndarray, int],
    weights: np.ndarray,
    low: int,
    high: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of the points `low:high` in the reduced matrix's stored blocks, its right side and U's diagonal.

    `slots` has each view's blocks (num_views, num_slots), -1 for none, and each slot's first column in the Jacobian.
    With `pattern` = (origin, place, count), block (a, b) for b <= a is stored at `place[origin[a] + b]`.
    `mounts` has each view's sensor_from_rig, or no rows. Fills `weights` (num_obs,).
    """
    (track_start, view, xy, say), (cameras, kinds, table) = data, optics
    (block_of, columns), (origin, place, count) = slots, pattern
    num_slots, longest = len(columns), 1
    for j in range(low, high):
        longest = max(longest, track_start[j + 1] - track_start[j])
    matrix, rhs, diagonal = np.zeros((count, 6, 6)), np.zeros((len(origin), 6)), np.zeros((len(origin), 6))
    jacobian, by_point = np.zeros((2, FRAME + 6)), np.empty((longest, 2, 3))
    kept = np.empty((longest, 16))  # per observation: Y, the rows by Y, r, the root of its weight, ideal, bent
    z, blocks, position = (
        np.empty((longest * num_slots, 3, 6)),
        np.empty(longest * num_slots, np.int64),
        np.full(len(origin), -1),
    )
    for j in range(low, high):
        first, length = track_start[j], track_start[j + 1] - track_start[j]
        x = (points[j, 0], points[j, 1], points[j, 2], 1.0)
        hessian, gradient = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        for a in range(length):
            obs, i = unsigned(first + a), unsigned(view[first + a])
            y = project(cameras, i, x)
            visible, r, gx, gy, ideal, bent = pixel_residual(kinds[i], table, i, y, (xy[obs, 0], xy[obs, 1]))
            weights[obs] = visible * robust(loss[0], loss[1], r[0] ** 2 + r[1] ** 2)[1]
            root = math.sqrt(say[j] * weights[obs])
            gx, gy, r = scaled(gx, root), scaled(gy, root), (root * r[0], root * r[1])
            bx, by = rotate_back(cameras, i, gx), rotate_back(cameras, i, gy)
            hessian = add_outer(add_outer(hessian, 1.0, bx), 1.0, by)
            gradient = plus(plus(gradient, r[0], bx), r[1], by)
            for k in range(3):
                by_point[a, 0, k], by_point[a, 1, k] = bx[k], by[k]
                kept[a, k], kept[a, 3 + k], kept[a, 6 + k] = y[k], gx[k], gy[k]
            kept[a, 9], kept[a, 10], kept[a, 11] = r[0], r[1], root
            kept[a, 12], kept[a, 13], kept[a, 14], kept[a, 15] = ideal[0], ideal[1], bent[0], bent[1]
        factor = cholesky(hessian)
        pull, used = forward(factor, gradient), 0
        for a in range(length):
            i, y, root = unsigned(view[first + a]), (kept[a, 0], kept[a, 1], kept[a, 2]), kept[a, 11]
            for k in range(2):
                g = (kept[a, 3 + 3 * k], kept[a, 4 + 3 * k], kept[a, 5 + 3 * k])
                jacobian[k, 0], jacobian[k, 1], jacobian[k, 2] = cross(y, g)
                jacobian[k, 3], jacobian[k, 4], jacobian[k, 5] = g
                if len(rig_layout):  # the same, in the rig's frame
                    g, arm = (
                        rotate_back(rig_layout, i, g),
                        minus(y, (rig_layout[i, 0, 3], rig_layout[i, 1, 3], rig_layout[i, 2, 3])),
                    )
                    turn = cross(rotate_back(rig_layout, i, arm), g)
                    for p in range(3):
                        jacobian[k, FRAME + p], jacobian[k, FRAME + 3 + p] = turn[p], g[p]
            if num_slots > 1:
                ideal, bent = (kept[a, 12], kept[a, 13]), (kept[a, 14], kept[a, 15])
                by_lens(root * table[i, FOCAL], root * table[i, ASPECT], root, ideal, bent, jacobian, LENS)
            bx = forward(factor, (by_point[a, 0, 0], by_point[a, 0, 1], by_point[a, 0, 2]))
            by = forward(factor, (by_point[a, 1, 0], by_point[a, 1, 1], by_point[a, 1, 2]))
            rx, ry = dot(bx, pull) - kept[a, 9], dot(by, pull) - kept[a, 10]
            for slot in range(num_slots):
                if block_of[i, slot] < 0:
                    continue
                block = np.uint64(block_of[i, slot])
                if position[block] < 0:
                    position[block], blocks[used] = used, block_of[i, slot]
                    for k in range(3):
                        for p in range(6):
                            z[used, k, p] = 0.0
                    used += 1
                at, jx, jy = (
                    np.uint64(position[block]),
                    _six(jacobian, 0, columns[slot]),
                    _six(jacobian, 1, columns[slot]),
                )
                for p in range(6):
                    rhs[block, p] += jx[p] * rx + jy[p] * ry
                    diagonal[block, p] += jx[p] * jx[p] + jy[p] * jy[p]
                    for k in range(3):
                        z[at, k, p] += jx[p] * bx[k] + jy[p] * by[k]
                for other in range(num_slots):
                    if 0 <= block_of[i, other] <= block_of[i, slot]:
                        at = np.uint64(place[origin[block] + block_of[i, other]])
                        ox, oy = _six(jacobian, 0, columns[other]), _six(jacobian, 1, columns[other])
                        for p in range(6):
                            for q in range(6):
                                matrix[at, p, q] += jx[p] * ox[q] + jy[p] * oy[q]
        for a in range(used):
            position[blocks[a]] = -1
            for b in range(a + 1):
                u, v = (np.uint64(a), np.uint64(b)) if blocks[a] >= blocks[b] else (np.uint64(b), np.uint64(a))
                at = np.uint64(place[np.uint64(origin[np.uint64(blocks[u])] + blocks[v])])
                z0, z1, z2 = _six(z[v], 0, 0), _six(z[v], 1, 0), _six(z[v], 2, 0)
                for p in range(6):
                    own = z[u, 0, p], z[u, 1, p], z[u, 2, p]
                    for q in range(6):
                        matrix[at, p, q] -= own[0] * z0[q] + own[1] * z1[q] + own[2] * z2[q]
    return matrix, rhs, diagonal


@inlined
def _six(array: np.ndarray, i: int, first: int) -> tuple[float, float, float, float, float, float]:
    """Six values of a row, held in registers."""
    at, one = np.uint64(first), np.uint64(1)
    a, b, c = at + one, at + one + one, at + one + one + one
    return array[i, at], array[i, a], array[i, b], array[i, c], array[i, c + one], array[i, c + one + one]
