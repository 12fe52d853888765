"""Four observations, written out as a table and as a COLMAP text model."""

ROWS = [
    ("café 2.jpg", "7", "10.5", "1020.25"),
    ("café 10.jpg", "7", "11.125", "21"),
    ("café 2.jpg", "12", "-3.5", "4.75"),
    ("café 10.jpg", "12", "5.5", "6.5"),
]
TABLE = "image,track,x,y\n" + "".join(",".join(row) + "\n" for row in ROWS)
CAMERAS_TXT = "# Camera list\n1 PINHOLE 100 100 90.5 90.5 50 50\n"
IMAGES_TXT = (
    "# Image list\n3 1 0 0 0 0 0 0 1 empty.jpg\n\n1 1 0 0 0 0 0 0 1 café 2.jpg\n10.5 1020.25 7 -3.5 4.75 12\n2 1 0 "
    "0 0 0 0 0 1 café 10.jpg\n11.125 21 7 9 9 -1 5.5 6.5 12\n"
)


def assert_is_the_sample(tracks):
    assert tracks.names[:2] == ("café 2.jpg", "café 10.jpg")
    assert (tracks.view.tolist(), tracks.track.tolist()) == ([0, 1, 0, 1], [0, 0, 1, 1])
    assert tracks.xy.tolist() == [[10.5, 1020.25], [11.125, 21], [-3.5, 4.75], [5.5, 6.5]]
