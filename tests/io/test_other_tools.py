"""Tracks as point trackers, OpenSfM and MATLAB save them, and formats that are only named."""

import json
import pickle
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.dataset import list_scenes
from gasfm_cli.io.detect import read_reference
from tests.io.findings import figures
from tests.scenes import arc, as_matrix, cloud, observe, same_observations

SEEN = np.arange(40) % 5 != np.arange(6)[:, None]
TRACKS = observe(arc(6, 20), cloud(40), visible=SEEN)
POSITIONS = np.full((6, 40, 2), 77.0)
POSITIONS[TRACKS.view, TRACKS.track] = TRACKS.xy
SEEN = POSITIONS[:, :, 0] != 77
CAMERA = {"projection_type": "perspective", "width": 1200, "height": 900, "focal": 0.75, "k1": 0.01, "k2": 0.0}


@pytest.mark.parametrize(
    "arrays",
    [
        {"tracks": POSITIONS, "visibility": SEEN},
        {"pred_tracks": POSITIONS[None], "pred_visibility": SEEN[None], "tracks": POSITIONS + 1, "visibility": ~SEEN},
        {"trajs": POSITIONS, "vis": 0.1 + 0.8 * SEEN[..., None]},
        {"tracks": POSITIONS, "occlusion": np.where(SEEN, -3.0, 0.4)},
        {"tracks": np.where(SEEN[..., None], POSITIONS, np.nan)},
        {"target_points": POSITIONS.transpose(1, 0, 2)[None], "occluded": ~SEEN.T[None]},
        {"tracks": POSITIONS.transpose(1, 0, 2), "visibles": SEEN.T, "names": np.array(list("abcdef"))},
    ],
)
def test_tracker_arrays_give_the_visible_positions(tmp_path, arrays):
    np.savez(tmp_path / "t.npz", **arrays, image_size=(1200, 900))
    tracks = read_tracks(tmp_path / "t.npz")
    assert same_observations(tracks, TRACKS)
    assert tracks.cameras[0].width == 1200
    assert figures(tracks, "tracker-axes")["num_frames"] == 6
    assert tracks.findings[-1].figures["count"] == (~SEEN).sum()


@pytest.mark.parametrize(("num_frames", "num_points"), [(150, 12), (12, 150), (40, 40)])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2)])
def test_time_is_found_on_either_axis(tmp_path, num_frames, num_points, axes):
    tracks = observe(arc(num_frames, 25), cloud(num_points, size=(1, 1, 1)))
    positions = np.full((num_frames, num_points, 2), np.nan)
    positions[tracks.view, tracks.track] = tracks.xy
    np.savez(tmp_path / "t.npz", tracks=positions.transpose(axes))
    assert same_observations(read_tracks(tmp_path / "t.npz"), tracks)


def test_single_arrays_find_their_visibility_beside_them(tmp_path):
    np.save(tmp_path / "clip_tracks.npy", POSITIONS)
    np.save(tmp_path / "clip_visibility.npy", SEEN)
    assert same_observations(read_tracks(tmp_path / "clip_tracks.npy"), TRACKS)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"tracks": np.stack([POSITIONS] * 2)}, "batch of 2 videos"),
        ({"tracks": np.ones((6, 40, 3))}, r"\(frames, points, 2\)"),
        ({"tracks": POSITIONS, "visibility": SEEN[1:]}, "a flag for each position"),
    ],
)
def test_wrong_tracker_arrays_are_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "t.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        read_tracks(tmp_path / "t.npz")


def test_track_ids_may_be_of_any_size(tmp_path):
    np.savez(tmp_path / "t.npz", view=TRACKS.view, track=TRACKS.track.astype(np.uint64) + 2**63, xy=TRACKS.xy)
    assert same_observations(read_tracks(tmp_path / "t.npz"), TRACKS)
    np.savez(tmp_path / "t.npz", view=TRACKS.view.astype(np.uint64) + 2**63, track=TRACKS.track, xy=TRACKS.xy)
    with pytest.raises(InputError, match="too large"):
        read_tracks(tmp_path / "t.npz")


