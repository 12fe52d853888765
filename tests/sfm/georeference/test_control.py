"""Control points place and straighten a model, and never spoil one."""

from dataclasses import replace

import numpy as np
import pycolmap
import pyproj
import pytest

from gasfm_cli import reconstruct
from gasfm_cli.evaluation.control_section import control_section
from gasfm_cli.evaluation.run_page import run_sections
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.io.detect import read_reference
from gasfm_cli.scene import Camera
from tests.scenes import PINHOLE, against, cloud, observe
from tests.sfm.inputs import ORIGIN, flight, size_ratio, with_priors
from tests.sfm.rigs.test_stage import STEREO, rigged

GROUND_PIXEL_M = 0.06
LENS = Camera(1, "SIMPLE_RADIAL", 1200, 900, (1000, 600, 450, -0.08))
CORNERS_AND_MIDDLE = [(3, 3, 0.5), (87, 3, -0.8), (3, 105, -0.3), (87, 105, 0.9), (45, 54, 0)]
CHECKS = [(45, 10, 0.4), (12, 54, -0.6), (78, 54, 0.7), (45, 98, -0.2), (25, 30, 0), (65, 80, 0.3)]
POINTS = np.array([*CORNERS_AND_MIDDLE, *CHECKS])


def small_flight(lens=PINHOLE, seed=0):
    return flight(lens, seed, strips=4, length=7)


def in_utm(points):
    latitude, longitude, height = np.array(pycolmap.GPSTransform().enu_to_ellipsoid(points, *ORIGIN)).T
    return np.column_stack([*pyproj.Transformer.from_crs(4326, 32633).transform(latitude, longitude), height])


def rows_of(tracks, poses, coordinates, lens=PINHOLE, points=POINTS, num_control=5, seed=0):
    is_near = np.linalg.norm(points - poses.centres[:, None], axis=2) < 78
    marks = observe(poses, points, lens, 0.0, visible=is_near)
    pixels = marks.xy - 0.5 + np.random.default_rng(seed).normal(0, 0.5, marks.xy.shape)
    return [
        [*coordinates[point], *xy, tracks.names[view], f"gcp{point}" if point < num_control else f"CHK-{point}"]
        for view, point, xy in zip(marks.view, marks.track, pixels, strict=True)
    ]


def run(folder, tracks, system, rows):
    folder.mkdir(exist_ok=True)
    (folder / "gcp.txt").write_text("\n".join([system, *(" ".join(map(str, row)) for row in rows)]))
    return reconstruct(tracks, folder / "model", control=folder / "gcp.txt")


def codes(report):
    return [finding.code for finding in report.findings if finding.severity != "note"]


def check_errors(report):
    return np.array([point.error for point in report.control.points if point.role == "check"])


@pytest.mark.parametrize("seed", range(5))
def test_five_points_hold_check_points_within_two_ground_pixels_with_a_poorly_known_lens(tmp_path, seed):
    lens = Camera(1, "RADIAL", 1200, 900, (1000, 600, 450, -0.08, 0.02))
    tracks, poses = small_flight(lens, seed)
    guess = replace(guessed_camera(1, 1200, 900), params=(1060, 600, 450, 0), has_focal_prior=True)
    surveyed = in_utm(POINTS + np.random.default_rng(seed).normal(0, 0.01, POINTS.shape))
    rows = rows_of(tracks, poses, surveyed, lens, seed=seed)
    report = run(tmp_path, replace(tracks, cameras=(guess,)), "EPSG:32633", rows)
    assert (report.scale_from, report.control.adjusted) == ("control", True)
    assert set(codes(report)) <= {"focal-from-prior"}  # the tracks alone leave some of these flights doubtful
    assert against(tmp_path / "model", tracks, poses).auc(5) > 96
    assert np.linalg.norm(check_errors(report), axis=1).max() < 2 * GROUND_PIXEL_M
    assert np.abs(read_reference(tmp_path / "model").poses.centres).max() < 200


def test_wrong_marks_and_coordinates_are_named_and_left_out(tmp_path):
    tracks, poses = small_flight()
    surveyed = POINTS + np.array([500_000, 6_000_000, 0])
    surveyed[1, 0] += 1000
    surveyed[2, 1] += 1.0
    rows = rows_of(tracks, poses, surveyed, num_control=9)
    wrong = next(row for row in rows if row[6] == "gcp4")
    wrong[3] = abs(wrong[3] - 150)
    rows = [[*row[:6], "<b>"] if row[6] == "gcp0" else row for row in rows]
    report = run(tmp_path, tracks, "LOCAL", rows)
    assert codes(report) == ["wrong-mark", "wrong-control-point", "wrong-control-point"]
    assert f"gcp4 on {wrong[5]}" in report.warnings[0]
    assert [point.label for point in report.control.points if point.role == "rejected"] == ["gcp1", "gcp2"]
    centres = read_reference(tmp_path / "model").poses.centres
    assert np.abs(centres).max() < 200
    assert np.abs(centres + report.frame.origin_coordinates - (500_000, 6_000_000, 0) - poses.centres).max() < 0.4
    assert "&lt;b&gt;" in control_section(report)
    scene = run_sections(tmp_path / "model", report)[1]
    assert "rejected" in scene and "CHK-10" in scene and "<b>" not in scene


