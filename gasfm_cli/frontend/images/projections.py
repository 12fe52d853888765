"""Recognise the 360° photos of a catalog: panoramas, which are solved, and unstitched frames, which are not."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from enum import Enum

import numpy as np

from gasfm_cli.frontend.findings import PANORAMAS_RECOGNISED, PHOTO_DUAL_FISHEYE
from gasfm_cli.frontend.images import projection_cues
from gasfm_cli.frontend.images.catalog import Catalog, Photo, skip_photo
from gasfm_cli.frontend.images.panorama import SHAPE_TOLERANCE, Panorama
from gasfm_cli.frontend.images.pixels import UnusablePhotoError, decode

log = logging.getLogger(__name__)

NUM_EXAMINED = 5  # photos of each camera
DUAL_FISHEYE_SHAPES = (2.0, 16 / 9)


class Projection(Enum):
    PERSPECTIVE = "ordinary"
    EQUIRECTANGULAR = "equirectangular"
    DUAL_FISHEYE = "dual-fisheye"


def projection_of(greys: Sequence[np.ndarray]) -> Projection:
    """What most of these pictures from one camera show. They must have a shape that `may_be_360` accepts."""
    small = [projection_cues.reduced(grey) for grey in greys]
    if 2 * sum(map(projection_cues.looks_dual_fisheye, small)) > len(small):
        return Projection.DUAL_FISHEYE
    full_spheres = [grey for grey in small if abs(grey.shape[1] / grey.shape[0] / 2 - 1) < SHAPE_TOLERANCE]
    if 2 * sum(map(projection_cues.looks_equirectangular, full_spheres)) > len(small):
        return Projection.EQUIRECTANGULAR
    return Projection.PERSPECTIVE


def may_be_360(size: tuple[int, int]) -> bool:
    return any(abs(size[0] / size[1] / shape - 1) < SHAPE_TOLERANCE for shape in DUAL_FISHEYE_SHAPES)


def _by_content(photos: Sequence[Photo]) -> Projection:
    width, height = photos[0].header.size
    if not may_be_360((width, height)):
        return Projection.PERSPECTIVE
    greys = []
    for photo in photos[:: len(photos) // (NUM_EXAMINED + 1) + 1][:NUM_EXAMINED]:
        with suppress(UnusablePhotoError):  # the search for features reports it
            greys.append(decode(photo.path, color=False, reduction=max(width / projection_cues.WIDTH_PX, 1)).values)
    projection = projection_of(greys)
    log.info("The photos of %d x %d px look %s, by %d of them.", width, height, projection.value, len(greys))
    return projection


def _as_panorama(photo: Photo, panorama: Panorama) -> Photo:
    """EXIF's focal length is that of a lens before stitching. The digest changes, since the features do."""
    header = replace(photo.header, focal_px=None, focal_source=None, panorama=panorama)
    return replace(photo, header=header, digest=f"{photo.digest} as a panorama")


def _projections_of_untagged(photos: Sequence[Photo], is_forced: bool) -> dict[int, Projection]:
    """By image id. The photos of one camera are judged together."""
    by_camera = defaultdict(list)
    for photo in photos:
        if photo.header.panorama is None:
            by_camera[photo.header.size, photo.header.camera].append(photo)
    projections: dict[int, Projection] = {}
    for own in by_camera.values():
        projection = Projection.EQUIRECTANGULAR if is_forced else _by_content(own)
        projections |= {photo.image_id: projection for photo in own}
    return projections


def _with_photos(catalog: Catalog, usable: Sequence[Photo]) -> Catalog:
    between_ids = {photo.image_id for photo in catalog.between}
    return replace(
        catalog,
        photos=[photo for photo in usable if photo.image_id not in between_ids],
        between=[photo for photo in usable if photo.image_id in between_ids],
    )


def with_projections(catalog: Catalog, camera_option: str | None) -> Catalog:
    """--camera decides if it is given, then a photo's GPano tags, and then the content of its camera's photos."""
    given_model = None if camera_option is None else re.split(r"[\s,]+", camera_option.strip())[0].upper()
    photos = [*catalog.photos, *catalog.between]
    if given_model not in (None, "EQUIRECTANGULAR"):
        return _with_photos(catalog, [replace(photo, header=replace(photo.header, panorama=None)) for photo in photos])
    untagged = _projections_of_untagged(photos, is_forced=given_model is not None)
    usable = []
    skipped = list(catalog.skipped)
    for photo in photos:
        match untagged.get(photo.image_id, Projection.EQUIRECTANGULAR):
            case Projection.EQUIRECTANGULAR:
                usable.append(_as_panorama(photo, photo.header.panorama or Panorama.whole(photo.header.size)))
            case Projection.DUAL_FISHEYE:
                skipped.append(skip_photo(photo.image_id, photo.name, PHOTO_DUAL_FISHEYE()))
            case Projection.PERSPECTIVE:
                usable.append(photo)
    findings = list(catalog.findings)
    if not given_model and (panoramas := [photo.image_id for photo in usable if photo.header.panorama]):
        cues = {"shape and content" if image_id in untagged else "GPano tags" for image_id in panoramas}
        findings.append(PANORAMAS_RECOGNISED(panoramas, count=len(panoramas), cues=" or ".join(sorted(cues))))
    return replace(_with_photos(catalog, usable), skipped=skipped, findings=findings)
