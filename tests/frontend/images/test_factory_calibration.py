"""DJI's calibration reaches the solver, where it still describes the photo."""

import io
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
from PIL import Image
from PIL.ExifTags import IFD, Base

from gasfm_cli.frontend.cameras import initial_camera
from gasfm_cli.frontend.images.metadata import read_header
from gasfm_cli.frontend.images.xmp import Xmp
from gasfm_cli.scene import Camera
from gasfm_cli.sfm.calibration.cameras import lens_priors
from gasfm_cli.sfm.calibration.hypotheses import CALIBRATED_FOCAL

DATA = "2021-05-04;610.5,611.5,6.0,-4.0,-0.27,0.11,0.001,-0.002,-0.03"


def header(size=(900, 600), data=DATA, flag=0, focal_mm=24):
    packet = (
        f'<rdf:Description drone-dji:DewarpData="{data}" drone-dji:DewarpFlag="{flag}"\n'
        ' drone-dji:CalibratedOpticalCenterX="450.0" drone-dji:CalibratedOpticalCenterY="300.0"/>'
    )
    exif = Image.Exif()
    exif.get_ifd(IFD.Exif)[Base.FocalLengthIn35mmFilm] = focal_mm
    file = io.BytesIO()
    Image.new("L", size).save(file, "JPEG", exif=exif, xmp=packet.encode())
    return read_header(file.getvalue(), gps=True)


@pytest.mark.parametrize("scale", [1, 0.5])
def test_camera_projects_as_the_calibration_does_at_any_size(scale):
    photo = SimpleNamespace(header=header((int(900 * scale), int(600 * scale))))
    camera = initial_camera(photo, 1)
    params = [610.5, 611.5, 456, 296, -0.27, 0.11, 0.001, -0.002, -0.03, 0, 0, 0]
    true = pycolmap.Camera(model="FULL_OPENCV", width=900, height=600, params=params)
    xy = np.random.default_rng(0).uniform(0, (900, 600), (200, 2))
    rays = np.column_stack([true.cam_from_img(xy), np.ones(200)])
    assert np.abs(camera.img_from_cam(rays) / scale - xy).mean() < 0.5
    assert camera.has_prior_focal_length
    as_read = Camera(1, camera.model_name, 900, 600, tuple(camera.params), known=False, has_focal_prior=True)
    assert lens_priors(as_read)[0] == CALIBRATED_FOCAL


@pytest.mark.parametrize(
    "change",
    [
        {"flag": 1},
        {"size": (900, 506)},
        {"focal_mm": 48},
        {"data": ""},
        {"data": "2021-05-04;610,611,6,-4"},
        {"data": DATA.replace("610.5", "nan")},
        {"data": DATA.replace("610.5", "0")},
        {"data": DATA.replace("6.0", "1e300")},
        {"data": DATA.replace("-0.27", "-50")},
    ],
)
def test_dewarped_cropped_zoomed_or_damaged_photos_start_from_exif(change):
    changed = header(**change)
    assert changed.calibration is None
    assert changed.focal_px is not None
    assert changed.camera != header().camera


@pytest.mark.parametrize(
    "packet",
    ['<a x:Size="+1.5"/>', "<a\r\n\tx:Size = '1.5'>", "<x:Size>\n 1.5\n</x:Size>", '<x:Size id="2">1.5</x:Size>'],
)
def test_property_is_read_as_an_attribute_or_an_element(packet):
    xmp = Xmp('<b x:SizeX="7" xx:Size="8"/><x:Sizes>9</x:Sizes>' + packet)
    assert xmp.number("x:Size") == 1.5
    assert xmp.text("x:Other") is None
