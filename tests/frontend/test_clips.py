"""The names and cameras of a folder's clips."""

from pathlib import Path

import av
import numpy as np
import pytest

from gasfm_cli.frontend.cameras import assign_cameras
from gasfm_cli.frontend.capture import read_capture
from gasfm_cli.frontend.clips import name_clips
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.frontend.workspace import Workspace
from gasfm_cli.runtime.stages import Stages
from tests.photos import pan, save, save_video


@pytest.mark.parametrize(
    ("clips", "photos", "expected"),
    [
        (["a.mp4"], [], [""]),
        (["a.mp4"], ["1.jpg"], ["a"]),
        (["a.mp4", "day 2/a.mp4"], [], ["a", "day 2/a"]),
        (["a.mp4", "A.mov", "b.mp4"], [], ["a.mp4", "A.mov", "b"]),
        (["a.mp4"], ["a/000001.jpg"], ["a.mp4"]),
        (["a.mp4", "a/b.mp4"], [], ["a.mp4", "a/b"]),
    ],
)
def test_frames_of_two_clips_never_share_a_folder(clips, photos, expected):
    assert list(name_clips({name: Path(name) for name in clips}, photos)) == expected


def test_clips_share_a_camera_only_if_their_tags_name_the_same_lens_and_zoom(tmp_path):
    (tmp_path / "clips").mkdir()
    (tmp_path / "work").mkdir()
    for name, focal in {"a": "24", "b": "24", "c": "48", "d": "", "e": ""}.items():
        tags = {"make": "M", "model": "P", "camera.lens_model": "back", "camera.focal_length.35mm_equivalent": focal}
        offsets_px = ord(name) + np.array([0, 5, 10])  # or the clips would be copies
        with av.open(str(tmp_path / f"clips/{name}.mov"), "w", options={"movflags": "use_metadata_tags"}) as container:
            container.metadata.update({f"com.apple.quicktime.{key}": value for key, value in tags.items()})
            stream = container.add_stream("mpeg4", rate=30, width=160, height=120)
            for frame in [*(av.VideoFrame.from_ndarray(pixels, "rgb24") for pixels in pan(offsets_px)), None]:
                container.mux(stream.encode(frame))
    photos = read_capture(tmp_path / "clips", Workspace(tmp_path / "work"), PhotoOptions(), True, Stages()).photos
    cameras = assign_cameras(photos, per_image=False)
    assert {photo.name[0]: cameras[photo.image_id] for photo in photos} == {"a": 1, "b": 1, "c": 2, "d": 3, "e": 4}


@pytest.mark.parametrize(("offsets_px", "is_read"), [(range(0, 200, 10), False), (range(400, 600, 10), True)])
def test_a_clip_is_not_read_beside_its_own_frames(tmp_path, offsets_px, is_read):
    for i, pixels in enumerate(pan(offsets_px)):
        save(pixels, tmp_path / f"project/images/frame_{i}.jpg")
    save_video(tmp_path / "project/input.mp4", pan(range(0, 200, 5)), rotation=90)
    catalog = read_capture(tmp_path / "project", Workspace(tmp_path), PhotoOptions(), True, Stages())
    assert (catalog.has_clips, len(catalog.photos) > 20) == (is_read, is_read)
    assert ("clips-extracted" in [finding.code for finding in catalog.findings]) != is_read


@pytest.mark.parametrize(
    ("files", "cameras", "note"),
    [
        ({"normal.mp4": 0, "wide.mp4": 1}, {"normal": 1, "wide": 2}, None),
        ({"a.mp4": 0, "x/sparse.mp4": 1, "x/b.mp4": 2}, {"a": 1, "x/b": 2, "x/sparse": 3}, None),
        (
            {"GX010231.MP4": 0, "GX020231.MP4": 1, "GX010232.MP4": 2},
            {"GX010231": 1, "GX020231": 1, "GX010232": 2},
            None,
        ),
        ({"a.mp4": 0, "a.jpg": "poster"}, {"": 1, "a": 2}, None),
        ({"GX010231.MP4": 0, "GX010231.THM": "photo", "GL010231.LRV": 1}, {"": 1}, "companion-files"),
        ({"a.mp4": 0, "a copy.mp4": 0, "backup/a.mp4": 0}, {"": 1}, "companion-files"),
        ({"a.mp4": 0, "Proxy/a.mp4": 1, "a_Proxy.mov": 2}, {"": 1}, "companion-files"),
        ({"a.mp4": 0, "b.mov": 1, "b.jpg": "photo"}, {"": 1, "a": 2}, "companion-files"),
        ({"rgb.mp4": 0, "depth.mp4": 1}, {"": 1}, "folders-passed-over"),
        ({"videos/a.mp4": 0, "masks/a.mp4": 1}, {"": 1}, "folders-passed-over"),
    ],
)
def test_all_footage_is_read_once_whatever_lies_beside_it(tmp_path, files, cameras, note):
    """A number in `files` stands for the content of a clip."""
    for name, content in files.items():
        path = tmp_path / "shoot" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            frames = pan(range(300 * content, 300 * content + 100, 10))
            save_video(tmp_path / "clip.mp4", frames).rename(path)
        else:
            save(pan([0])[0] if content == "photo" else np.zeros((8, 8, 3), np.uint8), tmp_path / "a.png").rename(path)
    catalog = read_capture(tmp_path / "shoot", Workspace(tmp_path), PhotoOptions(), True, Stages())
    camera_ids = assign_cameras(catalog.photos, per_image=False)
    assert {photo.name.rpartition("/")[0]: camera_ids[photo.image_id] for photo in catalog.photos} == cameras
    assert [own.code for own in catalog.findings if "keyframes" not in own.code] == ([note] if note else [])
