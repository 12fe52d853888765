"""From 360° photos to a model."""

import numpy as np
import pycolmap
import pytest

from gasfm_cli import InputError, reconstruct
from tests.panoramas import CENTRES, ROTATIONS, dual_fisheye, panorama, photo, save_partial
from tests.photos import save, save_all


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Three panoramas without tags, two partial ones and an ordinary photo, solved together."""
    folder = tmp_path_factory.mktemp("mixed")
    for i in (0, 2, 4):
        save(panorama(i), folder / f"photos/{i}.jpg")
    for i in (1, 5):
        save_partial(i, folder / f"photos/{i}.jpg")
    save(photo(3), folder / "photos/3.jpg")
    return folder, reconstruct(folder / "photos", folder / "model")


def test_whole_and_partial_panoramas_and_a_photo_get_their_true_poses(mixed):
    folder, report = mixed
    model = pycolmap.Reconstruction(folder / "model")
    assert (report.status, report.registered) == ("ok", 6)
    assert sorted(camera.model_name for camera in model.cameras.values())[0] == "EQUIRECTANGULAR"
    poses = [model.find_image_with_name(f"{i}.jpg").cam_from_world() for i in range(6)]
    for i in range(1, 6):
        relative = poses[i] * poses[0].inverse()
        step = ROTATIONS[i] @ (CENTRES[0] - CENTRES[i])
        assert np.allclose(relative.rotation.matrix(), ROTATIONS[i] @ ROTATIONS[0].T, atol=0.01)
        assert np.allclose(unit(relative.translation), unit(step), atol=0.02)


def test_dual_fisheye_frames_are_refused_for_that_cause(tmp_path):
    save_all(tmp_path / "photos", [dual_fisheye(i) for i in range(3)])
    with pytest.raises(InputError, match=r"two fisheye circles.*equirectangular"):
        reconstruct(tmp_path / "photos", tmp_path / "model")
