"""Tracks that belong to the camera are left out, and only those."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fault_kinds import as_matched
from gasfm_cli import reconstruct
from gasfm_cli.geometry import rotations as so3
from gasfm_cli.geometry.rotations import errors_deg
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.stage import initialize
from gasfm_cli.strategies.predictors import shipped_predictor
from tests.scenes import against, arc, cloud, observe


def drive(wobble=0.008, rest=0):
    """Forwards past near points, towards 60 far ones; the camera stands still for the first `rest` views."""
    rng, steps = np.random.default_rng(0), np.maximum(np.arange(20) - rest, 0)
    poses = Poses(
        so3.exp(rng.normal(0, wobble, (20, 3))), np.column_stack([rng.normal(0, 0.03, (20, 2)), np.arange(20)])
    )[steps]
    near, far = rng.uniform((-8, -4, 4), (8, 2, 40), (900, 3)), rng.uniform((-900, -600, 2000), (900, 0, 3000), (60, 3))
    distance = np.vstack([near, far])[:, 2] - poses.centres[:, 2:]
    return observe(poses, np.vstack([near, far]), visible=(distance > 3) & ((distance < 15) | (distance > 1000))), poses


def with_still_tracks(tracks, count, top):
    rng = np.random.default_rng(1)
    track, view = np.nonzero(rng.random((count, tracks.num_views)) < 0.8)
    xy = rng.uniform((0, top), (1200, 900), (count, 2))[track] + rng.normal(0, 0.3, (len(view), 2))
    parts = {"view": view, "track": track + tracks.num_tracks, "xy": xy}
    joined = {name: np.concatenate([getattr(tracks, name), part]) for name, part in parts.items()}
    return replace(tracks, **joined, num_tracks=tracks.num_tracks + count)


@pytest.mark.parametrize("kind", ["bonnet", "turntable"])
def test_tracks_that_move_with_the_camera_are_left_out_and_told(tmp_path, kind):
    tracks, poses = drive() if kind == "bonnet" else (observe(arc(12, 120), cloud(200)), arc(12, 120))
    report = reconstruct(with_still_tracks(tracks, 150, top=780 if kind == "bonnet" else 0), tmp_path)
    assert report.status == "ok"
    assert "Left out 150 tracks that stay in place" in report.notes[0]
    assert against(tmp_path, tracks, poses).auc(5) > 95


@pytest.mark.parametrize(("wobble", "rest"), [(0.0, 0), (0.008, 8)], ids=["distant points", "camera at rest"])
def test_still_tracks_of_the_scene_are_kept(tmp_path, wobble, rest):
    tracks, poses = drive(wobble, rest)
    report = reconstruct(tracks, tmp_path)
    assert (report.registered, report.notes) == (20, [])
    assert errors_deg(read_reference(tmp_path).poses.rotations, poses.rotations).max() < 0.05


def test_short_tracks_of_a_backdrop_and_the_pairs_that_it_alone_links_are_left_out():
    poses = arc(16, 330)
    facing = np.einsum("pa,va->vp", cloud(600), poses.centres) > 0.7 * np.linalg.norm(poses.centres, axis=1)[:, None]
    scene = observe(poses, cloud(600), visible=facing)
    tracks = with_still_tracks(scene, 100, top=0)
    is_short = (tracks.track >= scene.num_tracks + 60) & (
        np.arange(tracks.num_obs) - np.searchsorted(tracks.track, tracks.track) >= 2
    )
    model = initialize(as_matched(tracks.select(~is_short)), Context(shipped_predictor()))
    assert model.num_registered == 16
    assert model.findings[0].figures["count"] == 100
    assert model.tracks.pairs.strength.sum() == as_matched(scene).pairs.strength.sum()
