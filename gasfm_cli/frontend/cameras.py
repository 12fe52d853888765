"""Which photos share a camera, and the intrinsics that each camera starts from."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

import pycolmap

from gasfm_cli.frontend.images import factory_calibration
from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.geometry.unprojection import to_colmap
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.scene import Camera

log = logging.getLogger(__name__)

CAMERAS_LOGGED = 10  # at info level; the rest at debug level


def camera_key(photo: Photo) -> object:
    header = photo.header
    return header.panorama.full_size if header.panorama else (header.size, header.camera)


def assign_cameras(photos: Sequence[Photo], per_image: bool) -> dict[int, int]:
    """Camera ids by image id. Photos share a camera if they agree in size and in EXIF's body, lens and zoom."""
    if per_image:
        return {photo.image_id: photo.image_id for photo in photos}
    groups: dict[object, int] = {}
    return {photo.image_id: groups.setdefault(camera_key(photo), len(groups) + 1) for photo in photos}


def initial_camera(photo: Photo, camera_id: int) -> pycolmap.Camera:
    """With the maker's calibration or EXIF's focal length as a prior, or else with a guess."""
    if photo.header.calibration is not None:
        camera = to_colmap(Camera(camera_id, factory_calibration.MODEL, *photo.header.size, photo.header.calibration))
        camera.has_prior_focal_length = True
        return camera
    if photo.header.panorama:
        return to_colmap(guessed_camera(camera_id, *photo.header.panorama.full_size, "EQUIRECTANGULAR"))
    camera = to_colmap(guessed_camera(camera_id, *photo.header.size))
    camera.has_prior_focal_length = photo.header.focal_px is not None
    if photo.header.focal_px is not None:
        camera.focal_length = photo.header.focal_px
    return camera


def _focal_source(photo: Photo) -> str:
    if photo.header.calibration is not None:
        return "from the maker's calibration"
    return f"from EXIF's {photo.header.focal_source}" if photo.header.focal_source else "a guess from the size"


def log_cameras(photos: Sequence[Photo], camera_ids: Mapping[int, int]) -> None:
    by_camera = defaultdict(list)
    for photo in photos:
        by_camera[camera_ids[photo.image_id]].append(photo)
    num_priors = sum(own[-1].header.focal_px is not None for own in by_camera.values())
    log.info(
        "Usable photos: %d. Cameras: %d, of which %d have a focal length in EXIF.",
        len(photos),
        len(by_camera),
        num_priors,
    )
    for number, (camera_id, own) in enumerate(by_camera.items()):
        photo = own[-1]  # the one whose header the database keeps
        if photo.header.panorama:
            log.info("Camera %d is spherical, and has %d panoramas.", camera_id, len(own))
            continue
        log.log(
            logging.INFO if number < CAMERAS_LOGGED else logging.DEBUG,
            "Camera %d has %d photos of %d x %d px. Its focal length starts at %.0f px, %s.",
            camera_id,
            len(own),
            *photo.header.size,
            initial_camera(photo, camera_id).mean_focal_length(),
            _focal_source(photo),
        )
