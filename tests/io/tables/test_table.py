"""Which column of a table means what."""

import io

import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks
from tests.io.findings import figures
from tests.scenes import (
    arc,
    cloud,
    observe,
    same_observations,
)

POSES, POINTS = arc(4), cloud(30)
TRACKS = observe(POSES, POINTS, visible=np.arange(30) % 5 != np.arange(4)[:, None])
VIEW, TRACK, (X, Y) = TRACKS.view, TRACKS.track, TRACKS.xy.T
NAME = np.array([f"{i}.jpg" for i in VIEW])
WORLD_X, WORLD_Y, WORLD_Z = POINTS[TRACK].T
PLAIN = {"image": NAME, "track": TRACK, "x": X, "y": Y}


@pytest.fixture
def read(tmp_path):
    """Reads a text, or columns given as keywords."""

    def read(text=None, /, **columns):
        if text is None:
            rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
            text = "\n".join(",".join(map(str, row)) for row in (columns, *rows))
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_tracks(tmp_path / "t.csv")

    return read


@pytest.mark.parametrize(
    ("columns", "used"),
    [
        (
            {"image": NAME, "track": TRACK, "X": WORLD_X, "Y": WORLD_Y, "Z": WORLD_Z, "u": X, "v": Y},
            {"pixel_columns": ["u", "v"]},
        ),
        ({"X": WORLD_X, "Y": WORLD_Y, "Z": WORLD_Z} | PLAIN, {"pixel_columns": ["x", "y"]}),
        (PLAIN | {"x": X / 1200, "y": Y / 900, "x_px": X, "y_px": Y}, {"pixel_columns": ["x_px", "y_px"]}),
        ({"camera_id": VIEW // 2, "name": NAME, "track": TRACK, "x": X, "y": Y}, {"image_columns": ["name"]}),
        ({"image_id": 9 - VIEW, "name": NAME, "track": TRACK, "x": X, "y": Y}, {"image_columns": ["name"]}),
        ({"frame": VIEW, "name": [f"p{j}" for j in TRACK], "id": TRACK, "x": X, "y": Y}, {"image_columns": ["frame"]}),
        (
            {"frame": VIEW % 2, "camera": VIEW // 2, "track": TRACK, "x": X, "y": Y},
            {"image_columns": ["camera", "frame"]},
        ),
        ({"time": VIEW % 2 / 4, "cam": VIEW // 2, "track": TRACK, "x": X, "y": Y}, {"image_columns": ["cam", "time"]}),
        ({"file": VIEW // 2, "frame": VIEW % 2, "track": TRACK, "x": X, "y": Y}, {"image_columns": ["file", "frame"]}),
        ({"id": np.arange(len(X)), "feature_id": 0} | PLAIN, {"track_column": "track"}),
    ],
)
def test_the_right_columns_are_taken_and_named(read, columns, used):
    tracks = read(**columns)
    assert same_observations(tracks, TRACKS)
    assert used.items() <= figures(tracks, "columns-chosen").items()


def test_a_table_that_leaves_no_choice_has_no_finding(read):
    assert read(**PLAIN, score=0.9).findings == ()


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (PLAIN | {"u": Y, "v": X}, "'u' and 'v', or in 'x' and 'y'"),
        (PLAIN | {"track_id": TRACK // 2}, "give different tracks"),
        ({"frame": VIEW, "name": np.arange(len(X)), "track": TRACK, "x": X, "y": Y}, "column 'name', or by 'frame'"),
        (PLAIN | {"x": 99 * WORLD_X, "y": 99 * WORLD_Y, "z": WORLD_Z}, "3D coordinates"),
        (PLAIN | {"image": VIEW // 2}, "observations repeat a track"),
        (PLAIN | {"visible": 2}, "line 2: .*'visible' .* '2'"),
        (PLAIN | {"visible": 0}, "no observations"),
    ],
)
def test_ambiguous_columns_are_refused(read, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(**columns)


def test_two_spellings_of_a_name_are_joined_or_pointed_out(read):
    text = (
        "image;track;x;y;width;height\né;1;50;60;1.920;1 080\nb;1;70;80;99;99\ne\u0301;2;9;9;1.920;1 080\nB;2;8;8;99;99"
    )
    tracks = read(text)
    assert (tracks.names, tracks.cameras[-1].width, tracks.cameras[-1].height) == (("B", "b", "é"), 1920, 1080)
    assert figures(tracks, "similar-image-names") == {"first": "B", "second": "b"}
    assert tracks.findings[0].views == (1, 2)


def test_a_few_repeats_are_dropped_with_a_finding(read):
    tracks = read(**{name: np.append(column, column[:3]) for name, column in PLAIN.items()})
    assert same_observations(tracks, TRACKS)
    assert figures(tracks, "repeated-observations") == {"count": 3}


@pytest.mark.parametrize("style", ["%.18e", "%.6f", "%.3f", "%g"])
@pytest.mark.parametrize("no_track", [-1, np.nan])
def test_ids_saved_as_floats_are_ids(read, style, no_track):
    rows = np.vstack([np.column_stack([VIEW, TRACK, X, Y]), [(i, no_track, 5.5, 7.5) for i in range(4)]])
    text = io.StringIO()
    np.savetxt(text, rows, style, header="image track x y")
    tracks = read(text.getvalue())
    assert same_observations(tracks, TRACKS, atol=1e-2)
    assert tracks.names == ("0", "1", "2", "3")
    assert figures(tracks, "rows-skipped") == {"count": 4}


def test_ids_with_grouped_thousands_stay_apart(read):
    assert read("image;track;x;y\na;1;5;6\nb;1;7;8\na;1.000;9;9\nb;1.000;4;4\n").num_tracks == 2


@pytest.mark.parametrize(
    ("column", "seen", "hidden"),
    [("visible", 1, 0), ("Visibility", 0.9, 0.2), ("vis", "TRUE", "FALSE"), ("occluded", "False", "True")],
)
def test_rows_that_are_not_visible_are_left_out(read, column, seen, hidden):
    xy = np.full((4, 30, 2), 77.0)
    xy[VIEW, TRACK] = TRACKS.xy
    (frame, point), (x, y) = np.indices((4, 30)).reshape(2, -1), xy.reshape(-1, 2).T
    tracks = read(frame=frame, point_id=point, x=x, y=y, **{column: np.where(x == 77, hidden, seen)})
    assert same_observations(tracks, TRACKS)
    assert figures(tracks, "rows-not-visible") == {"count": 120 - TRACKS.num_obs, "columns": [column]}


def test_sizes_and_cameras_come_from_their_columns(read):
    tracks = read(**PLAIN, width=np.where(VIEW == 3, 1300, 1200), height=900.0, camera=VIEW == 0)
    cameras = [tracks.cameras[i] for i in tracks.camera_idx]
    assert [(c.width, c.height, c.params[1]) for c in cameras] == [(1200, 900, 600)] * 3 + [(1300, 900, 650)]
    assert cameras[0] != cameras[1] == cameras[2]
    assert len(read(camera=VIEW, track=TRACK, x=X, y=Y).cameras) == 1


@pytest.mark.parametrize("width", [16, 2000 + TRACK])
def test_sizes_of_boxes_are_not_those_of_images(read, width):
    tracks = read(**PLAIN, width=width, height=2000)
    assert tracks.cameras == read(**PLAIN).cameras
    assert figures(tracks, "size-columns-ignored") == {"width_column": "width", "height_column": "height"}


@pytest.mark.parametrize("delimiter", " ,\t")
def test_row_names_are_not_images(read, delimiter):
    rows = [(f'"{i + 1}"', f'"{NAME[i]}"', TRACK[i], X[i], Y[i]) for i in range(len(X))]
    lines = [delimiter.join(map(str, row)) for row in (('"image"', '"track"', '"x"', '"y"'), *rows)]
    assert same_observations(read("\n".join(lines)), TRACKS)


def test_an_unnamed_last_column_is_not_taken_for_row_names(read):
    rows = "".join(f"{i}\t{j}\t{50 + j}\t{60 + i}\t0.5\n" for j in range(2) for i in range(30))
    with pytest.raises(InputError, match="line 2: has 5 values"):
        read("image\ttrack\tx\ty\n" + rows)


@pytest.mark.parametrize(
    "banner", ["# " * 400 + "\n", "####\n" * 300, "# a row has image track x y in pixels\n", "Track x y by frame\n"]
)
def test_banners_are_passed_over(read, banner):
    rows = "".join(f"{NAME[i]},{TRACK[i]},{X[i]},{Y[i]}\n" for i in range(len(X)))
    assert same_observations(read(f"{banner}image,track,x,y\n{banner * banner.startswith('#')}{rows}"), TRACKS)
