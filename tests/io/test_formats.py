import bz2
import io
import sqlite3
import zipfile
from contextlib import closing, suppress
from dataclasses import replace

import h5py
import numpy as np
import pycolmap
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from gasfm_cli import InputError, read_tracks
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.io.base import limits
from gasfm_cli.io.base.cameras import MODEL_NAMES, guessed_camera
from gasfm_cli.io.detect import read_reference
from gasfm_cli.sfm.colmap.reconstruction import build_model
from tests.io.findings import figures
from tests.scenes import PINHOLE, arc, as_matrix, calibration, cloud, observe, same_observations, write_database

POSES, POINTS = arc(4), cloud(20)
TRACKS = observe(POSES, POINTS, visible=np.arange(20) % 5 != np.arange(4)[:, None])
K, CAMERAS = calibration(TRACKS), calibration(TRACKS) @ POSES.cam_from_world
SPARSE = {"view": TRACKS.view, "track": TRACKS.track, "xy": TRACKS.xy, "K": K}
PER_VIEW = [TRACKS.select(TRACKS.view == i) for i in range(4)]
OLSSON = {
    "points": [2 * np.vstack([own.xy.T, np.ones(own.num_obs)]) for own in PER_VIEW],
    "index": [own.track[None] + 1.0 for own in PER_VIEW],
}


def cells(arrays):
    result = np.empty((len(arrays), 1), object)
    result[:, 0] = list(arrays)
    return result


def write_model(folder, tracks=TRACKS, text=False):
    folder.mkdir(parents=True)
    model = build_model(tracks, POSES, np.column_stack([POINTS, np.ones(20)]), np.ones(tracks.num_obs, bool))
    (model.write_text if text else model.write_binary)(folder)
    return folder


def write_olsson_v5(path):
    struct = {name: cells(arrays) for name, arrays in OLSSON.items()} | {"pointnr": 20}
    scipy.io.savemat(
        path, {"u_uncalib": struct, "P": cells(-3 * CAMERAS), "imnames": cells([f"{c}.jpg" for c in "abcd"])}
    )


