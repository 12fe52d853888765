"""One of COLMAP's mappers on given tracks: python benchmarks/colmap_mapper.py INPUT OUT global|incremental

The tracks become matches in a database. The clock covers two-view geometry and mapping, and its
readings go to OUT/report.json, beside the largest model. Known intrinsics stay fixed, as in gasfm.
"""

from __future__ import annotations

import json
import sys
import tempfile
import zlib  # noqa: F401  It must be loaded before pycolmap.
from pathlib import Path

import numpy as np
import pycolmap
from scipy import sparse

from gasfm_cli import read_tracks
from gasfm_cli.geometry.lenses import to_colmap
from gasfm_cli.reconstruction.adjustment.colmap import quiet_colmap
from gasfm_cli.reconstruction.stages import Stages
from gasfm_cli.scene import Tracks

MIN_MATCHES = 15  # COLMAP ignores pairs with fewer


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


def main(source: Path, out: Path, mapper: str) -> None:
    tracks, stages = read_tracks(source), Stages()
    with tempfile.TemporaryDirectory() as folder, quiet_colmap():
        path = Path(folder) / "database.db"
        with stages.uncounted(), pycolmap.Database.open(path) as database, pycolmap.DatabaseTransaction(database):
            fill_database(database, tracks)
        with stages("two-view"):
            pycolmap.geometric_verification(path)
        with stages("mapping"):
            models = map_database(path, mapper, not all(camera.known for camera in tracks.cameras))
        seconds = stages.summary()
    out.mkdir(parents=True)
    (out / "report.json").write_text(json.dumps({"seconds": seconds}))
    if models:
        max(models, key=pycolmap.Reconstruction.num_reg_images).write(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
