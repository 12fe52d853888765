"""One of COLMAP's mappers: python benchmarks/colmap_mapper.py INPUT OUT global|incremental [--raw]

The input's tracks become matches in a database. The clock covers two-view geometry and mapping, and its
readings go to OUT/report.json, beside the largest model. Known intrinsics stay fixed, as in gasfm.

With --raw the input is a database. The mapper gets a copy of it and refines the intrinsics, as by default.
The clock covers mapping and, for the global mapper, the calibration of the view graph before it.
"""

from __future__ import annotations

import argparse
import json
import shutil
import tempfile
import zlib  # noqa: F401  It must be loaded before pycolmap.
from pathlib import Path

import numpy as np
import pycolmap
from scipy import sparse

from gasfm_cli import read_tracks
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.colmap.reconstruction import quiet_colmap

MIN_MATCHES = 15  # COLMAP ignores pairs with fewer
Mapped = tuple[list[pycolmap.Reconstruction], dict[str, float]]  # the models, and the seconds per stage


def fill_database(database: pycolmap.Database, tracks: Tracks) -> None:
    for camera in tracks.cameras:
        lens = to_colmap(camera)
        lens.has_prior_focal_length = camera.known
        database.write_camera(lens, use_camera_id=True)
        rig = pycolmap.Rig(rig_id=camera.camera_id)
        rig.add_ref_sensor(lens.sensor_id)
        database.write_rig(rig, use_rig_id=True)
    ids, (keypoints, keypoint_idx) = tracks.image_ids.tolist(), tracks.all_keypoints()
    for i, image_id in enumerate(ids):
        camera_id = tracks.cameras[tracks.camera_idx[i]].camera_id
        image = pycolmap.Image(name=tracks.names[i], camera_id=camera_id, image_id=image_id)
        frame = pycolmap.Frame(frame_id=image_id, rig_id=camera_id)
        frame.add_data_id(image.data_id)
        database.write_frame(frame, use_frame_id=True)
        database.write_image(image, use_image_id=True)
        database.write_keypoints(image_id, keypoints[i].astype(np.float32))
    table = sparse.csr_array((keypoint_idx + 1, (tracks.view, tracks.track)))  # 0 is unseen
    seen = table.sign()
    for a, b in zip(*sparse.triu(seen @ seen.T >= MIN_MATCHES, 1).nonzero(), strict=True):
        pair = table[[a, b]].toarray()
        database.write_matches(ids[a], ids[b], (pair[:, pair.all(axis=0)].T - 1).astype(np.uint32))


def map_database(path: Path, mapper: str, refine: bool) -> list[pycolmap.Reconstruction]:
    if mapper == "global":
        options = pycolmap.GlobalPipelineOptions(random_seed=0)
        adjustment = options.mapper.bundle_adjustment
        adjustment.refine_focal_length = adjustment.refine_extra_params = refine
        return list(pycolmap.global_mapping(path, path.parent, path.parent, options).values())
    incremental = pycolmap.IncrementalPipelineOptions(random_seed=0, extract_colors=False, min_model_size=3)
    incremental.ba_refine_focal_length = incremental.ba_refine_extra_params = refine
    return list(pycolmap.incremental_mapping(path, path.parent, path.parent, incremental).values())


def map_tracks(source: Path, path: Path, mapper: str) -> Mapped:
    tracks, stages = read_tracks(source), Stages()
    with stages.uncounted(), pycolmap.Database.open(path) as database, pycolmap.DatabaseTransaction(database):
        fill_database(database, tracks)
    with stages("two-view"):
        pycolmap.geometric_verification(path)
    with stages("mapping"):
        models = map_database(path, mapper, refine=not all(camera.known for camera in tracks.cameras))
    return models, stages.summary()


def map_raw(source: Path, path: Path, mapper: str) -> Mapped:
    shutil.copyfile(source, path)  # pycolmap writes to a database that it opens
    stages = Stages()
    if mapper == "global":
        with stages("calibration"):
            pycolmap.calibrate_view_graph(path)
    with stages("mapping"):
        models = map_database(path, mapper, refine=True)
    return models, stages.summary()


def main(source: Path, out: Path, mapper: str, raw: bool) -> None:
    with tempfile.TemporaryDirectory() as folder, quiet_colmap():
        models, seconds = (map_raw if raw else map_tracks)(source, Path(folder) / "database.db", mapper)
    out.mkdir(parents=True)
    (out / "report.json").write_text(json.dumps({"seconds": seconds}))
    if models:
        max(models, key=pycolmap.Reconstruction.num_reg_images).write(out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("mapper", choices=("global", "incremental"))
    parser.add_argument("--raw", action="store_true")
    main(**vars(parser.parse_args()))
