"""Matching again where the first model shows gaps."""

import pycolmap

from examples.render import orbit
from gasfm_cli import reconstruct
from gasfm_cli.frontend import pipeline
from gasfm_cli.frontend.pairs import selection
from tests.photos import save_all, shoot


def test_views_that_the_model_lacks_are_matched_again(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "first_pairs", lambda photos, *_: selection.in_sequence(photos[:8], 3))
    monkeypatch.setattr(selection, "shortcuts", lambda *_: set())
    monkeypatch.setattr(pipeline, "BRIDGE_ROUNDS", 0)
    assert reconstruct(save_all(tmp_path / "photos"), tmp_path / "out").registered == 10


def test_a_loop_that_the_model_shows_is_closed(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "first_pairs", lambda photos, *_: selection.in_sequence(photos, 2))
    monkeypatch.setattr(selection, "shortcuts", lambda *_: set())
    reconstruct(save_all(tmp_path / "photos", shoot(orbit(24))), tmp_path / "out")
    tracks = [
        {seen.image_id for seen in point.track.elements}
        for point in pycolmap.Reconstruction(tmp_path / "out").points3D.values()
    ]
    assert sum({1, 24} <= track for track in tracks) > 50
