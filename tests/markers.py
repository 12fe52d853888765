"""Rendered photos of markers on a plain floor."""

import cv2
import numpy as np

from gasfm_cli.frontend.markers.dictionaries import dictionary_named
from gasfm_cli.scene import Poses

SIZE = (640, 480)
FOCAL_PX = 600
CALIBRATION = np.array([[FOCAL_PX, 0, SIZE[0] / 2], [0, FOCAL_PX, SIZE[1] / 2], [0, 0, 1]])
SIDE_M = 0.05
SUPERSAMPLING = 3


def square(x, y, z=0.0, width=SIDE_M, height=None):
    """(4, 3) clockwise from the top left, as seen from above."""
    return np.array([[-1, 1, 0], [1, 1, 0], [1, -1, 0], [-1, -1, 0]]) * (width / 2, (height or width) / 2, 0) + (
        x,
        y,
        z,
    )


def grid():
    """Pairs of an id and its corners: 16 markers, at three heights."""
    return [(i, square(0.085 * (i % 4 - 1.5), 0.085 * (i // 4 - 1.5), 0.012 * (i % 3))) for i in range(16)]


def ring(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    centres = np.column_stack([0.35 * np.cos(angles), 0.35 * np.sin(angles), 0.55 + 0.05 * np.cos(3 * angles)])
    forward = 0.03 * np.sin(np.outer(angles, (2, 3, 5))) - centres
    forward /= np.linalg.norm(forward, axis=1, keepdims=True)
    right = np.cross(forward, (0, 0, 1))
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    return Poses(np.stack([right, np.cross(forward, right), forward], axis=1), centres)


def project(points, rotation, centre):
    pixels = (points - centre) @ rotation.T @ CALIBRATION.T
    return pixels[:, :2] / pixels[:, 2:]


def photograph(quads, dictionary="6X6_250", blur_px=0.7):
    """`quads` are pairs of an id and its corners (4, 2) in COLMAP's pixels."""
    fine = np.full((SUPERSAMPLING * SIZE[1], SUPERSAMPLING * SIZE[0]), 220, np.uint8)
    for marker_id, xy in quads:
        marker = np.clip(dictionary_named(dictionary).generateImageMarker(marker_id, 168), 30, 220)
        marker = np.pad(marker, 8, constant_values=220)
        outline = 7.5 + 168 * np.float32([[0, 0], [1, 0], [1, 1], [0, 1]])
        warp = cv2.getPerspectiveTransform(outline, np.float32(SUPERSAMPLING * xy - 0.5))
        cv2.warpPerspective(marker, warp, fine.shape[::-1], fine, borderMode=cv2.BORDER_TRANSPARENT)
    return cv2.GaussianBlur(cv2.resize(fine, SIZE, interpolation=cv2.INTER_AREA), (0, 0), blur_px)


def save_photos(folder, squares, poses):
    folder.mkdir()
    for i, pose in enumerate(zip(poses.rotations, poses.centres, strict=True)):
        quads = [(marker_id, project(corners, *pose)) for marker_id, corners in squares]
        cv2.imwrite(str(folder / f"{i}.png"), photograph(quads))
    return folder
