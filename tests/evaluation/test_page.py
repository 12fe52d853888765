import base64
import json
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest

from gasfm_cli.evaluation.figures import DOUBTFUL
from gasfm_cli.evaluation.page import write_reconstruction_page
from gasfm_cli.evaluation.residual_field import MAX_CAMERAS, residual_fields, residuals_px
from gasfm_cli.evaluation.residual_section import residual_section
from gasfm_cli.io.colmap.model_writer import write_model
from gasfm_cli.io.output.projective_model import write_projective
from gasfm_cli.scene import Camera, Poses
from gasfm_cli.sfm.colmap.reconstruction import build_model
from gasfm_cli.strategies.report import Doubt, FindingRecord, Report, ViewRecord
from tests.scenes import PINHOLE, arc, cloud, observe

POSES, POINTS = arc(8), cloud(600)
FISHEYE = Camera(1, "OPENCV_FISHEYE", 1000, 1000, (300.0, 300.0, 500.0, 500.0, 0.02, 0.0, 0.0, 0.0))
SPHERE = Camera(1, "EQUIRECTANGULAR", 2000, 1000, (2000.0, 1000.0))
MARKUP = "</script><b>x&lt;"


def warning(message):
    return FindingRecord("test", "warning", [], {}, message)


def report_of(tracks, **changes):
    views = [ViewRecord(i, name, 0, "network", None) for i, name in enumerate(tracks.names, 1)]
    report = Report("ok", "windows", len(views), len(views), tracks.num_tracks, tracks.num_obs, 0.4, views, [8])
    return replace(report, **changes)


def body_of(folder, report):
    write_reconstruction_page(folder / "page.html", MARKUP, folder, report)
    page = (folder / "page.html").read_text(encoding="utf-8")
    assert '<meta name="gasfm-page-version" content="2">' in page
    return page[page.rindex("</head><body>") :]


def page_of(folder, tracks, report, poses=POSES, text=False):
    points = np.column_stack([POINTS, np.ones(len(POINTS))])
    model = build_model(tracks, poses, points, poses.registered[tracks.view])
    model.delete_point3D(3)  # so that the ids have a gap
    write_model(model, folder, text)
    return body_of(folder, report)


def text_of(html):
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


def traces_of(body, heading):
    call = re.compile(r'Plotly\.newPlot\(\s*"[^"]*",\s*').search(body, body.index(f"<h2>{heading}</h2>"))
    return json.JSONDecoder().raw_decode(body, call.end())[0]


def values_of(array):
    return np.frombuffer(base64.b64decode(array["bdata"]), array["dtype"])


def corners_of(trace):
    return np.column_stack([values_of(trace[axis]) for axis in "xyz"])


def test_the_verdict_leads_and_the_3d_view_marks_its_views_and_links(tmp_path):
    tracks = replace(observe(POSES, POINTS), names=tuple("abcdefgh"))
    doubts = [
        Doubt("lens", "Odd lens.", "Name it.", [1], component=1),
        Doubt("links", "Pairs do not fit.", "Add photos.", [3, 7], links=[(3, 7), (1, 3)]),
    ]
    report = report_of(tracks, status="doubtful", doubts=doubts, findings=[warning("Dark.")])
    body = page_of(tmp_path, tracks, report, POSES.only(np.arange(8) > 0))
    verdict = text_of(body[body.index("<main>") : body.index("</section>")])
    assert verdict.startswith("Status: doubtful")
    assert verdict.endswith(
        "Cause Pairs do not fit. 2 views c, g 2 links c ↔ g, a ↔ c Remedy Add photos. "
        "Cause Odd lens. Model components/1, not the main model 1 view a Remedy Name it. Warning: Dark."
    )
    _, trusted, doubtful, links = traces_of(body, "Points and cameras")
    assert [set(trace["text"]) for trace in (trusted, doubtful, links)] == [set("bdefh"), set("cg"), {"c ↔ g"}]
    apexes = corners_of(doubtful)[[doubtful["text"].index(name) for name in "cg"]]
    np.testing.assert_allclose(corners_of(links)[[0, 2]], apexes, atol=1e-9)


@pytest.mark.parametrize("text", [False, True])
def test_each_view_has_its_uncertainty_and_error_or_its_reason(tmp_path, text):
    tracks = replace(observe(POSES, POINTS, noise_px=0), names=tuple("abcdefgh"))
    tracks.xy[tracks.view == 4] += (0.3, 0.4)
    views = [
        replace(view, rotation_uncertainty_deg=view.image_id / 8, position_uncertainty=view.image_id / 100)
        if view.name not in "bcd"
        else ViewRecord(view.image_id, view.name, None, None, "it is blurred" if view.name == "b" else "it is alone")
        for view in report_of(tracks).views
    ]
    posed = np.array([view.component == 0 for view in views])
    body = page_of(tmp_path, tracks, report_of(tracks, status="partial", views=views), POSES.only(posed), text)
    assert "Views left out Reason it is alone 2 views c, d Reason it is blurred 1 view b" in text_of(body)
    for heading, expected in (
        ("Rotation uncertainty per view", np.arange(1, 9) / 8),
        ("Position uncertainty per view", np.arange(1, 9)),
        ("Reprojection error per view", 0.5 * (np.arange(8) == 4)),
    ):
        shown = np.array(traces_of(body, heading)[0]["y"], float)
        np.testing.assert_allclose(shown, np.where(posed, expected, np.nan), atol=1e-4)