@pytest.mark.parametrize("seed", range(2))
def test_coarse_control_does_not_bend_a_good_model(tmp_path, seed):
    tracks, poses = small_flight(seed=seed)
    surveyed = in_utm(POINTS + np.random.default_rng(seed).normal(0, 1.5, POINTS.shape))
    report = run(tmp_path, tracks, "WGS84 UTM 33N", rows_of(tracks, poses, surveyed, num_control=5 + 6 * seed))
    assert not report.control.adjusted
    assert against(tmp_path / "model", tracks, poses).auc(5) > 97
    assert size_ratio(tmp_path / "model", poses) == pytest.approx(1, abs=0.04)


def test_two_points_give_a_scale_alone(tmp_path):
    tracks, poses = small_flight()
    ruler = [(0, 0, 0), (np.linalg.norm(POINTS[1] - POINTS[0]), 0, 0)]
    report = run(tmp_path, tracks, "LOCAL", rows_of(tracks, poses, ruler, points=POINTS[:2]))
    assert (report.control.undetermined, codes(report)) == (["roll"], [])
    assert size_ratio(tmp_path / "model", poses) == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize(("num_control", "undetermined"), [(1, ["scale", "heading", "tilt"]), (5, [])])
def test_control_takes_the_offset_out_of_gps(tmp_path, num_control, undetermined):
    tracks, poses = small_flight()
    rows = rows_of(tracks, poses, in_utm(POINTS), num_control=num_control)
    report = run(tmp_path, with_priors(tracks, poses.centres + np.array([4, -3, 30]), 0.05), "EPSG:32633", rows)
    assert (report.control.undetermined, report.georeference.origin) == (undetermined, report.frame.origin)
    assert report.control.check_rms < 0.3


def test_a_component_without_marks_gets_no_place_and_says_so(tmp_path):
    tracks, poses = small_flight()
    rows = rows_of(tracks, poses, POINTS)
    is_apart = tracks.view >= 21
    split = replace(tracks, track=tracks.track + is_apart * tracks.num_tracks, num_tracks=2 * tracks.num_tracks)
    report = run(tmp_path, split, "LOCAL", [row for row in rows if row[5] in tracks.names[:21]])
    assert (report.components, report.scale_from) == ([21, 7], "control")
    assert [own.component for own in report.findings if own.code == "too-few-control-points"] == [1]


@pytest.mark.parametrize(("given", "scale_from"), [(STEREO, "rig"), (None, "control")])
def test_only_a_known_rig_keeps_its_scale(tmp_path, given, scale_from):
    tracks, poses = rigged(STEREO, given)
    points = cloud(6, seed=5)
    report = run(tmp_path, tracks, "LOCAL", rows_of(tracks, poses, points, points=points))
    assert (report.scale_from, codes(report)) == (scale_from, [])
    assert np.abs(read_reference(tmp_path / "model").poses.centres - poses.centres).max() < 0.05


def test_points_without_heights_are_taken_as_level(tmp_path):
    tracks, poses = small_flight()
    report = run(tmp_path, tracks, "EPSG:32633", rows_of(tracks, poses, in_utm(POINTS) * (1, 1, 0)))
    assert (report.control.undetermined, codes(report)) == (["tilt", "height"], [])
    assert read_reference(tmp_path / "model").poses.centres[:, 2].mean() == pytest.approx(60, abs=1)


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda row: [row[1], row[0], *row[2:]], "control-mirrored"),
        (lambda row: [*row[:3], row[3] / 2, row[4] / 2, *row[5:]], "marks-resized"),
    ],
)
def test_swapped_axes_and_marks_from_smaller_copies_are_not_used(tmp_path, spoil, code):
    tracks, poses = small_flight()
    rows = rows_of(tracks, poses, POINTS + np.array([500_000, 600_000, 0]))
    report = run(tmp_path, tracks, "EPSG:32633", map(spoil, rows))
    assert (codes(report), report.scale_from, report.frame) == ([code], None, None)


def test_a_file_of_positions_places_the_model_by_its_accurate_rows_unless_gps_is_off(tmp_path):
    tracks, poses = small_flight()
    sigma = np.where(np.arange(tracks.num_views) % 3, 3.0, 0.02)
    places = in_utm(poses.centres + sigma[:, None] * np.random.default_rng(0).normal(size=poses.centres.shape))
    rows = [f"{name} {x} {y} {z} 0 0 0 {s} {s}" for name, (x, y, z), s in zip(tracks.names, places, sigma, strict=True)]
    (tmp_path / "geo.txt").write_text("\n".join(["EPSG:32633", *rows]))
    report = reconstruct(tracks, tmp_path / "a", positions=tmp_path / "geo.txt")
    assert (report.scale_from, report.frame.coordinate_system) == ("priors", "EPSG:32633")
    earth = pycolmap.GPSTransform()
    found = earth.enu_to_ellipsoid(read_reference(tmp_path / "a").poses.centres, *report.frame.origin)
    assert np.abs(earth.ellipsoid_to_enu(found, *ORIGIN) - poses.centres).max() < 0.3
    assert reconstruct(tracks, tmp_path / "b", positions=tmp_path / "geo.txt", gps=False).frame is None
