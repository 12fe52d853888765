"""`export`: from a model and its photos to a trainer's folder."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.export.images import (
    PhotoGeometry,
    SourcePhoto,
    UnfitPhotoError,
    find_source_photo,
    flat_names,
    pinhole_of,
    write_undistorted,
)
from gasfm_cli.export.layouts import LAYOUTS
from gasfm_cli.export.model import ExportedImage, pinhole_model
from gasfm_cli.export.pinhole import Pinhole
from gasfm_cli.export.result import ExportResult, Format
from gasfm_cli.frontend.images.catalog import some_of
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.frontend.workers.local import open_workers
from gasfm_cli.io.colmap.check import check_model
from gasfm_cli.io.colmap.model import find_model, read_model_reference
from gasfm_cli.io.detect import reading
from gasfm_cli.io.output.folder import EXPORT_FORMAT, REPORT, check_destination, files_in, staged

EXPORT_VERSION = 1
MIN_SIDE_SHARE_UNREPORTED = 0.9  # a crop to less than this share of each side gets a note


@dataclass(frozen=True)
class ExportJob:
    model: Path
    images: Path
    out: Path
    format: Format = "splat"
    overwrite: bool = False


@dataclass(frozen=True)
class _Undistortion:
    source: SourcePhoto
    exported: ExportedImage
    source_map: np.ndarray


def _read(images_file: Path) -> tuple[pycolmap.Reconstruction, dict[int, str]]:
    """The model and its images' names. pycolmap does not check for damage, and it cuts names at spaces."""
    with reading(images_file.parent, "COLMAP model"):
        if disagreement := check_model(images_file):
            raise InputError(f"{images_file.parent}: {disagreement}. Get an intact copy, or reconstruct it again.")
        named = read_model_reference(images_file)
        model = pycolmap.Reconstruction(images_file.parent)
    if spherical := [camera for camera in model.cameras.values() if camera.is_spherical()]:
        raise InputError(
            f"{images_file.parent}: camera {spherical[0].camera_id} is spherical, so no pinhole fits it. "
            "Cut the panoramas into perspective views, and reconstruct those."
        )
    return model, dict(zip(named.image_ids.tolist(), named.names, strict=True))


def _undistort(folder: Path, task: _Undistortion) -> tuple[ExportedImage, str | None]:
    """Write one image. Returns it, with the reason if its photo is unusable."""
    try:
        write_undistorted(task.source, task.source_map, folder / task.exported.name)
    except UnusablePhotoError as error:
        return task.exported, str(error)
    return task.exported, None


def _crop_notes(pinholes: dict[PhotoGeometry, Pinhole]) -> list[str]:
    notes = {}
    for geometry, pinhole in pinholes.items():
        if pinhole.is_capped or np.prod(pinhole.size) < MIN_SIDE_SHARE_UNREPORTED**2 * np.prod(geometry.size):
            across, down = pinhole.field_deg
            cause = (
                "is too wide for a pinhole" if pinhole.is_capped else "has distortion or an off-centre principal point"
            )
            notes[geometry.camera_id] = (
                f"Camera {geometry.camera_id} {cause}, so its images are cropped to {across:.0f}° x {down:.0f}°, "
                f"{pinhole.size[0]} x {pinhole.size[1]} pixels."
            )
    return list(notes.values())


class _Exporter:
    def __init__(self, model: pycolmap.Reconstruction, names: dict[int, str], photos: Path) -> None:
        self.names = names
        self.left_out: dict[int, str] = {}  # by image id, why
        self.pinholes: dict[PhotoGeometry, Pinhole] = {}
        self.sources: dict[PhotoGeometry, list[SourcePhoto]] = defaultdict(list)
        for image_id in sorted(model.reg_image_ids()):
            camera = model.camera(model.image(image_id).camera_id)
            try:
                source = find_source_photo(image_id, camera, names[image_id], photos)
                if source.geometry not in self.pinholes:
                    self.pinholes[source.geometry] = pinhole_of(source.geometry, camera)
                self.sources[source.geometry].append(source)
            except (UnusablePhotoError, UnfitPhotoError) as error:
                self.left_out[image_id] = str(error)

    def _tasks(self) -> Iterator[_Undistortion]:
        flat = flat_names([self.names[image_id] for image_id in sorted(self.names)])
        for camera_id, (geometry, pinhole) in enumerate(self.pinholes.items(), start=1):
            source_map = pinhole.source_map()
            for source in self.sources[geometry]:
                exported = ExportedImage(source.image_id, flat[self.names[source.image_id]], camera_id, pinhole)
                yield _Undistortion(source, exported, source_map)

    def write_images(self, folder: Path, on_progress: Callable[[str, int, int], None]) -> list[ExportedImage]:
        folder.mkdir()
        total = sum(map(len, self.sources.values()))
        written = []
        with open_workers(None) as workers:
            for done, (image, problem) in enumerate(workers.map(partial(_undistort, folder), self._tasks()), start=1):
                if problem:
                    self.left_out[image.image_id] = problem
                else:
                    written.append(image)
                on_progress("undistorting", done, total)
        return written

    def warnings(self) -> list[str]:
        by_reason = defaultdict(list)
        for image_id, reason in sorted(self.left_out.items()):
            by_reason[reason].append(self.names[image_id])
        return [f"Left out {some_of(names)}: {reason}." for reason, names in by_reason.items()]


def _check(job: ExportJob) -> Path:
    """Check the job's paths, and return the path of the model's images.bin or images.txt."""
    if job.format not in LAYOUTS:
        raise InputError(f"Unknown format '{job.format}'. Use one of {', '.join(LAYOUTS)}.")
    with reading(job.model, "folder"):
        images_file = find_model(job.model)
        if images_file is None:
            raise InputError(f"{job.model}: holds no COLMAP model. Give the folder that `gasfm reconstruct` wrote.")
        if not job.images.is_dir():
            raise InputError(
                f"{job.images}: is not a folder. Give --images the folder of the photos; "
                f"for a video that is {job.model / 'images'}."
            )
    if job.out.resolve().is_relative_to(job.images.resolve()):
        raise InputError(f"{job.out}: lies in {job.images}, which gasfm never writes to. Choose an --out beside it.")
    check_destination(job.out, job.overwrite, [images_file, job.images], LAYOUTS[job.format].places)
    return images_file


def run_export(job: ExportJob, on_progress: Callable[[str, int, int], None] = lambda *_: None) -> ExportResult:
    model, names = _read(_check(job))
    layout = LAYOUTS[job.format]
    exporter = _Exporter(model, names, job.images)
    with staged(job.out, job.overwrite, layout.places) as folder:
        written = exporter.write_images(folder / "images", on_progress)
        if len(written) < 2:
            raise InputError(
                f"{job.images}: too few of the model's photos can be exported. {' '.join(exporter.warnings()[:1])} "
                "Give --images the photos that the model was made from."
            )
        exported = pinhole_model(model, written, np.array(layout.up, float))
        layout.write(exported, folder)
        new_names = {names[image.image_id]: image.name for image in written}
        notes = _crop_notes(exporter.pinholes)
        if renamed := [f"{old} to {new}" for old, new in new_names.items() if old != new]:
            notes.append(f"Renamed {some_of(renamed, 1)}, as trainers need. {REPORT} lists the names.")
        result = ExportResult(new_names, exported.num_points3D(), notes, exporter.warnings())
        report = {"format": EXPORT_FORMAT, "version": EXPORT_VERSION, "layout": job.format, **asdict(result)}
        (folder / REPORT).write_text(json.dumps(report | {"files": files_in(folder)}, indent=1), encoding="utf-8")
    return result
