"""COLMAP models, binary and text."""

from dataclasses import replace

import pycolmap
import pytest

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.base.cameras import MODEL_NAMES, guessed_camera
from tests.io.findings import figures
from tests.io.samples import TRACKS, write_model
from tests.io.text_samples import CAMERAS_TXT, IMAGES_TXT, assert_is_the_sample
from tests.scenes import (
    same_observations,
)


@pytest.mark.parametrize("model", MODEL_NAMES.values())
def test_every_camera_model_is_kept(tmp_path, model):
    camera = replace(guessed_camera(9, 1200, 900, model), known=True)
    for text in (False, True):
        assert read_tracks(write_model(tmp_path / str(text), replace(TRACKS, cameras=(camera,)), text)).cameras == (
            camera,
        )


def test_binary_model_shadows_text_and_repeats_are_dropped(tmp_path):
    model = pycolmap.Reconstruction(write_model(tmp_path / "m"))
    model.write_text(tmp_path / "m")
    lines = (tmp_path / "m/images.txt").read_text().splitlines()
    lines[-1] += " " + " ".join(lines[-1].split()[:3])
    (tmp_path / "m/images.txt").write_text("\n".join(lines))
    assert not read_tracks(tmp_path / "m").findings
    repeated = read_tracks(tmp_path / "m/images.txt")
    assert same_observations(repeated, TRACKS)
    assert figures(repeated, "repeated-observations") == {"count": 1}
    counts = figures(repeated, "model-files-disagree")
    assert (counts["in_points"], counts["in_images"]) == (TRACKS.num_obs, TRACKS.num_obs + 1)


@pytest.mark.parametrize(
    "edit",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n\n", "\n").encode(),
        lambda text: text.replace("\n", "  \n\n  # note\n\t").replace("PINHOLE ", "pinhole\t").encode(),
        lambda text: text.replace(".", ",").replace(",jpg", ".jpg").encode(),
    ],
)
def test_edited_text_models_equal_the_clean_one(tmp_path, edit):
    (tmp_path / "cameras.txt").write_bytes(edit(CAMERAS_TXT))
    (tmp_path / "images.txt").write_bytes(edit(IMAGES_TXT))
    tracks = read_tracks(tmp_path)
    assert_is_the_sample(tracks)
    assert (tracks.cameras[0].params, tracks.keypoint_idx.tolist(), tracks.num_views) == (
        (90.5, 90.5, 50, 50),
        [0, 0, 1, 2],
        3,
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4.75", "4.7.5", "line 5"),
        (" 6.5 12", " 6.5", "line 7"),
        ("0 1 empty", "0 2 empty", "camera 2, which is missing"),
        ("# Image", "Image", "line 1"),
    ],
)
def test_broken_text_models_name_the_line(tmp_path, old, new, cause):
    (tmp_path / "cameras.txt").write_text(CAMERAS_TXT)
    (tmp_path / "images.txt").write_bytes(IMAGES_TXT.replace(old, new).encode())
    with pytest.raises(InputError, match=cause):
        read_tracks(tmp_path)
