"""Robust rotation averaging: find R_i such that R_second = relative R_first on most edges.

A maximum spanning tree gives the start. Reweighted least squares then minimises the sum of the
angles, and after that a redescending loss.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gasfm_cli.geometry import rotations as so3

L1_ROUNDS, REDESCENDING_ROUNDS = 8, 5
REDESCENDING_SCALE = np.radians(3)
SETTLED_STEP = np.radians(0.05)
MAX_DENSE_VIEWS = 300  # a dense matrix of so many is quicker than importing a sparse one


@dataclass(frozen=True, eq=False)
class RelativeRotations:
    first: np.ndarray  # (num_edges,)
    second: np.ndarray  # (num_edges,)
    relative: np.ndarray  # (num_edges, 3, 3)
    weight: np.ndarray  # (num_edges,)

    def gaps(self, rotations: np.ndarray) -> np.ndarray:
        return rotations[self.second].transpose(0, 2, 1) @ self.relative @ rotations[self.first]


class DisjointSets:
    def __init__(self, size: int) -> None:
        self.parent = list(range(size))

    def find(self, item: int) -> int:
        while self.parent[item] != item:
            self.parent[item] = self.parent[self.parent[item]]
            item = self.parent[item]
        return item

    def join(self, a: int, b: int) -> bool:
        """False if they were together already."""
        a, b = self.find(a), self.find(b)
        self.parent[max(a, b)] = min(a, b)
        return a != b

    def labels(self) -> np.ndarray:
        return np.array([self.find(item) for item in range(len(self.parent))])


def _spanning_tree(edges: RelativeRotations, num_views: int) -> tuple[np.ndarray, np.ndarray]:
    sets, tree = DisjointSets(num_views), defaultdict(list)
    order = np.argsort(-edges.weight, kind="stable")
    for edge, a, b in zip(order.tolist(), edges.first[order].tolist(), edges.second[order].tolist(), strict=True):
        if sets.join(a, b):
            tree[a].append((b, edges.relative[edge]))
            tree[b].append((a, edges.relative[edge].T))
    labels, rotations = sets.labels(), np.tile(np.eye(3), (num_views, 1, 1))
    pending = [(root, -1) for root in np.unique(labels).tolist()]
    while pending:
        view_idx, parent = pending.pop()
        for child, relative in tree[view_idx]:
            if child != parent:
                rotations[child] = relative @ rotations[view_idx]
                pending.append((child, view_idx))
    return rotations, labels


def _solve_laplacian(edges: RelativeRotations, weight: np.ndarray, gaps: np.ndarray, num_views: int) -> np.ndarray:
    """The least-squares x (num_views, 3) of x_second - x_first = gaps."""
    a, b, views = edges.first, edges.second, np.arange(num_views)
    rows, columns = np.concatenate([a, b, a, b, views]), np.concatenate([a, b, b, a, views])
    values = np.concatenate([weight, weight, -weight, -weight, np.full(num_views, 1e-9 * weight.mean())])
    rhs = np.stack(
        [np.bincount(b, weight * g, num_views) - np.bincount(a, weight * g, num_views) for g in gaps.T], axis=1
    )
    if num_views <= MAX_DENSE_VIEWS:
        return np.linalg.solve(np.bincount(rows * num_views + columns, values).reshape(num_views, num_views), rhs)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    return splu(csc_array((values, (rows, columns)))).solve(rhs)


def _l1_trust(angles: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(angles, 5e-3)


def _redescending_trust(angles: np.ndarray) -> np.ndarray:
    return (1 + (angles / REDESCENDING_SCALE) ** 2) ** -2


def average_rotations(edges: RelativeRotations, num_views: int) -> tuple[np.ndarray, np.ndarray]:
    """Rotations (num_views, 3, 3), and a label for each view's connected component."""
    rotations, labels = _spanning_tree(edges, num_views)
    for trust_of, max_rounds in ((_l1_trust, L1_ROUNDS), (_redescending_trust, REDESCENDING_ROUNDS)):
        for _ in range(max_rounds):
            gaps = so3.log(edges.gaps(rotations))
            steps = _solve_laplacian(edges, edges.weight * trust_of(np.linalg.norm(gaps, axis=1)), gaps, num_views)
            rotations = rotations @ so3.exp(steps)
            if np.abs(steps).max() < SETTLED_STEP:
                break
    return rotations, labels
