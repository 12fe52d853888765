"""What drones record beside their pixels reaches the catalog."""

import io
from pathlib import Path

import pytest
from PIL import Image

from gasfm_cli.frontend.flight_logs import with_flight_logs
from gasfm_cli.frontend.images.catalog import Catalog, FramePlace, Photo
from gasfm_cli.frontend.images.metadata import read_header


def jpeg(**properties):
    attributes = "".join(f' drone-dji:{name}="{value}"' for name, value in properties.items())
    file = io.BytesIO()
    Image.new("RGB", (64, 64)).save(file, "JPEG", xmp=f"<rdf:Description{attributes}/>".encode())
    return file.getvalue()


@pytest.mark.parametrize(("flag", "sigma"), [(50, (0.01, 0.02, 0.4)), (34, (0.3, 0.3, 0.4)), (0, None)])
def test_an_rtk_fix_has_its_stated_accuracy_only_if_it_is_fixed(flag, sigma):
    place = {"GpsLatitude": "+45.1", "GpsLongtitude": "-7.2", "AbsoluteAltitude": "+300.5"}
    photo = jpeg(RtkFlag=flag, RtkStdLon=0.01, RtkStdLat=0.02, RtkStdHgt=0.4, **place)
    header = read_header(photo, gps=True)
    assert (header.position, header.position_sigma) == ((45.1, -7.2, 300.5), sigma)
    assert read_header(photo, gps=False).position is None


def test_each_clip_takes_its_own_subtitles_and_bad_ones_only_warn(tmp_path):
    for name, latitude in (("a", 41), ("b", 141)):
        cue = f"1\n00:00:00,000 --> 00:00:01,000\n[latitude: {latitude}] [longitude: 2] [altitude: 9]"
        (tmp_path / f"{name}.SRT").write_text(cue)
    header = read_header(jpeg(), gps=True)
    frames = [Photo(i, name, Path(name), None, header, "", FramePlace(name, 0, 0.0)) for i, name in enumerate("abc")]
    catalog = with_flight_logs(Catalog(frames, [], []), {name: tmp_path / f"{name}.MP4" for name in "abc"})
    assert [photo.header.position for photo in catalog.photos] == [(41, 2, 9), None, None]
    assert [finding.code for finding in catalog.findings] == ["flight-log-unusable"]
