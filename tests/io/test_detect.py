"""What holds for every format, and how the file of an input is found."""

import io
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gasfm_cli import InputError, read_tracks
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.io.base import limits
from gasfm_cli.io.detect import locate, read_reference
from tests.io.samples import POSES, TRACKS, WRITERS, write_model
from tests.io.trajectories.samples import tum
from tests.scenes import (
    same_observations,
)


def rays_by_view(tracks):
    rays = unproject(tracks).rays
    return rays[np.lexsort((rays[:, 0], tracks.view))]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rays_and_converts_without_loss(cli, samples, tmp_path, name):
    files = {file: file.read_bytes() for file in samples[name].parent.rglob("*") if file.is_file()}
    tracks = read_tracks(samples[name])
    np.testing.assert_allclose(rays_by_view(tracks), rays_by_view(TRACKS), atol=1e-6)
    assert sorted(np.bincount(tracks.track)) == sorted(np.bincount(TRACKS.track))
    assert cli("convert", samples[name], "--out", tmp_path / "t.npz")[0] == 0
    converted = read_tracks(tmp_path / "t.npz")
    assert same_observations(converted, tracks)
    assert (converted.cameras, converted.names) == (tracks.cameras, tracks.names)
    assert tracks.keypoint_idx is None or np.array_equal(converted.keypoint_idx, tracks.keypoint_idx)
    assert files == {file: file.read_bytes() for file in samples[name].parent.rglob("*") if file.is_file()}


@pytest.mark.parametrize("name", ["olsson v5", "olsson v7.3", "binary model", "text model"])
def test_reference_poses_are_read(samples, name):
    reference = read_reference(samples[name])
    np.testing.assert_allclose(reference.poses.cam_from_world, POSES.cam_from_world, atol=1e-9)
    assert reference.names[1] == ("b.jpg" if "olsson" in name else TRACKS.names[1])


def test_headers_that_claim_too_much_are_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2000, 500_000)})
    with zipfile.ZipFile(tmp_path / "claim.npz", "w") as archive:
        archive.writestr("M.npy", header.getvalue())
    with h5py.File(tmp_path / "claim.mat", "w") as file:
        file.create_dataset("M", (500_000, 2000), "f8", chunks=(100, 100))
    (tmp_path / "claim.txt").write_text("100 1000 90000000\n0 0 1 1\n")
    images = write_model(tmp_path / "model") / "images.bin"
    images.write_bytes((2**40).to_bytes(8, "little") + images.read_bytes()[8:])
    for name in ("claim.npz", "claim.mat", "claim.txt", "model"):
        with pytest.raises(InputError, match="too short for that"):
            read_tracks(tmp_path / name)
    assert limits.MAX_VIEWS >= 20_000
    assert limits.MAX_OBSERVATIONS >= 50_000_000


@pytest.mark.parametrize(
    "name", ["sparse", "matrix", "binary model", "text model", "database", "bal", "packed bal", "bundler"]
)
@given(data=st.data())
def test_damaged_files_give_valid_tracks_or_a_clear_error(samples, name, data):
    files = [samples[name]] if samples[name].is_file() else sorted(samples[name].rglob("[ci]*.*"))
    file = data.draw(st.sampled_from(files))
    original = file.read_bytes()
    at, patch = data.draw(st.integers(0, len(original) - 1)), data.draw(st.binary(max_size=4))
    file.write_bytes(original[:at] + patch + (original[at + len(patch) :] if data.draw(st.booleans()) else b""))
    try:
        with suppress(InputError):
            tracks = read_tracks(samples[name])
            assert np.isfinite(tracks.xy).all()
            assert (np.diff(tracks.track * tracks.num_views + tracks.view) > 0).all()
            assert tracks.view.max() < tracks.num_views == len(tracks.names) == len(tracks.camera_idx)
    finally:
        file.write_bytes(original)


def test_a_folder_gives_its_track_file_then_its_model_then_its_database(tmp_path):
    WRITERS["ours"](tmp_path / "other.npz")
    assert locate(tmp_path).path == tmp_path / "other.npz"
    WRITERS["ours"](tmp_path / "second.npz")
    with pytest.raises(InputError, match=r"several track files.*other\.npz and second\.npz"):
        locate(tmp_path)
    WRITERS["database"](tmp_path / "database.db")
    assert locate(tmp_path).path == tmp_path / "database.db"
    WRITERS["binary model"](tmp_path)
    assert locate(tmp_path).path == tmp_path / "sparse/0/images.bin"
    WRITERS["ours"](tmp_path / "tracks.npz")
    assert locate(tmp_path).path == tmp_path / "tracks.npz"


def test_a_format_that_lacks_what_is_asked_for_is_named(samples, tmp_path):
    with pytest.raises(InputError, match="COLMAP database, which holds no poses"):
        read_reference(samples["database"])
    (tmp_path / "poses.txt").write_text(tum())
    with pytest.raises(InputError, match=r"trajectory, which has poses but no tracks.*--reference"):
        read_tracks(tmp_path / "poses.txt")
