"""Survey files are read as people save them, or refused with their line."""

import numpy as np
import pytest

from gasfm_cli.errors import InputError
from gasfm_cli.io.survey import control, rows
from gasfm_cli.io.survey.control import read_control
from gasfm_cli.io.survey.flight_log import read_flight_log
from gasfm_cli.io.survey.positions import read_positions

NAMES = ["a.jpg", "b c.jpg", "day/Ärger.JPG"]
SIZES = [(400, 300)] * 3
MARKS = "10 50 1 5 5 a.jpg\n10 50 1 6 6 b c.jpg\n"


def written(tmp_path, text):
    (tmp_path / "file.txt").write_text(text, encoding="utf-8")
    return tmp_path / "file.txt"


def saved(tmp_path, rng, header, table):
    """In one of the ways of editors and spreadsheets."""
    delimiter = str(rng.choice([" ", "  ", "\t", ",", ", ", ";"]))
    has_decimal_comma = "," not in delimiter and rng.random() < 0.5
    respell = [str, str.upper, lambda name: name.split("/")[-1], lambda name: name.replace("/", "\\")][
        int(rng.integers(4))
    ]

    def cell(value):
        if isinstance(value, str):
            return (f'"{respell(value)}"' if delimiter == "," else respell(value)) if value in NAMES else value
        return repr(float(value)).replace(".", "," if has_decimal_comma else ".")

    lines = ["LOCAL" + delimiter * int(rng.integers(3)), *[delimiter.join(header)] * int(rng.integers(2))]
    for row in table:
        lines += [delimiter.join(map(cell, row)), *[rng.choice(["", "# note", delimiter * 4])] * int(rng.integers(2))]
    text = rng.choice(["\n", "\r\n", "\r"]).join(lines)
    (tmp_path / "file.txt").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return tmp_path / "file.txt"


def test_every_way_of_saving_gives_the_same_values(tmp_path):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        points, pixels = rng.normal(0, 50, (3, 3)), rng.uniform(0, 299, (3, 3, 2))
        labels = ("p1", "p2", "CHK-3")
        table = [[*points[p], *pixels[p, v], NAMES[v], labels[p]] for p, v in np.ndindex(3, 3)]
        read, found = read_control(
            saved(tmp_path, rng, ["x", "y", "z", "u", "v", "image", "label"], table), NAMES, SIZES
        )
        assert (read.labels, read.mark_image, found) == (labels, tuple(NAMES * 3), [])
        assert read.is_check.tolist() == [False, False, True]
        np.testing.assert_array_equal(read.position, points)
        np.testing.assert_array_equal(read.mark_xy, pixels.reshape(-1, 2) + 0.5)
        table = [[name, *point, 0, 0, 0, 0.02, 0.05] for name, point in zip(NAMES, points, strict=True)]
        priors, _ = read_positions(saved(tmp_path, rng, ["image", "x", "y", "z"], table), NAMES)
        np.testing.assert_array_equal(priors.position, points)
        np.testing.assert_array_equal(priors.sigma, [[0.02, 0.02, 0.05]] * 3)


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (lambda path: read_control(path, NAMES, SIZES), "WGS84\n" + MARKS),
        (lambda path: read_positions(path, NAMES), "LOCAL\na.jpg 10 50 1 0 0 0 1 2\nb c.jpg 11 51\n"),
        (read_flight_log, "1\n00:00:00,000 --> 00:00:01,000\n[latitude: 41.4] [longitude: 2.2]\n"),
    ],
)
def test_a_damaged_file_is_read_or_refused(tmp_path, read, text):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(200):
        content = bytearray(text.encode())
        for place in rng.integers(len(content), size=3):
            content[place] = rng.choice(list(b'\0\xff\n\t ",;.-e9'))
        (tmp_path / "file.txt").write_bytes(content)
        try:
            read(tmp_path / "file.txt")
        except InputError as error:
            assert str(error).startswith(str(tmp_path / "file.txt"))
            refused += 1
    assert refused < 200


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (MARKS + MARKS, "line 1: .* not a coordinate system"),
        ("EPSG:1\n" + MARKS, "line 1: .* not a coordinate system"),
        ("WGS84\n" + MARKS.replace("10 50", "34 -119"), "line 2: .* swapped"),
        ("WGS84\n" + MARKS.replace("10 50", "50 10"), "line 2: .* km from the cameras. .* swapped"),
        ("WGS84\nlat,lon,h,u,v,image\n" + MARKS, "line 2: 'lat' comes first"),
        ("LOCAL\n" + MARKS + "1 2 3 800 5 a.jpg", "line 4: .* resized"),
        ("LOCAL\n" + MARKS + "10 50 1 9 9 a.jpg", "line 4: .* as line 2"),
        ("LOCAL\n" + MARKS + "1 2 3 a.jpg", "line 4: expected"),
        ("LOCAL\n1 2 3 4 5 other.jpg", "line 2: .* not an image of the input"),
        ("LOCAL\n1 2 3 4 5 a.jpg", "line 2: .* only one image"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, text, told):
    with pytest.raises(InputError, match=told):
        read_control(written(tmp_path, text), NAMES, SIZES, near=(50.0, 10.0, 0.0))


