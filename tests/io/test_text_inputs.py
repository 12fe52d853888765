"""Track tables and text models, as people save and edit them."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.detect import read_as_stored

ROWS = [
    ("café 2.jpg", "7", "10.5", "1020.25"),
    ("café 10.jpg", "7", "11.125", "21"),
    ("café 2.jpg", "12", "-3.5", "4.75"),
    ("café 10.jpg", "12", "5.5", "6.5"),
]
CLEAN = "image,track,x,y\n" + "".join(",".join(row) + "\n" for row in ROWS)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",").replace(",jpg", ".jpg")
CAMERAS = "# Camera list\n1 PINHOLE 100 100 90.5 90.5 50 50\n"
IMAGES = (
    "# Image list\n3 1 0 0 0 0 0 0 1 empty.jpg\n\n1 1 0 0 0 0 0 0 1 café 2.jpg\n10.5 1020.25 7 -3.5 4.75 12\n2 1 0 "
    "0 0 0 0 0 1 café 10.jpg\n11.125 21 7 9 9 -1 5.5 6.5 12\n"
)


def assert_is_clean(tracks):
    assert tracks.names[:2] == ("café 2.jpg", "café 10.jpg")
    assert (tracks.view.tolist(), tracks.track.tolist()) == ([0, 1, 0, 1], [0, 0, 1, 1])
    assert tracks.xy.tolist() == [[10.5, 1020.25], [11.125, 21], [-3.5, 4.75], [5.5, 6.5]]


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tracks(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n,,,,,\n\n"),
        CLEAN.replace("image,track,x,y", "Image Name,TRACK_ID,X (px),Y (px)"),
        CLEAN.replace("-3.5", "\u22123.5").replace("1020.25", '"1,020.25"').replace(",7,", ",7.0,", 1),
        CLEAN + "café 2.jpg,13,,\ncafé 2.jpg,-1,1,1\n",
        "Tracks of 3 May, exported,,,\n\n" + CLEAN,
        "# " + CLEAN,
        CLEAN + "Total,38,23.625,1052.5\n",
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1020,25", "1.020,25"),
    ],
)
def test_table_variants_equal_the_clean_file(tmp_path, content):
    assert_is_clean(read(tmp_path, content))


def test_legacy_code_page_is_asked_for_only_where_a_name_needs_it(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read(tmp_path, CLEAN.encode("cp1252"))
    assert_is_clean(read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252"))
    assert read(tmp_path, ("Übersicht\n" + CLEAN.replace("é", "e")).encode("cp1252")).num_obs == 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.split("\n", 1)[1], "no header"),
        (CLEAN.replace("10.5", "10,5"), "line 2: has 5 values"),
        (CLEAN.replace("10.5", "ten"), "line 2: 'ten' is not a number"),
        (CLEAN.replace("10.5", "inf"), "not a number"),
        (CLEAN.replace(",7,", ",,", 1), "line 2: the image or the track is empty"),
        (SEMICOLONS.replace("5,5", "5.5"), "one decimal mark"),
        ("image;track;x;y\na;1;1.234;5\nb;1;7;8\n", "line 2: in 1.234.* thousands separator"),
        ("image,track,x,y,x\n", "two columns"),
        ("image,track,x,y\n", "no observations"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@given(
    xy=st.lists(st.floats(-1e5, 1e5), min_size=8, max_size=8),
    name=st.text("abcé 名;,\"'|", min_size=1, max_size=6).map(lambda text: f"x{text}.jpg"),
    delimiter=st.sampled_from(",;\t|"),
    columns=st.permutations(range(4)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    comma=st.booleans(),
)
def test_any_dialect_gives_back_what_was_written(tmp_path, xy, name, delimiter, columns, encoding, comma):
    numbers = [f"{value:.6f}".replace(".", "," if comma else ".") for value in xy]
    rows = [(("a", name)[i % 2], i // 2, *numbers[2 * i : 2 * i + 2]) for i in range(4)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(
        [row[c] for c in columns] for row in [("frame", "point_id", "u", "v"), *rows[::-1]]
    )
    (tmp_path / "t.csv").write_bytes(text.getvalue().encode(encoding))
    tracks = read_as_stored(tmp_path / "t.csv")
    assert tracks.names == ("a", name)
    np.testing.assert_allclose(tracks.xy.ravel(), xy, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "edit",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n\n", "\n").encode(),
        lambda text: text.replace("\n", "  \n\n  # note\n\t").replace("PINHOLE ", "pinhole\t").encode(),
        lambda text: text.replace(".", ",").replace(",jpg", ".jpg").encode(),
    ],
)
def test_edited_text_models_equal_the_clean_one(tmp_path, edit):
    (tmp_path / "cameras.txt").write_bytes(edit(CAMERAS))
    (tmp_path / "images.txt").write_bytes(edit(IMAGES))
    tracks = read_tracks(tmp_path)
    assert_is_clean(tracks)
    assert (tracks.cameras[0].params, tracks.keypoint_idx.tolist(), tracks.num_views) == (
        (90.5, 90.5, 50, 50),
        [0, 0, 1, 2],
        3,
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4.75", "4.7.5", "line 5"),
        (" 6.5 12", " 6.5", "line 7"),
        ("0 1 empty", "0 2 empty", "camera 2, which is missing"),
        ("# Image", "Image", "line 1"),
    ],
)
def test_broken_text_models_name_the_line(tmp_path, old, new, cause):
    (tmp_path / "cameras.txt").write_text(CAMERAS)
    (tmp_path / "images.txt").write_bytes(IMAGES.replace(old, new).encode())
    with pytest.raises(InputError, match=cause):
        read_tracks(tmp_path)
