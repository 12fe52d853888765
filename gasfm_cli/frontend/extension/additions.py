"""The images that a model lacks: their ids and cameras."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import PurePosixPath

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.cameras import camera_key, initial_camera
from gasfm_cli.frontend.images.catalog import Catalog, Photo, SkippedPhoto, skip_photo
from gasfm_cli.geometry.unprojection import focal_px
from gasfm_cli.io.base.cameras import camera_from_option
from gasfm_cli.io.colmap.stored_model import StoredModel
from gasfm_cli.scene import Camera, Finding


@dataclass(frozen=True)
class Additions:
    """All images of the database that are not in the model, whether or not their photos are at hand."""

    names: Mapping[int, str]  # by image id
    camera_ids: Mapping[int, int]  # by image id; some are the model's
    cameras: Mapping[int, Camera]  # by id, those that are not the model's

    def with_own_cameras(self, cameras: Mapping[int, Camera], model: StoredModel) -> Additions:
        """Each of these images, by id, gets its camera under a new id."""
        new_ids = dict(zip(cameras, self.free_camera_ids(model), strict=False))
        own = {new_ids[i]: replace(camera, camera_id=new_ids[i]) for i, camera in cameras.items()}
        return replace(self, camera_ids={**self.camera_ids, **new_ids}, cameras={**self.cameras, **own})

    def free_camera_ids(self, model: StoredModel) -> count[int]:
        return count(max([*model.reconstruction.cameras, *self.cameras]) + 1)


def as_path(name: str) -> PurePosixPath:
    """COLMAP on Windows may have written backslashes."""
    return PurePosixPath(name.replace("\\", "/"))


def with_known_ids(catalog: Catalog, names: Mapping[int, str], taken_ids: Iterable[int]) -> Catalog:
    """Photos that are among `names` get those image ids. The others get ids above all that are taken."""
    known = {as_path(name): image_id for image_id, name in names.items()}
    free_ids = count(max([*names, *taken_ids]) + 1)
    listed: list[Photo | SkippedPhoto] = [*catalog.photos, *catalog.skipped]
    entries = sorted((own.image_id, as_path(own.name)) for own in listed)
    ids = {image_id: known.pop(name) if name in known else next(free_ids) for image_id, name in entries}

    def renumbered(finding: Finding) -> Finding:
        return replace(finding, views=tuple(ids[view] for view in finding.views if view in ids))

    return replace(
        catalog,
        photos=[replace(photo, image_id=ids[photo.image_id]) for photo in catalog.photos],
        skipped=[skip_photo(ids[photo.image_id], photo.name, photo.finding) for photo in catalog.skipped],
        findings=[renumbered(finding) for finding in catalog.findings],
    )


def camera_size(photo: Photo) -> tuple[int, int]:
    return photo.header.panorama.full_size if photo.header.panorama else photo.header.size


def check_old_photos(photos: Iterable[Photo], model: StoredModel) -> None:
    for photo in (photo for photo in photos if photo.image_id in model.names):
        camera = model.camera(model.camera_id_of(photo.image_id))
        width, height = camera_size(photo)
        if (width, height) != (camera.width, camera.height):
            raise InputError(
                f"{photo.path}: has {width} x {height} px, but the model's image of that name has {camera.width} x "
                f"{camera.height}. Give the photos that the model was made from, and new photos new names."
            )


def _first_camera(photo: Photo, option: str | None) -> Camera:
    """As in a run on this photo alone."""
    own = initial_camera(photo, camera_id=0)
    params = tuple(own.params.tolist())
    camera = Camera(0, own.model_name, own.width, own.height, params, own.is_spherical(), own.has_prior_focal_length)
    return camera if option is None else camera_from_option(camera, option)


def _agrees(camera: Camera, named: Camera) -> bool:
    """With --camera, which may give only a model."""
    return camera.model == named.model and (not named.known or camera.params == named.params)


def _old_cameras(photos: Sequence[Photo], model: StoredModel) -> dict[object, set[int]]:
    """The ids of the model's cameras by their photos' size and EXIF, and by those and the folder."""
    found = defaultdict(set)
    for photo in (photo for photo in photos if photo.image_id in model.names):
        for key in (camera_key(photo), (camera_key(photo), as_path(photo.name).parent)):
            found[key].add(model.camera_id_of(photo.image_id))
    return dict(found)


def _cameras_of_sensors(photo: Photo, prefixes: Mapping[int, str], model: StoredModel) -> set[int]:
    """The cameras of rigs whose prefix and size the photo has."""
    longest = max((prefix for prefix in prefixes.values() if photo.name.startswith(prefix)), key=len, default="")
    cameras = (model.camera(camera_id) for camera_id, prefix in prefixes.items() if longest and prefix == longest)
    return {camera.camera_id for camera in cameras if (camera.width, camera.height) == camera_size(photo)}


def with_photos(
    stored: Additions,
    photos: Sequence[Photo],
    model: StoredModel,
    prefixes: Mapping[int, str],
    option: str | None,
    per_image: bool,
) -> Additions:
    """With a camera for each of the `photos` that the model lacks. `option` is the value of --camera.

    A photo shares the model's camera if it agrees with that camera's photos in size and EXIF. Where such photos have
    several cameras, its folder decides; or else it gets its own, which starts as their middle one.
    """
    old_cameras = _old_cameras(photos, model)
    names, camera_ids, cameras = dict(stored.names), dict(stored.camera_ids), dict(stored.cameras)
    shared: defaultdict[object, int] = defaultdict(stored.free_camera_ids(model).__next__)
    for photo in (photo for photo in photos if photo.image_id not in model.names):
        key = camera_key(photo)
        start = _first_camera(photo, option)
        in_folder = old_cameras.get((key, as_path(photo.name).parent))
        alike_ids = _cameras_of_sensors(photo, prefixes, model) or in_folder or old_cameras.get(key, set())
        alike = sorted(map(model.camera, sorted(alike_ids)), key=focal_px)
        alike = [camera for camera in alike if option is None or _agrees(camera, start)]
        names.setdefault(photo.image_id, photo.name)
        if len(alike) == 1 and not per_image:
            camera_ids[photo.image_id] = alike[0].camera_id
        elif alike or per_image or option is not None or photo.image_id not in camera_ids:
            start = replace(alike[len(alike) // 2], known=start.known) if alike else start
            camera_id = shared[photo.image_id if alike or per_image else key]
            cameras.setdefault(camera_id, replace(start, camera_id=camera_id))
            camera_ids[photo.image_id] = camera_id
    return Additions(names, camera_ids, cameras)
