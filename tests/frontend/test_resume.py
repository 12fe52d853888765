"""What a stopped run's work is recognised by."""

import json
from dataclasses import fields, replace
from types import SimpleNamespace

import pytest

from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.images.catalog import Catalog
from gasfm_cli.frontend.matching.coarse_to_fine import CoarseToFineMatcher
from gasfm_cli.frontend.matching_options import MatchingOptions
from gasfm_cli.frontend.resume import database_source, record_keyframes, stored_keyframes
from gasfm_cli.frontend.settings import EFFORTS, Effort
from gasfm_cli.frontend.video.summary import KeyframeSummary
from gasfm_cli.frontend.workspace import Workspace

CATALOG = Catalog([SimpleNamespace(image_id=1, name="é.jpg", digest="ab")], skipped=[], findings=[])
OPTIONS = MatchingOptions(SiftExtractor(), CoarseToFineMatcher(), EFFORTS["medium"])
SUMMARY = KeyframeSummary(keyframes=24, frames=1200, is_damaged=True)


@pytest.fixture
def workspace(tmp_path):
    workspace = Workspace(tmp_path)
    workspace.frames.mkdir()
    record_keyframes(workspace, "a video", {"": SUMMARY})
    return workspace


def test_the_source_of_a_database_is_spelled_as_in_stored_runs():
    assert database_source(CATALOG, OPTIONS, gps=True) == (
        "([(1, '\\xe9.jpg', 'ab')], Effort(detail=0.6, min_side_px=720, max_side_px=1600, max_features=4500, "
        "num_similar=8, frame_step=0.08), 0, True, False)"
    )


def test_every_option_changes_the_source_of_a_database():
    other = SimpleNamespace(name="other")
    changed = [replace(OPTIONS, **{field.name: other}) for field in fields(OPTIONS) if field.name != "effort"]
    changed += [replace(OPTIONS, effort=replace(OPTIONS.effort, **{field.name: 7})) for field in fields(Effort)]
    sources = {database_source(CATALOG, options, gps=True) for options in (OPTIONS, *changed)}
    assert len(sources) == len(changed) + 1


def test_keyframes_are_reused_only_for_their_own_source(workspace):
    assert stored_keyframes(workspace, "a video") == {"": SUMMARY}
    assert stored_keyframes(workspace, "another video") == {}


@pytest.mark.parametrize("damage", ["", " Part of the video is damaged or missing, and was passed over."])
def test_a_summary_of_version_1_is_read(workspace, damage):
    note = f"Chose 24 of the video's 1,200 frames, by motion and sharpness.{damage}"
    (workspace.folder / "frames.json").write_text(json.dumps([note]))
    assert stored_keyframes(workspace, "a video") == {"": replace(SUMMARY, is_damaged=bool(damage))}


@pytest.mark.parametrize("text", ["", "[]", "[3]", '["?"]', "null", '{"version": 2}', '{"version": 3}'])
def test_keyframes_with_an_unreadable_summary_are_not_reused(workspace, text):
    (workspace.folder / "frames.json").write_text(text)
    assert stored_keyframes(workspace, "a video") == {}