def test_users_text_stays_text_everywhere(tmp_path):
    tracks = observe(POSES, POINTS)
    cameras = (PINHOLE, replace(PINHOLE, camera_id=2))  # the first view has its own, which takes its name
    tracks = replace(tracks, names=(MARKUP, *tracks.names[1:]), cameras=cameras, camera_idx=np.arange(8).clip(0, 1))
    views = [*report_of(tracks).views, ViewRecord(9, MARKUP + "2", None, None, MARKUP)]
    doubts = [Doubt("links", MARKUP, MARKUP, [1], [(1, 2)])]
    report = report_of(
        tracks, status="doubtful", views=views, doubts=doubts, notes=[MARKUP], findings=[warning(MARKUP + "!")]
    )
    body = page_of(tmp_path, tracks, report)
    assert not any(raw in body for raw in ("<b>x", r"\u003cb\u003ex", "src=", "http"))
    assert f"Camera 1 : {MARKUP}, PINHOLE" in text_of(body)
    assert set(traces_of(body, "Points and cameras")[2]["text"]) == {"&lt;/script&gt;&lt;b&gt;x&amp;lt;"}


def test_a_projective_run_has_a_verdict_and_says_why_it_has_no_plots(tmp_path):
    write_projective(tmp_path, POSES.cam_from_world, np.ones((5, 4)))
    text = text_of(body_of(tmp_path, report_of(observe(POSES, POINTS))))
    assert "Status: ok 8 of 8 views" in text
    assert "A projective result has no poses or lenses" in text


@pytest.mark.parametrize("camera", [PINHOLE, FISHEYE])
def test_arrows_stand_out_only_where_the_keypoints_are_off(camera):
    poses = arc(8, radius=2.5)
    tracks = observe(poses, POINTS, camera, noise_px=0.1)
    [clean] = residual_fields(tracks, residuals_px(tracks, poses, POINTS))
    assert clean.is_significant.mean() < 0.05
    assert clean.rms_px == pytest.approx(0.1 * np.sqrt(2), rel=0.05)

    tracks.xy[tracks.xy[:, 1] < camera.height / 2] += (2.0, 0.0)
    [field] = residual_fields(tracks, residuals_px(tracks, poses, POINTS))
    above, below = (side * (field.xy[:, 1] - camera.height / 2) > 1 for side in (-1, 1))
    assert field.is_significant[above].all()
    assert np.abs(field.mean_px[above] - (-2, 0)).max() < 0.2
    assert np.abs(field.mean_px[below]).max() < 0.2


def test_spherical_residuals_cross_the_seam_and_shrink_towards_the_poles():
    poses = Poses(np.tile(np.eye(3), (2, 1, 1)), np.zeros((2, 3)))
    half_px = np.pi / SPHERE.width
    points = np.array([[np.sin(half_px), 0, -np.cos(half_px)], [0, -np.sqrt(3), 1]])  # behind; 60 degrees up
    tracks = observe(poses, points, SPHERE, noise_px=0)
    tracks.xy[:, 0] = (tracks.xy[:, 0] + 1) % SPHERE.width
    assert tracks.xy[0, 0] == pytest.approx(0.5)
    np.testing.assert_allclose(residuals_px(tracks, poses, points)[::2], [[-1, 0], [-0.5, 0]], atol=1e-6)


def test_arrows_are_drawn_to_the_stated_scale():
    tracks = observe(POSES, POINTS)
    residuals = np.tile((0.6, -0.8), (tracks.num_obs, 1))
    residuals[0] = np.nan
    html = residual_section(tracks, residuals)
    bar_px, magnification = map(float, re.search(r">([\d.]+) px, magnified (\d+) times", html).groups())
    px_per_unit = PINHOLE.width / float(re.search(r'<rect width="([\d.]+)', html)[1]) / magnification
    arrow = re.search(rf'd="M(\S+) (\S+)L(\S+) ([\d.]+)M[^>]*{DOUBTFUL}', html)
    tail, tip = np.array(arrow.groups(), float).reshape(2, 2)
    np.testing.assert_allclose((tip - tail) * px_per_unit, (0.6, -0.8), atol=0.01)
    assert float(re.search(r'h([\d.]+)" stroke', html)[1]) * px_per_unit == pytest.approx(bar_px, rel=0.01)
    assert "1 observation that the camera model cannot project" in html


def test_thousands_of_cameras_are_pooled_and_the_odd_one_comes_first():
    count, odd_idx = 2000, 1234
    poses, points = arc(count), cloud(100)
    cameras = tuple(replace(PINHOLE, camera_id=i + 1) for i in range(count))
    tracks = replace(observe(poses, points), cameras=cameras, camera_idx=np.arange(count))
    tracks.xy[tracks.view == odd_idx] += 1
    residuals = residuals_px(tracks, poses, points)
    pool, *per_camera = residual_fields(tracks, residuals)
    assert (len(pool.cameras), pool.num_obs, len(per_camera)) == (count, tracks.num_obs, MAX_CAMERAS)
    assert per_camera[0].cameras == (cameras[odd_idx],)
    assert len(residual_section(tracks, residuals)) < 50_000
