"""Exported folders show the scene where their cameras say, by the conventions of the trainers."""

import json

import cv2
import numpy as np
import pycolmap
import pytest
from PIL import Image

from examples.render import castle, orbit, render
from gasfm_cli import InputError, export_model
from gasfm_cli.export.images import flat_names
from gasfm_cli.export.pinhole import pinhole_for
from gasfm_cli.export.upright import up_direction
from gasfm_cli.training.generator import look_along
from tests.photos import content, save

POSES = orbit(6)
TILT = pycolmap.Rotation3d(np.array([0.9, -0.4, 2.0]))  # the model's world from the scene's
LENSES = {
    "SIMPLE_PINHOLE": [300, 160, 120],
    "SIMPLE_RADIAL": [300, 171.3, 112.6, -0.2],
    "OPENCV": [290, 310, 150, 125, 0.1, -0.05, 0.004, -0.003],
    "OPENCV_FISHEYE": [110, 110, 161, 118, 0.01, 0, 0, 0],
}
TURNS = {1: 0, 8: 1, 3: 2, 6: 3}  # of the stored picture, counter-clockwise, by orientation tag


def project(folder, lens="SIMPLE_RADIAL", tags=(1,) * 6, suffix=".png", photo_scale=1):
    """A true model in a tilted world, and its photos, taken with the camera rolled as `tags` say."""
    camera = pycolmap.Camera(camera_id=7, model=lens, width=320, height=240, params=LENSES.get(lens, [320, 240]))
    photo_camera = pycolmap.Camera(model=lens, width=320, height=240, params=camera.params)
    photo_camera.rescale(photo_scale)
    points = np.random.default_rng(0).uniform((-0.6, -0.6, 0), (0.6, 0.6, 0.8), (40, 3))
    model = pycolmap.Reconstruction()
    model.add_camera_with_trivial_rig(camera)
    for i, (rotation, centre, tag) in enumerate(zip(POSES.rotations, POSES.centres, tags, strict=True)):
        rolled = pycolmap.Rotation3d(np.array([0, 0, TURNS[tag] * np.pi / 2])).matrix() @ rotation
        stored = render(castle(), photo_camera, rolled, centre)
        save(np.rot90(stored, TURNS[tag]), folder / f"photos/day {i % 2}/{i // 2}{suffix}", orientation=tag)
        xy = camera.img_from_cam((points - centre) @ rolled.T)
        image = pycolmap.Image(f"day {i % 2}/{i // 2}{suffix}", xy, 7, i + 1)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(np.column_stack([rolled, -rolled @ centre])))
    for k, xyz in enumerate(points):
        track = pycolmap.Track([pycolmap.TrackElement(i + 1, k) for i in range(6)])
        model.add_point3D(xyz, track, np.array([k, 2, 3], np.uint8))
    model.transform(pycolmap.Sim3d(1.0, TILT, np.zeros(3)))
    (folder / "model").mkdir()
    model.write(folder / "model")
    return folder / "model", folder / "photos"


def largest_shift_px(first, second):
    """Between two pictures of the same thing, by optical flow at their corners."""
    first, second = (cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) for pixels in (first, second))
    corners = cv2.goodFeaturesToTrack(first, 100, 0.05, 5)
    return np.quantile(
        np.linalg.norm(cv2.calcOpticalFlowPyrLK(first, second, corners, None)[0] - corners, axis=2), 0.95
    )


@pytest.mark.parametrize(
    ("lens", "suffix", "photo_scale"),
    [*((lens, ".png", 1) for lens in LENSES), ("OPENCV", ".jpg", 1.5), ("OPENCV", ".heic", 1)],
)
def test_images_are_what_an_upright_centred_pinhole_would_have_seen(tmp_path, lens, suffix, photo_scale):
    result = export_model(*project(tmp_path, lens, (1, 6, 3, 8, 1, 6), suffix, photo_scale), tmp_path / "out")
    model = pycolmap.Reconstruction(tmp_path / "out/sparse/0")
    assert (model.num_reg_images(), model.num_points3D()) == (6, 40)
    assert model.compute_mean_reprojection_error() < 1e-3
    for image_id, image in model.images.items():
        camera, picture = image.camera, Image.open(tmp_path / "out/images" / image.name)
        assert (camera.model_name, picture.size, len(picture.getexif())) == (
            "PINHOLE",
            (camera.width, camera.height),
            0,
        )
        assert camera.params[2:].tolist() == [camera.width / 2, camera.height / 2]
        expected = render(castle(), camera, POSES.rotations[image_id - 1], POSES.centres[image_id - 1])
        assert largest_shift_px(expected, np.array(picture)) < 0.2
        assert -image.projection_center()[1] == pytest.approx(POSES.centres[image_id - 1, 2], abs=0.15)  # y is down
    assert any("too wide for a pinhole" in note and "120°" in note for note in result.notes) == ("FISHEYE" in lens)


