"""Matching again with the help of a model."""

import pycolmap

from gasfm_cli import reconstruct
from gasfm_cli.frontend.pairs import selection
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.rematching.rematcher import Rematcher
from gasfm_cli.frontend.rematching.steps import PLAIN, Step
from gasfm_cli.jobs import attempts
from tests.photos import save_all, shots

GUIDED = Step("guidance", ((PLAIN, PLAIN),), is_guided=True)


def test_a_model_guides_a_photo_from_its_one_link_to_others_and_never_guides_placed_photos(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "first_pairs", lambda photos, *_: selection.in_sequence(photos[:4], 2) | {(4, 5)})
    monkeypatch.setattr(selection, "shortcuts", lambda *_: set())
    monkeypatch.setattr(MatchingPipeline, "match_again", lambda *_: {})
    gains = []

    def guide(first, pipeline, *_):
        rematcher = Rematcher(pipeline)
        reconstruction = pycolmap.Reconstruction(first.model.reconstruction)
        gains.append(rematcher.link(GUIDED, [{5}], reconstruction))
        reconstruction.deregister_frame(5)
        gains.append(rematcher.link(GUIDED, [{5}], reconstruction))
        rematcher.write_database(tmp_path / "guided.db")
        return first

    monkeypatch.setattr(attempts, "try_harder", guide)
    reconstruct(save_all(tmp_path / "photos", shots()[:5]), tmp_path / "out")
    assert gains == [False, True]
    with pycolmap.Database.open(tmp_path / "guided.db") as database:
        assert len(database.read_two_view_geometry(3, 5).inlier_matches) > selection.STRONG_INLIERS
