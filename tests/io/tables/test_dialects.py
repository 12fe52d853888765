"""Track tables as people and spreadsheets save them: encodings, delimiters and decimal marks."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.detect import read_as_stored
from tests.io.text_samples import TABLE, assert_is_the_sample

SEMICOLONS = TABLE.replace(",", ";").replace(".", ",").replace(",jpg", ".jpg")


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tracks(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        *(TABLE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " , "),
        TABLE.replace("\n", ",,\n,,,,,\n\n"),
        TABLE.replace("image,track,x,y", "Image Name,TRACK_ID,X (px),Y (px)"),
        TABLE.replace("-3.5", "\u22123.5").replace("1020.25", '"1,020.25"').replace(",7,", ",7.0,", 1),
        TABLE + "café 2.jpg,13,,\ncafé 2.jpg,-1,1,1\n",
        "Tracks of 3 May, exported,,,\n\n" + TABLE,
        "# " + TABLE,
        TABLE + "Total,38,23.625,1052.5\n",
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1020,25", "1.020,25"),
    ],
)
def test_table_variants_equal_the_clean_file(tmp_path, content):
    assert_is_the_sample(read(tmp_path, content))


def test_legacy_code_page_is_asked_for_only_where_a_name_needs_it(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read(tmp_path, TABLE.encode("cp1252"))
    assert_is_the_sample(read(tmp_path, TABLE.encode("cp1252"), encoding="cp1252"))
    assert read(tmp_path, ("Übersicht\n" + TABLE.replace("é", "e")).encode("cp1252")).num_obs == 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TABLE.split("\n", 1)[1], "no header"),
        (TABLE.replace("10.5", "10,5"), "line 2: has 5 values"),
        (TABLE.replace("10.5", "ten"), "line 2: 'ten' is not a number"),
        (TABLE.replace("10.5", "inf"), "not a number"),
        (TABLE.replace(",7,", ",,", 1), "line 2: the image or the track is empty"),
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