def opensfm_tracks(version, xy=(TRACKS.xy - (600, 450)) / 1200):
    content = f"OPENSFM_TRACKS_VERSION_v{version}\n".encode() if version else b""
    for feature, (i, j, (x, y)) in enumerate(zip(TRACKS.view, TRACKS.track, xy, strict=True)):
        name, track = f"my {i}.jpg", str(j)
        if version == 102:
            content += struct.pack("<HH", len(name), len(track)) + (name + track).encode()
            content += struct.pack("<ifffBBBx", feature, x, y, 0.004, 9, 9, 9)
        else:
            rest = [0.004] * (version >= 1) + [9, 9, 9] + [-1, -1] * (version >= 2)
            content += ("\t".join(map(str, [name, track, feature, x, y, *rest])) + "\n").encode()
    return content


@pytest.mark.parametrize("version", [0, 1, 2, 102])
def test_opensfm_tracks_are_read_with_their_camera(tmp_path, version):
    (tmp_path / "tracks.csv").write_bytes(opensfm_tracks(version))
    with pytest.raises(InputError, match=r"camera_models\.json"):
        read_tracks(tmp_path)
    assert same_observations(read_tracks(tmp_path, camera="RADIAL 1200x900"), TRACKS, atol=1e-4)
    (tmp_path / "camera_models.json").write_text(json.dumps({"v2 any": CAMERA}))
    tracks = read_tracks(tmp_path)
    assert same_observations(tracks, TRACKS, atol=1e-4)
    (camera,) = tracks.cameras
    assert (tracks.names[1], camera.model, camera.known) == ("my 1.jpg", "RADIAL", False)
    assert camera.params == (900, 600, 450, 0.01, 0)


def test_opensfm_images_get_their_own_cameras(tmp_path):
    brown = {"projection_type": "brown", "width": 1000, "height": 2000, "focal_x": 0.5, "focal_y": 0.6, "c_x": 0.01}
    xy = np.where(TRACKS.view[:, None] < 4, (TRACKS.xy - (600, 450)) / 1200, (TRACKS.xy - (500, 1000)) / 2000)
    (tmp_path / "t.csv").write_bytes(opensfm_tracks(2, xy))
    (tmp_path / "camera_models.json").write_text(json.dumps({"a": CAMERA, "b": brown}))
    with pytest.raises(InputError, match="which of the 2 cameras"):
        read_tracks(tmp_path / "t.csv")
    (tmp_path / "exif").mkdir()
    for i, key in enumerate("aaaabb"):
        (tmp_path / f"exif/my {i}.jpg.exif").write_text(json.dumps({"camera": key}))
    tracks = read_tracks(tmp_path / "t.csv")
    assert same_observations(tracks, TRACKS)
    assert tracks.cameras[tracks.camera_idx[5]].params[:4] == (1000, 1200, 520, 1000)
    assert "t.csv" in [entry.name for entry in list_scenes(tmp_path)]


def test_a_later_opensfm_version_is_named(tmp_path):
    (tmp_path / "t.csv").write_bytes(opensfm_tracks(3))
    with pytest.raises(InputError, match="version '3' of OpenSfM"):
        read_tracks(tmp_path / "t.csv")


def element(kind, data):
    """Of a MATLAB v5 file."""
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(class_id, *parts):
    return element(14, element(6, struct.pack("<II", class_id, 0)) + b"".join(parts))


def cell(name, shape, *members):
    return matrix(1, element(5, struct.pack("<ii", *shape)), element(1, name), *members)


def matlab_string(name):
    handle = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, b"string"), handle)


@pytest.fixture
def read_within_memory(track_file):
    """Reads a file, and asserts that it took less than 100 MB, whether it was refused or not."""
    read_tracks(track_file)  # compiles

    def read(path):
        tracemalloc.start()
        try:
            return read_tracks(path)
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 100e6

    return read


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_sparse_matrix_stays_sparse(tmp_path, read_within_memory, compressed, masked):
    extra = 7 * masked * (as_matrix(TRACKS) == 0)
    variables = {"M": scipy.sparse.csc_array(as_matrix(TRACKS) + extra)}
    if masked:
        variables["W"] = scipy.sparse.csc_array(extra == 0)
    for variable in variables.values():
        variable.resize(4000, 50_000)
    scipy.io.savemat(tmp_path / "m.mat", variables, do_compression=compressed)
    assert same_observations(read_within_memory(tmp_path / "m.mat"), TRACKS)


