"""MATLAB files that are sparse, hold objects, or claim more than they hold."""

import struct
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.detect import read_reference
from tests.io.findings import figures
from tests.io.samples import TRACKS
from tests.scenes import (
    as_matrix,
    same_observations,
)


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
