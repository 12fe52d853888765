"""One small scene, and a writer of it for each format."""

import bz2

import h5py
import numpy as np
import scipy.io

from gasfm_cli.io.arrays.npz import write_npz
from gasfm_cli.sfm.colmap.reconstruction import build_model
from tests.scenes import (
    arc,
    as_matrix,
    calibration,
    cloud,
    observe,
    write_database,
)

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
