"""What consumers.py runs in each tool's own environment: consumer_readers.py TOOL OUTPUTS NUM_IMAGES"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

MAX_ERROR_PX = 1.0  # the median, in the full images


def require(condition: object, problem: str) -> None:
    if not condition:
        sys.exit(problem)


def read_with_pycolmap(outputs: Path, num_images: int) -> None:
    import pycolmap

    for folder in ("model", "splat/sparse/0"):
        model = pycolmap.Reconstruction(str(outputs / folder))
        model.update_point_3d_errors()
        require(model.num_reg_images() == num_images, f"{folder} lacks images")
        require(model.compute_mean_reprojection_error() < MAX_ERROR_PX, f"the cameras of {folder} miss its points")
    with tempfile.TemporaryDirectory() as scratch:
        copy = str(shutil.copyfile(outputs / "model/database.db", Path(scratch, "database.db")))
        version = tuple(map(int, pycolmap.__version__.split(".")[:2]))
        database = pycolmap.Database.open(copy) if version >= (3, 13) else pycolmap.Database(copy)
        require(len(database.read_all_images()) == num_images, "the database lacks images")
        require(len(database.read_two_view_geometry(1, 2).inlier_matches), "the database lacks matches")
        priors = database.read_all_pose_priors() if version >= (4, 0) else [database.read_pose_prior(1)]
        require(np.allclose(priors[0].position, (48, 2, 9), atol=0.01), "the GPS position is misread")
        database.close()


def read_with_nerfstudio(outputs: Path, num_images: int) -> None:
    """The parsed cameras must project the parsed points onto the exported observations."""
    from nerfstudio.data.dataparsers.colmap_dataparser import ColmapDataParserConfig
    from nerfstudio.data.dataparsers.nerfstudio_dataparser import NerfstudioDataParserConfig
    from nerfstudio.data.utils.colmap_parsing_utils import read_images_binary
    from PIL import Image
    from scipy.spatial import KDTree

    observed = {image.name: image.xys for image in read_images_binary(outputs / "splat/sparse/0/images.bin").values()}
    for factor in (1, 2, 4, 8):
        common = {"downscale_factor": factor, "eval_mode": "all", "load_3D_points": True}
        for config in (
            ColmapDataParserConfig(data=outputs / "splat", colmap_path=Path("sparse/0"), **common),
            NerfstudioDataParserConfig(data=outputs / "nerfstudio", **common),
        ):
            parsed = config.setup().get_dataparser_outputs("train")
            require(len(parsed.image_filenames) == num_images, f"{config.data} lacks images")
            points = parsed.metadata["points3D_xyz"].numpy()
            for index, file in enumerate(parsed.image_filenames):
                camera = parsed.cameras[index]
                with Image.open(file) as image:
                    require(image.size == (int(camera.width), int(camera.height)), f"{file} does not fit its camera")
                world_from_cam = camera.camera_to_worlds.numpy()
                in_camera = (points - world_from_cam[:, 3]) @ world_from_cam[:, :3] * (1, -1, -1)  # from OpenGL's axes
                projected = in_camera @ camera.get_intrinsics_matrices().numpy().T
                errors_px = KDTree(factor * projected[:, :2] / projected[:, 2:]).query(observed[file.name])[0]
                require(np.median(errors_px) < MAX_ERROR_PX / 2, f"the camera of {file} misses the points")


if __name__ == "__main__":
    readers = {"pycolmap": read_with_pycolmap, "nerfstudio": read_with_nerfstudio}
    readers[sys.argv[1]](Path(sys.argv[2]), int(sys.argv[3]))
