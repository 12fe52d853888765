"""A pose for every frame, folders of consecutive frames, and folders with several clips."""

import numpy as np
import pycolmap
import pytest

from examples.render import orbit
from gasfm_cli import InputError, export_model, read_tracks, reconstruct
from tests.photos import content, found, pan, rows, save, save_video, score, shoot

CAMERA = pycolmap.Camera(model="SIMPLE_PINHOLE", width=320, height=240, params=[300, 160, 120])
POSES = orbit(64, 48)


@pytest.fixture(scope="module")
def walk():
    return shoot(POSES, CAMERA)


@pytest.mark.parametrize("camera_per_image", [False, True])
def test_all_frames_get_a_pose_a_time_and_a_place_in_the_database(walk, tmp_path, camera_per_image):
    out = tmp_path / "out"
    report = reconstruct(
        save_video(tmp_path / "walk.mp4", walk), out, all_frames=True, camera_per_image=camera_per_image
    )
    names = [f"{i:06d}.jpg" for i in range(64)]
    assert (report.status, report.registered, report.components) == ("ok", 64, [64])
    assert [view.name for view in report.views] == names == sorted(file.name for file in (out / "images").iterdir())
    assert score(out, POSES, names).auc(5) > 85
    tracked = [view for view in report.views if view.origin == "tracked"]
    assert len(tracked) == found(report, "frames-tracked")[0].figures["count"] > 20
    assert all(0 < view.rotation_uncertainty_deg < 1 for view in tracked)
    model = pycolmap.Reconstruction(out)
    keypoints = read_tracks(out / "database.db").keypoints
    assert [len(own) for own in keypoints] == [model.image(i + 1).num_points2D() for i in range(64)]
    cameras = rows(out / "database.db", "SELECT image_id, camera_id FROM images")
    assert dict(cameras) == {image_id: image.camera_id for image_id, image in model.images.items()}
    export_model(out, None, tmp_path / "path", format="tum")
    assert np.loadtxt(tmp_path / "path/trajectory.txt")[:, 0] == pytest.approx(np.arange(64) / 30, abs=1e-5)


def test_a_folder_of_frames_is_tracked_and_a_frame_that_fits_no_pose_is_left_out(walk, tmp_path):
    order = [*range(20), *[20] * 40, *range(21, 64)]  # the camera rests, and the files are identical
    for i, index in enumerate(order):
        save(walk[index], tmp_path / f"frames/{i}.png")
    noise = np.random.default_rng(0).integers(-120, 120, walk[20].shape[:2])[..., None]
    save(np.uint8((walk[20].mean() + noise).clip(0, 255)).repeat(3, axis=2), tmp_path / "frames/25.png")
    report = reconstruct(tmp_path / "frames", tmp_path / "out")
    assert found(report, "frames-recognised")[0].figures["keyframes"] < 40
    assert [view.name for view in report.views if view.reason] == ["25.png"]
    assert (report.status, report.num_views, (tmp_path / "out/images").exists()) == ("ok", len(order), False)
    good = [i for i in range(len(order)) if not 20 < i < 60]
    assert score(tmp_path / "out", POSES[np.array(order)[good]], [f"{i}.png" for i in good]).auc(5) > 85


def test_clips_and_photos_give_one_model_with_a_camera_for_each_clip(walk, tmp_path):
    folder = tmp_path / "capture"
    for i in (0, 30, 60):
        save(walk[i], folder / f"{i}.jpg")
    save_video(folder / "a.mp4", walk[2:36:5])
    save_video(folder / "b.MOV", walk[63:30:-5])
    save_video(folder / "still.mp4", pan([0] * 5))
    save_video(folder / "30.mov", walk[29:32])  # of a Live Photo
    before = content(folder)
    out = tmp_path / "out"
    report = reconstruct(folder, out)
    names = ["0.jpg", "30.jpg", "60.jpg", *(f"{clip}/{i:06d}.jpg" for clip in "ab" for i in range(7))]
    assert [view.name for view in report.views if view.component == 0] == names
    assert len(report.cameras) == 3
    assert "still.mp4: the picture does not move" in found(report, "clip-unusable")[0].message
    assert len(export_model(out, out / "images", tmp_path / "splat").names) == len(names)
    assert content(folder) == before


def test_all_frames_is_refused_with_projective(tmp_path):
    with pytest.raises(InputError, match="--all-frames"):
        reconstruct(save_video(tmp_path / "a.mp4", pan(range(9))), tmp_path / "out", all_frames=True, projective=True)