def write_olsson_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:

        def write(name, arrays, kind=b"double"):
            items = [file.create_dataset(f"#refs#/{name}{i}", data=array.T) for i, array in enumerate(arrays)]
            for item in items:
                item.attrs["MATLAB_class"] = np.bytes_(kind)
            return file.create_dataset(name, data=[[item.ref for item in items]], dtype=h5py.ref_dtype)

        for name, arrays in {f"u_uncalib/{key}": value for key, value in OLSSON.items()}.items():
            write(name, arrays).attrs["MATLAB_class"] = np.bytes_(b"cell")
        write("P", CAMERAS).attrs["MATLAB_class"] = np.bytes_(b"cell")
        write("imnames/name", [np.frombuffer(f"{c}.jpg".encode("utf-16-le"), "<u2")[None] for c in "abcd"], b"char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def bal_text():
    lines = [f"4 20 {TRACKS.num_obs}"]
    lines += [f"{i} {j} {x - 600} {450 - y}" for i, j, (x, y) in zip(TRACKS.view, TRACKS.track, TRACKS.xy, strict=True)]
    return "\n".join(lines + ["0 0 0 0 0 0 1000 0 0"] * 4 + ["0 0 0"] * 20) + "\n"


def bundler_text():
    lines = ["# Bundle file v0.3", "4 20"] + ["1000 0 0" + "\n0 0 0" * 4] * 4
    for j in range(20):
        own = TRACKS.select(TRACKS.track == j)
        lines += [
            "0 0 0",
            "9 9 9",
            f"{own.num_obs} "
            + " ".join(f"{i} 0 {x - 600} {450 - y}" for i, (x, y) in zip(own.view, own.xy, strict=True)),
        ]
    return "\n".join(lines) + "\n"


def savez(path, **arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)


WRITERS = {
    "matrix": lambda path: savez(path, M=as_matrix(TRACKS), K_gt=np.tile(1.5 * K, (4, 1, 1)), notes=np.array([{}])),
    "matrix with NaN": lambda path: savez(path, M=np.where(as_matrix(TRACKS), as_matrix(TRACKS), np.nan), K_gt=K),
    "sparse": lambda path: savez(path, **{key: value if key == "K" else value[::-1] for key, value in SPARSE.items()}),
    "ours": lambda path: write_npz(path, TRACKS),
    "masked mat": lambda path: scipy.io.savemat(
        path, {"M": as_matrix(TRACKS) + 7 * (as_matrix(TRACKS) == 0), "W": as_matrix(TRACKS) != 0, "K": K}
    ),
    "olsson v5": write_olsson_v5,
    "olsson v7.3": write_olsson_v73,
    "binary model": lambda path: write_model(path / "sparse/0"),
    "text model": lambda path: write_model(path, text=True),
    "database": lambda path: write_database(path, TRACKS),
    "old database": lambda path: write_database(path, TRACKS, old_schema=True),
    "bal": lambda path: path.write_text(bal_text()),
    "packed bal": lambda path: path.write_bytes(bz2.compress(bal_text().encode())),
    "bundler": lambda path: path.write_text(bundler_text()),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    paths = {name: tmp_path_factory.mktemp("sample") / "input.any" for name in WRITERS}
    for name, path in paths.items():
        WRITERS[name](path)
    return paths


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


@pytest.mark.parametrize("model", MODEL_NAMES.values())
def test_every_camera_model_is_kept(tmp_path, model):
    camera = replace(guessed_camera(9, 1200, 900, model), known=True)
    for text in (False, True):
        assert read_tracks(write_model(tmp_path / str(text), replace(TRACKS, cameras=(camera,)), text)).cameras == (
            camera,
        )


def test_skew_is_removed_and_reported(tmp_path):
    skewed = K + np.array([[0, 30, 0], [0, 0, 0], [0, 0, 0]])
    savez(tmp_path / "t.npz", **SPARSE | {"K": skewed, "xy": TRACKS.xy + 0.03 * (TRACKS.xy[:, 1:] - 450) * (1, 0)})
    tracks = read_tracks(tmp_path / "t.npz")
    assert same_observations(tracks, TRACKS)
    assert figures(tracks, "skew-removed")["max_shift_px"] == pytest.approx(0.03 * np.abs(TRACKS.xy[:, 1] - 450).max())


def test_camera_option_sets_or_guesses_intrinsics(samples):
    assert read_tracks(samples["database"], camera="pinhole 1000, 1000, 600, 450").cameras == (PINHOLE,)
    guesses = read_tracks(samples["ours"], camera="OPENCV_FISHEYE", camera_per_image=True).cameras
    assert [(c.camera_id, c.model, c.known) for c in guesses] == [(i, "OPENCV_FISHEYE", False) for i in (1, 2, 3, 4)]
    for wrong in ("", "KODAK 1,2,3", "PINHOLE 1,2,3", "PINHOLE a,b,c,d", "PINHOLE nan,1,1,1", "PINHOLE -5,5,1,1"):
        with pytest.raises(InputError, match="--camera"):
            read_tracks(samples["ours"], camera=wrong)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"xy": TRACKS.xy * np.inf}, "not a valid pixel"),
        ({"xy": TRACKS.xy.T}, "shape"),
        ({"view": TRACKS.view - 1}, "whole numbers from 0"),
        ({"view": TRACKS.view * 10**9}, "limit"),
        ({"track": np.arange(TRACKS.num_obs)}, "no track is seen in two images"),
        ({"K": K.T}, "transposed"),
        ({"K": K[:2]}, "shape"),
        ({"xy": TRACKS.xy.astype(object)}, "pickled"),
        ({"names": np.array(list("aabc"))}, "used twice"),
        ({"version": 2}, "Upgrade"),
        ({"M": np.ones((5, 9))}, "two rows per image"),
    ],
)
def test_bad_arrays_are_refused_with_their_cause(tmp_path, change, cause):
    savez(tmp_path / "t.npz", **SPARSE | change)
    with pytest.raises(InputError, match=cause):
        read_tracks(tmp_path / "t.npz")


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


def test_bundler_file_with_more_points_than_its_header_says_is_refused(tmp_path):
    (tmp_path / "bundle.out").write_text(bundler_text().replace("4 20", "4 17", 1))
    with pytest.raises(InputError, match="more than the 17 points"):
        read_tracks(tmp_path / "bundle.out")


def test_database_with_a_pending_log_is_read_whole_and_left_alone(tmp_path):
    path = write_database(tmp_path / "d.db", TRACKS)
    with closing(sqlite3.connect(path)) as writer:
        writer.executescript("PRAGMA journal_mode = WAL; UPDATE images SET name = 'late.jpg' WHERE image_id = 1")
        before = path.read_bytes()
        assert read_tracks(path).names[0] == "late.jpg"
        assert path.read_bytes() == before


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
