"""From 360° photos to a model."""

import numpy as np
import pycolmap
import pytest
from PIL import Image

from gasfm_cli import InputError, export_model, reconstruct
from gasfm_cli.frontend.images.panorama import view_rays
from tests.panoramas import CENTRES, ROTATIONS, dual_fisheye, panorama, photo, render, save_partial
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


def test_points_get_their_colours_from_a_partial_panorama_too(mixed):
    model = pycolmap.Reconstruction(mixed[0] / "model")
    seen = model.find_image_with_name("1.jpg").get_observation_points2D()
    x, y = np.array([point.xy for point in seen], int).T
    colors = np.array([model.point3D(point.point3D_id).color for point in seen], float)
    assert np.abs(colors - panorama(1)[y, x]).mean() < 8


def test_each_exported_view_shows_what_its_pinhole_and_pose_say(mixed):
    folder, _ = mixed
    result = export_model(folder / "model", folder / "photos", folder / "splat")
    assert [len(result.panorama_views[f"{i}.jpg"]) for i in (0, 1)] == [6, 4]
    model = pycolmap.Reconstruction(folder / "model")
    exported = pycolmap.Reconstruction(folder / "splat/sparse/0")
    assert exported.num_images() == result.num_images == 3 * 6 + 2 * 4 + 1
    assert exported.compute_mean_reprojection_error() < 1
    for image in exported.images.values():
        i = int(image.name[0])
        view_from_model = image.cam_from_world().rotation.matrix() @ np.array(result.export_from_model)[:, :3]
        rotation = view_from_model @ model.find_image_with_name(f"{i}.jpg").cam_from_world().rotation.matrix().T
        rays = view_rays(rotation, image.camera.mean_focal_length(), (image.camera.width, image.camera.height))
        pixels = np.asarray(Image.open(folder / "splat/images" / image.name), float)
        assert np.abs(pixels - render(i, rays)).mean() < 8, image.name


def test_dual_fisheye_frames_are_refused_for_that_cause(tmp_path):
    save_all(tmp_path / "photos", [dual_fisheye(i) for i in range(3)])
    with pytest.raises(InputError, match=r"two fisheye circles.*equirectangular"):
        reconstruct(tmp_path / "photos", tmp_path / "model")


def test_panoramas_and_a_photo_are_added_to_a_model_of_panoramas(mixed, tmp_path):
    for i in (0, 2, 4):
        save(panorama(i), tmp_path / f"photos/{i}.jpg")
    reconstruct(tmp_path / "photos", tmp_path / "old")
    assert reconstruct(mixed[0] / "photos", tmp_path / "out", extend=tmp_path / "old").registered == 6
    model = pycolmap.Reconstruction(tmp_path / "out")
    rotations = [model.find_image_with_name(f"{i}.jpg").cam_from_world().rotation.matrix() for i in range(6)]
    assert np.allclose(np.array(rotations) @ rotations[0].T, np.array(ROTATIONS[:6]) @ ROTATIONS[0].T, atol=0.01)
