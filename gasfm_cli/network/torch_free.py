"""The gated, aligned GraphAttentionSfm in NumPy and Numba, for inference on the CPU.

Importing torch takes longer than reconstructing most scenes, so the default path avoids it.
This file mirrors `model.py` and `heads.py`; a test checks that their outputs agree.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import safetensors.numpy

from gasfm_cli.geometry.rotations import from_quaternions
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import Features, Stack
from gasfm_cli.network.predictor import Outputs, Predictor
from gasfm_cli.runtime.compiled import kernel

ZERO = np.float32(0)
SLOPE = np.float32(0.2)  # of GATv2's leaky ReLU


@kernel
def _norm(x: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """ReLU(LayerNorm(x))."""
    out, width = np.empty(x.shape, np.float32), x.shape[1]
    for i in range(len(x)):
        mean, variance = ZERO, ZERO
        for k in range(width):
            mean += x[i, k]
        mean /= np.float32(width)
        for k in range(width):
            variance += (x[i, k] - mean) * (x[i, k] - mean)
        factor = np.float32(1.0 / math.sqrt(variance / width + 1e-5))
        for k in range(width):
            out[i, k] = max((x[i, k] - mean) * factor * weight[k] + bias[k], ZERO)
    return out


@kernel
def _attend(values: np.ndarray, queries: np.ndarray, att: np.ndarray, target: np.ndarray) -> np.ndarray:
    """GATv2's weighted mean of each target's values. A source with the target -1 is left out."""
    heads, width, flat = att.shape[1], values.shape[1], att.reshape(-1)
    head_width, terms = width // heads, np.empty(width, np.float32)
    scores, top = np.empty((len(values), heads), np.float32), np.full((len(queries), heads), -np.inf, np.float32)
    for i in range(len(values)):
        if target[i] >= 0:
            t = np.uint64(target[i])
            for k in range(width):
                mixed = values[i, k] + queries[t, k]
                terms[k] = flat[k] * max(mixed, SLOPE * mixed)
            for h in range(heads):
                score = ZERO
                for k in range(head_width):
                    score += terms[np.uint64(h * head_width + k)]
                scores[i, h], top[t, h] = score, max(top[t, h], score)
    out, total = np.zeros(queries.shape, np.float32), np.full(top.shape, 1e-16, np.float32)
    for i in range(len(values)):
        if target[i] >= 0:
            t = np.uint64(target[i])
            for h in range(heads):
                weight = np.exp(scores[i, h] - top[t, h])
                total[t, h] += weight
                for k in range(head_width):
                    terms[np.uint64(h * head_width + k)] = weight
            for k in range(width):
                out[t, k] += terms[k] * values[i, k]
    for j in range(len(out)):
        for k in range(width):
            out[j, k] /= total[j, k // head_width]
    return out


@kernel
def _update_obs(
    obs: np.ndarray, own: np.ndarray, views: np.ndarray, points: np.ndarray, view: np.ndarray, point: np.ndarray
) -> None:
    width = np.uint64(obs.shape[1])
    for i in range(len(obs)):
        v, s = np.uint64(view[i]), np.uint64(point[i])
        for k in range(width):
            gate, pair = k + width, k + width + width
            gated = own[i, gate] * (views[v, gate] + points[s, gate]) + views[v, pair] * points[s, pair]
            obs[i, k] += np.float32(0.25) * (own[i, k] + views[v, k] + points[s, k] + gated)


class TorchFreePredictor(Predictor):
    parallel = True

    def __init__(self, path: Path, config: NetworkConfig) -> None:
        self.config = config
        self.weights = safetensors.numpy.load_file(path)

    def _linear(self, name: str, x: np.ndarray) -> np.ndarray:
        if f"{name}.weight" not in self.weights:  # the widths are equal
            return x
        out = x @ self.weights[f"{name}.weight"].T
        if f"{name}.bias" in self.weights:
            out += self.weights[f"{name}.bias"]
        return out

    def _norm(self, name: str, x: np.ndarray) -> np.ndarray:
        return _norm(x, self.weights[f"{name}.0.weight"], self.weights[f"{name}.0.bias"])

    def _norm_linear(self, name: str, x: np.ndarray) -> np.ndarray:
        return self._linear(f"{name}.2", self._norm(name, x))

    def _attention(
        self, name: str, sources: np.ndarray, previous: np.ndarray | None, target: np.ndarray, count: int
    ) -> np.ndarray:
        if previous is None:
            queries = np.tile(self.weights[f"{name}.conv.lin_r.bias"], (count, 1))
        else:
            queries = self._linear(f"{name}.conv.lin_r", self._norm_linear(f"{name}.query", previous))
        values = self._linear(f"{name}.conv.lin_l", sources)
        return _attend(values, queries, self.weights[f"{name}.conv.att"], target) + self.weights[f"{name}.conv.bias"]

    def _updated(self, name: str, previous: np.ndarray | None, attended: np.ndarray) -> np.ndarray:
        features = self._linear(f"{name}.out", attended) + (ZERO if previous is None else previous)
        return features + self._norm_linear(f"{name}.mlp", features)

    def _gather(
        self, name: str, obs: np.ndarray, previous: np.ndarray | None, target: np.ndarray, count: int
    ) -> np.ndarray:
        return self._updated(name, previous, self._attention(f"{name}.attention", obs, previous, target, count))

    def _head(self, name: str, x: np.ndarray) -> np.ndarray:
        for layer in (0, 2, 4):
            x = self._linear(f"heads.{name}.{layer}", np.maximum(x, ZERO))
        return x

    def _optional_head(self, name: str, x: np.ndarray) -> np.ndarray | None:
        if f"raw_heads.{name}.0.weight" not in self.weights:
            return None
        x = self._norm_linear(f"raw_heads.{name}", x)
        for layer in (4, 6):
            x = self._linear(f"raw_heads.{name}.{layer}", np.maximum(x, ZERO))
        return x

    def forward(self, scenes: Sequence[Features]) -> Outputs:
        stack = Stack.of(scenes)
        to_views, to_points = (stack.view, len(stack.view_scene)), (stack.point, len(stack.point_scene))
        observed_view_scene = np.where(stack.is_well_observed, stack.view_scene, -1)
        features, off_axis = np.split(stack.values.astype(np.float32), [self.config.input_width], axis=1)
        embedded = self._linear("embed", features)
        value, gate = np.split(self._linear("widen.0", embedded), 2, axis=1)
        obs = value * (0.5 + 0.5 * np.tanh(0.5 * gate))
        views = points = scene = None
        if self.config.off_axis:
            obs += self._linear("off_axis", off_axis)
        for layer in (f"layers.{index}" for index in range(self.config.num_layers)):
            hidden = self._norm(f"{layer}.norm", obs)
            views = self._gather(f"{layer}.views", hidden, views, *to_views)
            points = self._gather(f"{layer}.points", hidden, points, *to_points)
            over_views = self._attention(f"{layer}.scene.over_views", views, scene, observed_view_scene, len(scenes))
            over_points = self._attention(f"{layer}.scene.over_points", points, scene, stack.point_scene, len(scenes))
            scene = self._updated(f"{layer}.scene", scene, np.hstack([over_views, over_points]))
            from_views = self._norm_linear(f"{layer}.obs.from_views", views)
            from_views += self._norm_linear(f"{layer}.obs.from_scene", scene)[stack.view_scene]
            own = self._linear(f"{layer}.obs.from_obs", np.hstack([hidden, embedded]))
            _update_obs(
                obs, own, from_views, self._norm_linear(f"{layer}.obs.from_points", points), stack.view, stack.point
            )
        assert scene is not None  # there is a layer
        views = self._gather("last_views", obs, views, *to_views)
        points = self._gather("last_points", obs, points, *to_points)
        return Outputs(
            *_offsets_from_panorama(self._head("view", views), self._head("point", points), stack),
            log_focal=self._optional_head("focal", views),
            outlier_logits=self._optional_head("outlier", obs),
            twin_logits=self._optional_head("twin", scene),
        )


def _offsets_from_panorama(views: np.ndarray, points: np.ndarray, stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    spread, rotation_scale = np.split(stack.scales[stack.view_scene], 2, axis=1)
    rotation = from_quaternions(np.hstack([views[:, :1], rotation_scale * views[:, 1:4]]))
    shift = np.array([0, 0, 1]) - rotation[..., 2] + spread * rotation_scale * views[:, 4:]
    cameras = stack.panorama_rotations @ np.concatenate([rotation, shift[..., None]], axis=2)
    spread, rotation_scale = np.split(stack.scales[stack.point_scene], 2, axis=1)
    sideways = spread * rotation_scale**2 * points * (1, 1, 0)
    return cameras, (stack.directions + sideways) * np.exp(np.clip(spread * points[:, 2:], -5, 5))
