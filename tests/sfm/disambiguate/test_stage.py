"""Folds are undone or flagged, and open loops are closed."""

import numpy as np
import pytest

from benchmarks.fault_kinds import as_matched, repeated_object
from gasfm_cli import reconstruct
from gasfm_cli.sfm import pipeline
from gasfm_cli.sfm.disambiguate import contest
from gasfm_cli.sfm.disambiguate.candidate import Candidate
from gasfm_cli.sfm.disambiguate.stage import disambiguate
from gasfm_cli.sfm.register.checks import check_poses
from gasfm_cli.training.generator import SceneOptions, generate_scene
from tests.scenes import against, arc, cloud, observe
from tests.sfm.inputs import ring, street, with_priors


@pytest.mark.parametrize(("seed", "shuffled"), [(0, False), (1, True), (2, True)])
def test_repeated_structure_is_unfolded_whatever_the_names(tmp_path, seed, shuffled):
    tracks, poses = street(seed, np.random.default_rng(seed).permutation(16) if shuffled else None)
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered) == ("ok", 16)
    assert against(tmp_path, tracks, poses).auc(5) > 95
    assert report.findings[0].code == "false-pairs"


def test_fold_that_no_rival_refutes_is_doubtful_and_names_its_links(tmp_path, monkeypatch):
    monkeypatch.setattr(contest.Contest, "enter", lambda *_: None)
    tracks, _ = street()
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.doubts[0].kind) == ("doubtful", "links")
    assert {image_id for link in report.doubts[0].links for image_id in link} == set(report.doubts[0].image_ids)


def test_views_torn_across_a_seam_show_a_fold_that_no_pair_contradicts(tmp_path):
    rng = np.random.default_rng([142887, 132])
    scene = generate_scene(rng, SceneOptions(obs_per_view=400))
    tracks = repeated_object(scene, rng)
    assert reconstruct(tracks, tmp_path).registered == tracks.num_views
    assert against(tmp_path, tracks, scene.poses).auc(5) > 90


def test_clean_capture_builds_no_rival(tmp_path, monkeypatch):
    monkeypatch.setattr(contest, "build_rival", lambda *_: pytest.fail("a rival was built"))
    assert reconstruct(as_matched(observe(arc(12, 120), cloud())), tmp_path).status == "ok"


@pytest.mark.parametrize("seed", range(3))
def test_loop_that_the_search_left_open_is_closed(tmp_path, monkeypatch, seed):
    angle, radius, height = np.random.default_rng(seed).uniform((0, 13, -1), (2 * np.pi, 15, 1), (3000, 3)).T
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    tracks = as_matched(observe(ring(), points))

    def from_an_open_loop(model, context):
        return disambiguate(check_poses(model, ring(0.995), context.max_error_px), context)

    monkeypatch.setattr(pipeline, "disambiguate", from_an_open_loop)
    monkeypatch.setattr(contest, "build_rival", lambda *_: pytest.fail("a rival was built"))
    report = reconstruct(tracks, tmp_path)
    assert (report.status, report.registered) == ("ok", 60)
    assert against(tmp_path, tracks, ring()).auc(5) > 95


def test_priors_unfold_what_the_pairs_alone_cannot(tmp_path, monkeypatch):
    monkeypatch.setattr(Candidate, "contradicting", property(lambda candidate: np.zeros_like(candidate.fits)))
    tracks, poses = street()
    reconstruct(tracks, tmp_path / "without")
    reconstruct(with_priors(tracks, 8 * poses.centres[:, [0, 2, 1]] * (1, 1, -1), 1.0), tmp_path / "with")
    assert against(tmp_path / "without", tracks, poses).auc(5) < 80 < against(tmp_path / "with", tracks, poses).auc(5)


def test_log_tells_that_the_first_model_was_folded_and_why_a_rival_won(tmp_path):
    report = reconstruct(street()[0], tmp_path)
    steps = ("may be folded", "Building model 2", "are missing in", "replaces model 1: the other is folded", "is kept")
    log = (tmp_path / "gasfm.log").read_text(encoding="utf-8")
    assert [log.index(step) for step in steps] == sorted(log.index(step) for step in steps)
    assert f"{report.findings[0].figures['count']} pairs are false" in log
