import re

import numpy as np
import pytest

from gasfm_cli.frontend.markers.detection import find_markers

PX_PER_MM = 5
MM_PER_POINT = 25.4 / 72


def read_pages(path):
    """The pages' size in millimetres, and a picture of each one's rectangles. It follows the file's own offsets."""
    text = path.read_bytes().decode("ascii")
    table = text[int(re.search(r"startxref\n(\d+)", text)[1]) :]
    objects = [text[int(offset) :].split("endobj")[0] for offset in re.findall(r"(\d{10}) 00000 n", table)]
    assert all(source.startswith(f"{number} 0 obj") for number, source in enumerate(objects, 1))
    pictures = []
    for page in (source for source in objects if "/MediaBox" in source):
        size_mm = MM_PER_POINT * np.array(re.search(r"MediaBox \[0 0 (\S+) (\S+)\]", page).groups(), float)
        content = objects[int(re.search(r"Contents (\d+)", page)[1]) - 1]
        px_per_unit = PX_PER_MM * MM_PER_POINT * float(re.search(r"(\S+) 0 0 \1 0 0 cm", content)[1])
        picture = np.full(np.round(PX_PER_MM * size_mm[::-1]).astype(int), 255, np.uint8)
        for x, y, width, height in px_per_unit * np.array(re.findall(r"(\S+) (\S+) (\S+) (\S+) re\n", content), float):
            picture[round(y - 0.01) : round(y + height + 0.01), round(x - 0.01) : round(x + width + 0.01)] = 0
        pictures.append(picture[::-1].copy())
    return size_mm, pictures


@pytest.mark.parametrize(
    ("flags", "dictionary", "side_mm", "paper_mm", "count"),
    [
        ("", "6X6_250", 35, (210, 297), 20),
        ("--markers apriltag_36h11:0.06 --paper letter --pages 2", "APRILTAG_36H11", 60, (215.9, 279.4), 12),
        ("--markers DICT_4X4_50:0.02 --paper a3 --pages 3", "4X4_50", 20, (297, 420), 50),
    ],
)
def test_the_sheet_has_its_true_size_and_each_id_once(cli, tmp_path, flags, dictionary, side_mm, paper_mm, count):
    assert cli("markers", "--out", tmp_path / "sheet.pdf", *flags.split())[0] == 0
    size_mm, pictures = read_pages(tmp_path / "sheet.pdf")
    found = [find_markers(picture, dictionary) for picture in pictures]
    corners = np.concatenate([own.corners for own in found])
    assert size_mm == pytest.approx(paper_mm, abs=0.001)
    assert sorted(np.concatenate([own.ids for own in found])) == list(range(count))
    assert np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2) / PX_PER_MM == pytest.approx(side_mm, abs=0.25)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("6x6:0.035", "unknown dictionary"),
        ("", "unknown dictionary"),
        *((f"6X6_250{side}", "side in metres") for side in ("", ":35", ":0", ":-1", ":nan", ":35mm", ":0,035")),
        ("6X6_250:0.17", "at most 0.168"),
    ],
)
def test_a_bad_value_is_refused_with_its_remedy(cli, tmp_path, value, message):
    status, printed = cli("markers", "--out", tmp_path / "sheet.pdf", "--markers", value)
    assert status == 2 and message in printed and not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request(cli, tmp_path):
    path = tmp_path / "sheet.pdf"
    path.write_text("mine")
    assert cli("markers", "--out", path)[0] == 2 and path.read_text() == "mine"
    assert cli("markers", "--out", path, "--overwrite")[0] == 0 and path.read_bytes().startswith(b"%PDF")
