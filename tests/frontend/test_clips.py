"""The names and cameras of a folder's clips."""

from pathlib import Path

import av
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
        with av.open(str(tmp_path / f"clips/{name}.mov"), "w", options={"movflags": "use_metadata_tags"}) as container:
            container.metadata.update({f"com.apple.quicktime.{key}": value for key, value in tags.items()})
            stream = container.add_stream("mpeg4", rate=30, width=160, height=120)
            for frame in [*(av.VideoFrame.from_ndarray(pixels, "rgb24") for pixels in pan([0, 5, 10])), None]:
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