def test_a_name_must_fit_one_image_and_unknown_ones_are_listed(tmp_path):
    with pytest.raises(InputError, match=r"line 2: 'a\.jpg' could be"):
        read_positions(written(tmp_path, "LOCAL\na.jpg 1 2"), ["left/a.jpg", "right/a.jpg"])
    _, found = read_positions(written(tmp_path, "LOCAL\nleft/a.jpg 1 2\nright/a.jpg 3 4"), ["left/a.jpg"])
    assert found[0].figures["names"] == ["right/a.jpg"]


def test_files_beyond_the_limits_are_refused(tmp_path, monkeypatch):
    path = written(tmp_path, "LOCAL\n" + MARKS)
    for module, limit in ((control, "MAX_POINTS"), (control, "MAX_MARKS"), (rows, "MAX_FILE_BYTES")):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="limit"):
            patch.setattr(module, limit, 0)
            read_control(path, NAMES, SIZES)


def test_a_system_in_feet_gives_metres(tmp_path):
    path = written(tmp_path, "EPSG:2229\na.jpg 6480000 1840000 100\nb c.jpg 6480100 1840000 200")
    priors, _ = read_positions(path, NAMES)
    np.testing.assert_allclose(priors.position[1] - priors.position[0], (30.48, 0, 30.48), atol=0.15)
    assert priors.frame.origin_coordinates == (6480000, 1840000, 100)


@pytest.mark.parametrize(
    "spelling",
    [
        "<font>[latitude: {lat}] [longitude: {lon}] [rel_alt: 0.3 abs_alt: {h}]</font>",
        "[latitude : {lat}] [longtitude : {lon}] [altitude: {h}]",
        "F/2.8, SS 400, ISO 100, EV 0, GPS ({lon}, {lat}, 15), D 698.70m, H {h}m, H.S 1.5m/s",
        "HOME (1.5, 2.5, 3m), RTK ({lon}, {lat}, 15), H {h}m",
        "HOME(1.5,2.5) 2017.08.05 14:11:51\nGPS({lon},{lat},16) BAROMETER:{h}",
        "GPS({lon},{lat},16) Hb:{h} Hs:7.0",
        "GPS({lat},{lon},0.0M) BAROMETER:{h}M",
    ],
)
def test_subtitles_give_positions_between_their_fixes(tmp_path, spelling):
    fixes = [(0, 0), (41.0, 2.0), (41.0, 2.0), (41.002, 2.004)]
    cues = [
        f"{i + 1}\r\n00:00:{i // 2:02},{i % 2 * 500:03} --> 00:00:09,000\r\n{spelling.format(lat=lat, lon=lon, h=85.5)}"
        for i, (lat, lon) in enumerate(fixes)
    ]
    between, late = read_flight_log(written(tmp_path, "\r\n\r\n".join(cues))).positions_at(np.array([1.0, 9.0]))
    assert (between, late) == (pytest.approx((41.001, 2.002, 85.5)), None)


def test_a_spreadsheets_hint_and_row_of_units_are_passed_over(tmp_path):
    text = "sep=;\nLOCAL;;\nx;y;z;u;v;image\nm;m;m;px;px;-\n10;50;1;5;5;a.jpg\n10;50;1;6;6;b c.jpg"
    assert read_control(written(tmp_path, text), NAMES, SIZES)[0].frame.origin_coordinates == (10, 50, 1)


@pytest.mark.parametrize(
    ("row", "message"),
    [("#DIV/0!,50,1,5,5,a.jpg", "error #DIV/0!"), ("1.210,5;50;1;5;5;a.jpg", "thousands separators")],
)
def test_a_spreadsheets_errors_and_grouped_digits_are_named(tmp_path, row, message):
    with pytest.raises(InputError, match=f"line 4: .*{message}"):
        read_control(written(tmp_path, f"LOCAL\n{MARKS}{row}"), NAMES, SIZES)