@pytest.mark.parametrize("params", [[300, 160, 120, 0], [300, 175, 110, 0.3], [200, 150, 125, -0.25]])
def test_pinhole_has_no_blank_or_doubled_pixels_and_wastes_none(params):
    pinhole = pinhole_for(pycolmap.Camera(model="SIMPLE_RADIAL", width=320, height=240, params=params), turns=0)
    source = pinhole.source_map() + 0.5
    assert 0 <= np.minimum(source, (320, 240) - source).min() < (1.5 if params[3] >= 0 else 20)
    assert np.diff(source[pinhole.size[1] // 2, :, 0]).min() > 0
    assert params[3] or pinhole.size == (320, 240)


@pytest.mark.parametrize("tags", [(1,) * 6, (1, 6) * 3])
def test_nerfstudio_cameras_see_the_points_where_the_colmap_model_does(tmp_path, tags):
    sources = project(tmp_path, tags=tags)
    export_model(*sources, tmp_path / "splat")
    export_model(*sources, tmp_path / "nerf", format="nerfstudio")
    splat = pycolmap.Reconstruction(tmp_path / "splat/sparse/0")
    transforms = json.loads((tmp_path / "nerf/transforms.json").read_text())
    cloud = pycolmap.Reconstruction()
    cloud.import_PLY(tmp_path / "nerf" / transforms["ply_file_path"])
    points = np.array([point.xyz for point in sorted(cloud.points3D.values(), key=lambda point: point.color[0])])
    assert (len(transforms["frames"]), "fl_x" in transforms) == (6, len(set(tags)) == 1)
    for frame in transforms["frames"]:
        own, world_from_cam = frame | transforms, np.array(frame["transform_matrix"])
        right, up, back = ((points - world_from_cam[:3, 3]) @ world_from_cam[:3, :3]).T
        xy = np.stack([own["cx"] + own["fl_x"] * right / -back, own["cy"] - own["fl_y"] * up / -back], axis=1)
        np.testing.assert_allclose(xy, [point.xy for point in splat.image(own["colmap_im_id"]).points2D], atol=0.01)
        assert Image.open(tmp_path / "nerf" / own["file_path"]).size == (own["w"], own["h"])
        assert world_from_cam[2, 3] == pytest.approx(POSES.centres[own["colmap_im_id"] - 1, 2], abs=0.15)  # z is up


@pytest.mark.parametrize(
    ("headings_deg", "pitch_deg"),
    [(range(0, 100, 10), -40), (range(0, 360, 30), 25), ([0] * 5, 0), ([0, 180] * 4, -89), ([0, 90, 180, 270], -89)],
)
def test_up_is_found_for_arcs_rings_walks_and_flights(headings_deg, pitch_deg):
    heading, pitch = np.radians(headings_deg), np.radians(pitch_deg)
    forward = np.stack([np.cos(heading), np.sin(heading), np.full(len(heading), np.tan(pitch))], axis=1)
    rotations = look_along(forward, np.array([0, 0, 1.0]), np.zeros(len(heading)))
    assert up_direction(rotations @ TILT.matrix().T) @ TILT.matrix()[:, 2] > np.cos(np.radians(3))
    assert up_direction(rotations).tolist() == [0, 0, 1]  # a level model stays exactly so


def test_names_are_flat_and_differ_before_their_suffix():
    names = ["a.jpg", "A.png", "b/a.HEIC", "b_a.jpg", "c.tif", "../d"]
    assert list(flat_names(names).values()) == ["a.jpg", "A_2.png", "b_a.jpg", "b_a_2.jpg", "c.png", "_d.png"]


def test_missing_and_damaged_photos_are_named_and_overwriting_leaves_nothing_stale(cli, tmp_path):
    model, photos = project(tmp_path)
    words = ("export", model, "--images", photos, "--out", tmp_path / "out")
    assert (cli(*words)[0], cli(*words)[0]) == (0, 2)
    (tmp_path / "out/notes.txt").write_text("mine")
    (photos / "day 0/0.png").unlink()
    (photos / "day 1/0.png").write_bytes((photos / "day 1/0.png").read_bytes()[:3000])
    status, printed = cli(*words, "--overwrite", "--format", "nerfstudio")
    assert (status, "day 0/0.png: it is not in" in printed, "day 1/0.png: the file is damaged" in printed) == (
        0,
        True,
        True,
    )
    files = {path.name for path in (tmp_path / "out").rglob("*") if path.is_file()}
    images = {f"day {day}_{i}.png" for day in (0, 1) for i in (1, 2)}
    assert files == {"notes.txt", "report.json", "transforms.json", "sparse_pc.ply", *images}


@pytest.mark.parametrize(
    ("model", "images", "out", "cause"),
    [
        ("images", "images", "out", "holds no COLMAP model"),
        ("model", "nowhere", "out", "is not a folder"),
        ("model", "model", "out", "too few of the model's photos"),
        ("model", "images", "images/out", "never writes to"),
        ("model", "images", ".", "holds the input"),
        ("model", "images", "model", "holds the input"),
    ],
)
def test_bad_usage_changes_nothing(tmp_path, model, images, out, cause):
    project(tmp_path)[1].rename(tmp_path / "images")
    before = content(tmp_path)
    with pytest.raises(InputError, match=cause):
        export_model(tmp_path / model, tmp_path / images, tmp_path / out, overwrite=True)
    assert content(tmp_path) == before


def test_panoramas_are_refused(tmp_path):
    with pytest.raises(InputError, match="no pinhole can hold"):
        export_model(*project(tmp_path, "EQUIRECTANGULAR"), tmp_path / "out")
