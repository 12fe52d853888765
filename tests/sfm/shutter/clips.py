"""Tracks of generated clips, whose rows are read one after another or whose principal point moves."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gasfm_cli.geometry import rotations as so3
from gasfm_cli.io.base.assemble import assemble
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.scene import Poses
from gasfm_cli.training.generator import look_along

SIZE, FOCAL = np.array([640, 480]), 520.0
RATE = 30  # frames a second


def _sway(rng, low_hz, high_hz):
    """Three smooth signals of the time, with an RMS of 1."""
    rates, phases = rng.uniform(low_hz, high_hz, (3, 4)), rng.random((3, 4))
    return lambda time: np.sin(2 * np.pi * (rates * time[:, None, None] + phases)).sum(axis=2) / 2**0.5


def clip(readout=0.0, axis=1, every=2, centre_px=0.0, zoom=0.0, shake_deg=1.5, noise_px=0.3, seed=0):
    """Twenty keyframes, `every` frames apart, of a hand-held walk; and the poses of their middle rows.

    `readout` is in frames, and time passes along the image's `axis`.
    """
    rng = np.random.default_rng(seed)
    frames = every * np.arange(20)
    shake, drift = _sway(rng, 1, 3), _sway(rng, 0.5, 1.5)

    def poses_at(frame):
        share = frame / frames[-1]
        angle = np.radians(45) * share
        centres = np.column_stack([3.7 * np.cos(angle), 3.7 * np.sin(angle), 0.7 + 0 * angle]) + 0.1 * drift(share)
        steady = look_along(-centres, np.array([0, 0, 1.0]), 0 * angle)
        return Poses(so3.exp(np.radians(shake_deg) * shake(frame / RATE)) @ steady, centres)

    points = rng.uniform((-4, -4, -2), (1.5, 2, 1.5), (450, 3))
    view, track = np.divmod(np.arange(len(frames) * len(points)), len(points))
    centre = SIZE / 2 + centre_px * shake(frames / RATE)[view, 1::-1]
    focal = FOCAL * (1 + zoom * frames[view, None] / frames[-1])
    times = np.zeros(len(view))
    for _ in range(4):  # the row that sees a point depends on the pose at that row's time
        poses = poses_at(frames[view] + readout * times)
        local = np.einsum("nab,nb->na", poses.rotations, points[track] - poses.centres)
        xy = focal * local[:, :2] / local[:, 2:] + centre
        times = (xy[:, axis] / SIZE[axis]).clip(0, 1) - 0.5
    seen = (local[:, 2] > 0.5) & (xy > 0).all(axis=1) & (xy < SIZE).all(axis=1)
    xy = xy + rng.normal(0, noise_px, xy.shape)
    tracks = assemble(Path("test"), view[seen], track[seen], xy[seen], len(frames), len(points))
    names = tuple(f"{frame:06d}.jpg" for frame in frames)
    return replace(tracks, cameras=(guessed_camera(1, 640, 480),), names=names), poses_at(frames.astype(float))
