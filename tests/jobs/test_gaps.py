"""Matching again where the first model shows gaps."""

from types import SimpleNamespace

import pycolmap
import pytest

from examples.render import orbit
from gasfm_cli import reconstruct
from gasfm_cli.frontend import pipeline
from gasfm_cli.frontend.pairs import selection
from gasfm_cli.jobs.gaps import prefers_second, supersedes_draft
from tests.photos import save_all, shoot


def test_views_that_the_model_lacks_are_matched_again(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "first_pairs", lambda photos, *_: selection.in_sequence(photos[:8], 3))
    monkeypatch.setattr(selection, "shortcuts", lambda *_: set())
    monkeypatch.setattr(pipeline, "BRIDGE_ROUNDS", 0)
    assert reconstruct(save_all(tmp_path / "photos"), tmp_path / "out").registered == 10
    assert "Kept the second model" in (tmp_path / "out/gasfm.log").read_text()


def test_a_loop_that_the_model_shows_is_closed(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "first_pairs", lambda photos, *_: selection.in_sequence(photos, 2))
    monkeypatch.setattr(selection, "shortcuts", lambda *_: set())
    reconstruct(save_all(tmp_path / "photos", shoot(orbit(24))), tmp_path / "out")
    tracks = [
        {seen.image_id for seen in point.track.elements}
        for point in pycolmap.Reconstruction(tmp_path / "out").points3D.values()
    ]
    assert sum({1, 24} <= track for track in tracks) > 50


@pytest.mark.parametrize(
    ("first", "second", "second_wins"),
    [
        (("ok", 100), ("ok", 98), True),
        (("ok", 96), ("doubtful", 100), False),
        (("ok", 96), ("partial", 99), False),
        (("doubtful", 100), ("partial", 50), True),
        (("partial", 60), ("partial", 59), False),
        (("partial", 60), ("partial", 60), True),
        (("doubtful", 60), ("doubtful", 70), True),
    ],
)
def test_the_better_status_wins_and_then_the_model_with_more_views_unless_both_are_ok(first, second, second_wins):
    reports = [SimpleNamespace(status=status, registered=registered) for status, registered in (first, second)]
    assert prefers_second(*reports) == second_wins


@pytest.mark.parametrize(
    ("status", "registered", "doubts", "is_final"),
    [
        ("ok", 98, [], True),
        ("doubtful", 100, ["uncertain-poses"], True),
        ("doubtful", 100, ["uncertain-poses", "broken-links"], False),
        ("doubtful", 99, ["uncertain-poses"], False),
        ("partial", 60, [], False),
    ],
)
def test_a_draft_is_finished_only_if_it_could_beat_the_second_model(status, registered, doubts, is_final):
    findings = [SimpleNamespace(code=code, severity="doubt") for code in doubts]
    second = SimpleNamespace(status=status, registered=registered, findings=findings)
    assert supersedes_draft(second, SimpleNamespace(num_registered=100)) == is_final