@pytest.mark.parametrize(("pointnr", "second"), [(2e8, 2), (2, 2e8)])
def test_unused_track_numbers_take_no_memory(tmp_path, read_within_memory, pointnr, second):
    points, index = np.empty((2, 2), object)
    points[0] = points[1] = np.array([[10.0, 20], [30, 40], [1, 1]])
    index[0] = index[1] = np.array([[1.0, second]])
    scipy.io.savemat(tmp_path / "m.mat", {"u_uncalib": {"pointnr": pointnr, "points": points, "index": index}})
    tracks = read_within_memory(tmp_path / "m.mat")
    assert (tracks.num_tracks, tracks.num_obs) == (2, 4)
    assert figures(tracks, "tracks-renumbered") == {"num_used": 2, "num_declared": 200_000_000}


def test_a_nested_cell_that_claims_too_much_is_refused(tmp_path, read_within_memory):
    scipy.io.savemat(tmp_path / "m.mat", {"M": as_matrix(TRACKS)})
    with (tmp_path / "m.mat").open("ab") as file:
        file.write(cell(b"K", (1, 1), cell(b"", (10_000, 10_000))))
    with pytest.raises(InputError, match="too short for that"):
        read_within_memory(tmp_path / "m.mat")


@pytest.mark.parametrize(
    "variable", [matlab_string(b"note"), matlab_string(b"imnames"), cell(b"imnames", (1, 1), matlab_string(b""))]
)
def test_matlab_objects_are_no_damage(tmp_path, variable):
    cameras = np.empty(1, object)
    cameras[0] = np.eye(3, 4)
    scipy.io.savemat(tmp_path / "m.mat", {"M": as_matrix(TRACKS), "P": cameras})
    with (tmp_path / "m.mat").open("ab") as file:
        file.write(variable)
    assert same_observations(read_tracks(tmp_path / "m.mat"), TRACKS)
    assert read_reference(tmp_path / "m.mat").names == ("view-00001",)


def write_hloc(path, dataset):
    with h5py.File(path, "w") as file:
        file[dataset] = np.zeros((3, 2))


def write_zip(path, member):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, "")


FOREIGN = {
    "model.nvm": (b"NVM_V3\n\n0\n", "NVM.*kapture_import_nvm"),
    "features.h5": (lambda path: write_hloc(path, "db/a.jpg/keypoints"), r"hloc.*database\.db"),
    "matches.h5": (lambda path: write_hloc(path, "a.jpg/b.jpg/matches0"), r"hloc.*database\.db"),
    "sfm_data.json": (b'{\n "sfm_data_version": "0.3", "views": []}', "openMVG.*openMVG2Colmap"),
    "sfm_data.bin": (b"\1\3\0\0\0\0\0\0\0000.3", "openMVG.*openMVG2Colmap"),
    "cameras.sfm": (b'{"version": ["1", "2", "3"], "views": [{"viewId": "7"}]}', "Meshroom.*exportColmap"),
    "sfm.abc": (b"Ogawa\xff\0\1", "Meshroom.*exportColmap"),
    "reconstruction.json": (b'[{"cameras": {}, "shots": {}}]', r"OpenSfM.*tracks\.csv"),
    "tracks.xlsx": (lambda path: write_zip(path, "xl/workbook.xml"), "spreadsheet.*CSV"),
    "tracks.pt": (lambda path: write_zip(path, "tracks/data.pkl"), r"PyTorch.*numpy\.savez"),
    "tracks.pkl": (pickle.dumps([1]), r"pickle.*numpy\.savez"),
    "model.zip": (lambda path: write_zip(path, "sparse/images.bin"), "Unpack it"),
    "octave.mat": (b"# Created by Octave 9\n", "save -v7"),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_known_formats_are_named_with_the_way_to_convert_them(tmp_path, name):
    content, message = FOREIGN[name]
    content(tmp_path / name) if callable(content) else (tmp_path / name).write_bytes(content)
    for read in (read_tracks, read_reference):
        with pytest.raises(InputError, match=message) as refusal:
            read(tmp_path / name)
        assert "damaged" not in str(refusal.value)


def test_a_folder_with_a_known_format_names_it(tmp_path):
    (tmp_path / "model.nvm").write_bytes(FOREIGN["model.nvm"][0])
    with pytest.raises(InputError, match="VisualSFM"):
        read_tracks(tmp_path)
