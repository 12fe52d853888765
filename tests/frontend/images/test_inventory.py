"""What a run takes from a project's folder."""

import shutil

import cv2
import numpy as np
import pytest

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.capture import read_capture
from gasfm_cli.frontend.images.inventory import take_inventory
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.frontend.workspace import open_workspace
from gasfm_cli.runtime.stages import Stages
from tests.photos import pan, save, save_video, shots

WHITE = np.full((30, 40), 255, np.uint8)


def fill(folder, pattern="{}.jpg", scale=1.0, shift_px=0):
    for i, pixels in enumerate(shots()[:4]):
        shifted = np.roll(pixels, shift_px, axis=1)
        save(cv2.resize(shifted, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA), folder / pattern.format(i))


def names(folder):
    return [f"{folder}/{i}.jpg" for i in range(4)]


def figures(inventory, code, name):
    return [finding.figures[name] for finding in inventory.findings if finding.code == code]


@pytest.mark.parametrize("pattern", ["{}.jpg", "{}.png", "image{:03d}.png"])
def test_each_photo_is_taken_once_at_its_largest_size(tmp_path, pattern):
    fill(tmp_path / "images")
    for factor in (2, 3, 8):
        fill(tmp_path / f"down_{factor}", pattern, scale=1 / factor)
    inventory = take_inventory(tmp_path, None)
    assert list(inventory.photos) == names("images")
    assert figures(inventory, "folders-passed-over", "folders") == [["down_2/", "down_3/", "down_8/"]]


def test_a_photo_that_exists_only_as_a_reduced_copy_is_taken(tmp_path):
    fill(tmp_path / "images")
    fill(tmp_path / "images_2", scale=0.5)
    (tmp_path / "images/3.jpg").unlink()
    assert list(take_inventory(tmp_path, None).photos) == [*names("images")[:3], "images_2/3.jpg"]


@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_the_cameras_of_a_rig_are_all_taken_however_alike_their_names_and_views(tmp_path, scale):
    fill(tmp_path / "images")
    fill(tmp_path / "images_2", scale=scale, shift_px=3)
    inventory = take_inventory(tmp_path, None)
    assert list(inventory.photos) == names("images") + names("images_2")
    assert not inventory.findings


def test_of_identical_files_the_one_that_is_named_like_the_rest_is_taken(tmp_path):
    fill(tmp_path, "IMG_{}.jpg")
    for copy in ("best.jpg", "IMG_2 (1).jpg"):
        shutil.copyfile(tmp_path / "IMG_2.jpg", tmp_path / copy)
    inventory = take_inventory(tmp_path, None)
    assert list(inventory.photos) == [f"IMG_{i}.jpg" for i in range(4)]
    assert figures(inventory, "photos-copied", "names") == [["IMG_2 (1).jpg", "best.jpg"]]


def test_maps_and_earlier_outputs_are_passed_over(tmp_path):
    fill(tmp_path / "images")
    fill(tmp_path / "depth", "130{}.5.png", shift_px=40)
    fill(tmp_path / "dense/images", shift_px=80)
    (tmp_path / "dense/sparse").mkdir()
    fill(tmp_path / "output/run/renders", "0000{}.png", shift_px=120)
    (tmp_path / "output/run/cfg_args").touch()
    inventory = take_inventory(tmp_path, None)
    assert list(inventory.photos) == names("images")
    assert figures(inventory, "folders-passed-over", "folders") == [["depth/"], ["dense/", "output/run/"]]


def test_photos_are_taken_from_a_folder_that_is_only_named_like_masks_or_has_a_model(tmp_path):
    fill(tmp_path / "masks", "a{}.jpg")
    fill(tmp_path / "monday/images", "b{}.jpg", shift_px=40)
    (tmp_path / "monday/sparse").mkdir()
    assert len(take_inventory(tmp_path, None).photos) == 8


@pytest.mark.parametrize(
    ("photo", "mask"),
    [
        ("images/{}.jpg", "masks/{}.jpg.png"),
        ("images/{}.png", "masks/{}.png"),
        ("images/left/{}.jpg", "masks/left/{}.png"),
        ("left/images/{}.jpg", "left/masks/{}.png"),
        ("{}.jpg", "masks/{}.png"),
        ("{}.jpg", "{}.jpg.png"),
        ("{}.png", "{}_mask.png"),
    ],
)
def test_a_projects_masks_are_used_and_not_taken_as_photos(tmp_path, photo, mask):
    fill(tmp_path, photo)
    for i in range(4):
        save(WHITE, tmp_path / mask.format(i))
    inventory = take_inventory(tmp_path, None)
    assert inventory.masks == {photo.format(i): tmp_path / mask.format(i) for i in range(4)}
    assert inventory.photos.keys() == inventory.masks.keys()
    assert [finding.code for finding in inventory.findings] == ["masks-found"]


def test_a_mask_that_could_belong_to_either_camera_is_not_used(tmp_path):
    fill(tmp_path / "left")
    fill(tmp_path / "right", shift_px=9)
    save(WHITE, tmp_path / "masks/0.png")
    inventory = take_inventory(tmp_path, None)
    assert not inventory.masks
    assert figures(inventory, "folders-passed-over", "folders") == [["masks/"]]


@pytest.mark.parametrize(("pattern", "first"), [("{:05d}.png", 0), ("sam2_{}.png", 0), ("{:06d}.png", 1)])
def test_each_frame_gets_the_mask_of_its_number(tmp_path, pattern, first):
    fill(tmp_path / "frames", "0000{}0.jpg")
    for index in range(35):
        save(WHITE, tmp_path / "masks" / pattern.format(index + first))
    masks = take_inventory(tmp_path / "frames", tmp_path / "masks", are_frames=True).masks
    assert [mask.name for mask in masks.values()] == [pattern.format(index + first) for index in (0, 10, 20, 30)]


def test_masks_made_at_another_frame_rate_are_refused(tmp_path):
    fill(tmp_path / "frames", "0000{}0.jpg")
    for index in range(12):
        save(WHITE, tmp_path / f"masks/frame_{index + 1}.png")
    with pytest.raises(InputError, match="for each of its frames"):
        take_inventory(tmp_path / "frames", tmp_path / "masks", are_frames=True)


def test_a_clip_is_taken_with_the_masks_beside_it_and_without_a_trainers_renders(tmp_path):
    project = tmp_path / "project"
    fill(project / "output/renders")
    (project / "output/cfg_args").touch()
    for clip in ("walk.mp4", "output/orbit.mp4"):
        save_video(project / clip, pan(range(0, 200, 5)))
    for index in range(40):
        save(WHITE, project / f"masks/{index}.png")
    with open_workspace(tmp_path / "out") as workspace:
        catalog = read_capture(project, workspace, PhotoOptions(), gps=False, progress=Stages())
    assert [photo.mask.stem for photo in catalog.photos] == [str(photo.frame.index) for photo in catalog.photos]
    assert figures(catalog, "folders-passed-over", "folders") == [["output/"]]
    assert figures(catalog, "masks-found", "count") == [len(catalog.photos)]
