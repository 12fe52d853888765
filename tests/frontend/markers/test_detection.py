import cv2
import numpy as np
import pytest

from gasfm_cli.frontend.markers import detection
from gasfm_cli.frontend.markers.detection import MarkerTask, detect_markers, find_markers
from tests.markers import photograph

QUAD = np.array([[100.3, 90.1], [158.8, 101.6], [149.2, 150.4], [92.7, 143.9]])


@pytest.mark.parametrize("dictionary", ["4X4_50", "6X6_250", "APRILTAG_36H11"])
@pytest.mark.parametrize("blur_px", [0.5, 1.3])
def test_corners_are_exact_to_a_fraction_of_a_pixel_however_blurred(dictionary, blur_px):
    found = find_markers(photograph([(7, QUAD)], dictionary, blur_px), dictionary)
    assert found.ids.tolist() == [7]
    assert np.abs(found.corners[0] - QUAD).max() < 0.15


def test_a_photo_that_is_searched_reduced_keeps_its_precision(monkeypatch):
    monkeypatch.setattr(detection, "SEARCH_SIDE_PX", 250)
    found = find_markers(photograph([(7, 2.5 * QUAD)]), "6X6_250")
    assert np.abs(found.corners[0] - 2.5 * QUAD).max() < 0.15


def test_a_masked_marker_is_passed_over():
    photo = photograph([(1, QUAD), (2, QUAD + 250)])
    mask = np.full_like(photo, 255)
    mask[:, :120] = 0
    files = [cv2.imencode(".png", image)[1].tobytes() for image in (photo, mask)]
    assert detect_markers(MarkerTask(*files, "6X6_250")).ids.tolist() == [2]
