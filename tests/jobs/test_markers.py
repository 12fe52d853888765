import json
from contextlib import closing

import numpy as np
import pycolmap
import pytest

import gasfm_cli
from gasfm_cli.evaluation.marker_section import marker_section
from gasfm_cli.frontend.markers.detections import Detections
from gasfm_cli.frontend.markers.spec import MarkerSpec
from gasfm_cli.jobs.markers import Markers
from tests.markers import SIDE_M, grid, photograph, project, ring, save_photos, square
from tests.photos import found, rows, save_video

POSES = ring(8)
OPTION = f"6X6_250:{SIDE_M}"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Nothing but markers is in the photos. Marker 5 is printed too small, and 15 has the id of 0."""
    squares = grid()
    squares[5] = (5, square(*squares[5][1].mean(axis=0), width=0.9 * SIDE_M))
    squares[15] = (0, squares[15][1])
    folder = tmp_path_factory.mktemp("markers")
    gasfm_cli.reconstruct(save_photos(folder / "photos", squares, POSES), folder / "out", markers=OPTION)
    return folder / "out"


def test_markers_alone_give_a_whole_model_in_metres(out):
    report = json.loads((out / "report.json").read_text())
    assert (report["status"], report["registered"], report["scale_from"]) == ("ok", 8, "markers")
    model = pycolmap.Reconstruction(out)
    centres = np.array([model.find_image_with_name(f"{i}.png").projection_center() for i in range(8)])
    ours, true = (np.linalg.norm(own[:, None] - own, axis=2) for own in (centres, POSES.centres))
    assert ours == pytest.approx(true, rel=0.01)
    corners = {marker["id"]: np.array(marker["corners"]) for marker in report["markers"]["measured"]}
    length_m = np.linalg.norm(grid()[3][1][0] - grid()[12][1][0])
    assert np.linalg.norm(corners[3][0] - corners[12][0]) == pytest.approx(length_m, rel=0.003)
    points = np.array([point.xyz for point in model.points3D.values()])
    assert np.linalg.norm(points - corners[3][0], axis=1).min() < 0.001


def test_a_misprinted_and_a_repeated_marker_are_named_and_left_out(out):
    report = json.loads((out / "report.json").read_text())
    figures = {finding["code"]: finding["figures"] for finding in report["findings"]}
    assert figures["marker-repeated"]["ids"] == [0] and figures["marker-size"]["ids"] == [5]
    assert figures["marker-size"]["sides_mm"] == pytest.approx([45], abs=0.3)
    assert report["markers"]["num_used"] == 13 and report["markers"]["spread"] < 0.003


def test_the_database_holds_the_models_keypoints_and_the_matches_of_its_corners(out):
    model = pycolmap.Reconstruction(out)
    with closing(pycolmap.Database.open(out / "database.db")) as database:
        for image_id, image in model.images.items():
            keypoints = database.read_keypoints(image_id)
            assert keypoints[:, :2] == pytest.approx(np.array([point.xy for point in image.points2D]), abs=1e-3)
            assert len(database.read_descriptors(image_id).data) == len(keypoints)
        last = [model.image(image_id).num_points2D() - 1 for image_id in (1, 2)]
        matches = database.read_two_view_geometry(1, 2).inlier_matches
    in_second = int(matches[matches[:, 0] == last[0], 1][0])
    assert model.image(1).point2D(last[0]).has_point3D()
    assert model.image(1).point2D(last[0]).point3D_id == model.image(2).point2D(in_second).point3D_id


def test_finding_no_marker_is_a_finding():
    markers = Markers.of(MarkerSpec.parse(OPTION), {1: Detections.none()})
    assert [finding.code for finding in markers.findings] == ["no-markers"] and not markers.link_photos


@pytest.mark.parametrize("flags", ["--markers 6X6_250:35", f"--markers {OPTION} --projective"])
def test_a_bad_request_is_refused_before_any_work(cli, out, tmp_path, flags):
    status, printed = cli("reconstruct", out.parent / "photos", "--out", tmp_path / "out", *flags.split())
    assert status == 2 and "--markers" in printed and not (tmp_path / "out").exists()


def test_the_page_lists_each_marker(tmp_path):
    photos = save_photos(tmp_path / "photos", grid()[:6], POSES[np.arange(4)])
    html = marker_section(gasfm_cli.reconstruct(photos, tmp_path / "out", markers=OPTION))
    assert html.count(">used<") == 6 and "They gave the scale." in html


def test_a_stopped_run_resumes_to_the_same_corners_and_scale(out, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("gasfm_cli.jobs.photos.write_result", lambda *_: 1 / 0)
        gasfm_cli.reconstruct(out.parent / "photos", tmp_path, markers=OPTION)
    report = gasfm_cli.reconstruct(out.parent / "photos", tmp_path, markers=OPTION)
    assert found(report, "run-resumed") and (report.scale_from, report.markers.num_used) == ("markers", 13)
    query = "SELECT image_id, rows FROM keypoints"
    assert rows(tmp_path / "database.db", query) == rows(out / "database.db", query)


def test_markers_scale_every_frame_of_a_video(tmp_path):
    poses = ring(120)[np.arange(24)]
    frames = [
        photograph([(i, project(corners, *pose)) for i, corners in grid()[::2]])
        for pose in zip(poses.rotations, poses.centres, strict=True)
    ]
    clip = save_video(tmp_path / "clip.mp4", [np.dstack([frame] * 3) for frame in frames])
    report = gasfm_cli.reconstruct(clip, tmp_path / "out", markers=OPTION, all_frames=True)
    assert (report.registered, report.scale_from) == (24, "markers")
    model = pycolmap.Reconstruction(tmp_path / "out")
    centres = np.array([model.find_image_with_name(f"{i:06d}.jpg").projection_center() for i in range(24)])
    ours, true = (np.linalg.norm(own - own[0], axis=1) for own in (centres, poses.centres))
    assert ours == pytest.approx(true, abs=0.01)
