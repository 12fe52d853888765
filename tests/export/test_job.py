import json
import os
import shutil

import numpy as np
import pycolmap
import pytest
from PIL import Image
from scipy.spatial import KDTree

from gasfm_cli import InputError, export_model
from gasfm_cli.io.colmap.model_writer import write_model
from tests.export.projects import project
from tests.photos import content


def test_missing_and_damaged_photos_are_named_and_overwriting_leaves_nothing_stale(cli, tmp_path):
    model, photos = project(tmp_path)
    words = ("export", model, "--images", photos, "--out", tmp_path / "out")
    assert (cli(*words)[0], cli(*words)[0]) == (0, 2)
    (tmp_path / "out/notes.txt").write_text("mine")
    (photos / "day 0/0.png").unlink()
    (photos / "day 1/0.png").write_bytes((photos / "day 1/0.png").read_bytes()[:3000])
    status, printed = cli(*words, "--overwrite", "--format", "nerfstudio")
    assert status == 0
    assert "day 0/0.png: it is not in" in printed
    assert "day 1/0.png: the file is damaged" in printed
    files = {path.name for path in (tmp_path / "out").rglob("*") if path.is_file()}
    images = {f"day {day}_{i}.png" for day in (0, 1) for i in (1, 2)}
    assert files == {"notes.txt", "report.json", "transforms.json", "sparse_pc.ply", *images}


@pytest.mark.parametrize(
    ("model", "images", "out", "cause"),
    [
        ("images", "images", "out", "holds no COLMAP model"),
        ("model", "nowhere", "out", "is not a folder"),
        ("model", "model", "out", "too few of the model's photos"),
        ("model", "images", "images/out", "never writes to"),
        ("model", "images", ".", "holds the input"),
        ("model", "images", "model", "holds the input"),
    ],
)
def test_bad_usage_changes_nothing(tmp_path, model, images, out, cause):
    project(tmp_path)[1].rename(tmp_path / "images")
    before = content(tmp_path)
    with pytest.raises(InputError, match=cause):
        export_model(tmp_path / model, tmp_path / images, tmp_path / out, overwrite=True)
    assert content(tmp_path) == before


def test_downscaled_images_fit_the_scaled_camera_exactly_and_go_with_their_export(tmp_path):
    model, photos = project(tmp_path)
    out = tmp_path / "out"
    export_model(model, photos, out, downscales=3)
    for image in pycolmap.Reconstruction(out / "sparse/0").images.values():
        full = np.asarray(Image.open(out / "images" / image.name))
        for factor in (2, 4, 8):
            blocks = full.reshape(image.camera.height // factor, factor, image.camera.width // factor, factor, 3)
            reduced = np.asarray(Image.open(out / f"images_{factor}" / image.name))
            assert np.abs(reduced - blocks.mean(axis=(1, 3))).max() <= 1
    export_model(model, photos, out, downscales=1, overwrite=True)
    assert sorted(folder.name for folder in out.glob("images*")) == ["images", "images_2"]
    with pytest.raises(InputError, match="--downscales"):
        export_model(model, photos, out, downscales=-1, overwrite=True)


@pytest.mark.parametrize("offset", [0, 5e6])
def test_points_survive_32_bits_and_the_report_leads_back_to_the_model(tmp_path, offset):
    folder, photos = project(tmp_path)
    model = pycolmap.Reconstruction(folder)
    model.transform(pycolmap.Sim3d(1.0, pycolmap.Rotation3d(), [offset / 10, offset, 0]))
    write_model(model, folder, text=False)
    positions = np.array([point.xyz for point in model.points3D.values()])
    ply = (folder / "points.ply").read_bytes().partition(b"end_header\n")[2]
    stored = np.frombuffer(ply, [("xyz", "<f8" if offset else "<f4", 3), ("color", "u1", 3)])["xyz"]
    assert KDTree(positions).query(stored)[0].max() < 1e-5

    export_model(folder, photos, tmp_path / "out")
    report = json.loads((tmp_path / "out/report.json").read_text())
    exported = pycolmap.Reconstruction()
    exported.import_PLY(tmp_path / "out/sparse/0/points3D.ply")
    model_from_export = pycolmap.Rigid3d(np.array(report["export_from_model"])).inverse()
    moved_back = [model_from_export * point.xyz for point in exported.points3D.values()]
    assert KDTree(positions).query(moved_back)[0].max() < 1e-5
    assert pycolmap.Reconstruction(tmp_path / "out/sparse/0").compute_mean_reprojection_error() < 1e-3
    assert ("export-origin-moved" in [finding["code"] for finding in report["findings"]]) == bool(offset)


def test_notes_and_warnings_are_the_messages_of_findings(tmp_path):
    model, photos = project(tmp_path, "OPENCV_FISHEYE")
    (photos / "day 1/0.png").unlink()
    result = export_model(model, photos, tmp_path / "out")
    assert {finding.code: len(finding.views) for finding in result.findings} == {
        "export-wide-lens-cropped": 0,
        "export-images-renamed": 5,
        "export-photos-left-out": 1,
    }
    assert result.notes + result.warnings == [finding.message for finding in result.findings]


def test_photos_that_are_links_into_an_earlier_export_are_spared(tmp_path):
    out = tmp_path / "out"
    export_model(*project(tmp_path), out)
    shutil.copytree(out / "sparse/0", tmp_path / "pinholes")
    shutil.copytree(out / "images", tmp_path / "links", copy_function=os.symlink)
    with pytest.raises(InputError, match="holds the input"):
        export_model(tmp_path / "pinholes", tmp_path / "links", out, overwrite=True)
