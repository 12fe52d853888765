"""`export`: from a model and its photos to a trainer's folder."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import get_args

import numpy as np
import pycolmap

from gasfm_cli.errors import InputError
from gasfm_cli.export import findings
from gasfm_cli.export.downscales import divisible, image_folders
from gasfm_cli.export.images import (
    PhotoGeometry,
    SourcePhoto,
    UnfitPhotoError,
    find_source_photo,
    pinhole_of,
    write_undistorted,
)
from gasfm_cli.export.layouts import LAYOUTS
from gasfm_cli.export.model import ExportedImage, pinhole_model, world_for_trainers
from gasfm_cli.export.names import flat_names
from gasfm_cli.export.pinhole import Pinhole
from gasfm_cli.export.result import MAX_DOWNSCALES, ExportResult, Format
from gasfm_cli.frontend.images.files import is_photo, walk
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.frontend.images.shared_tones import shared_tones
from gasfm_cli.frontend.workers.local import open_workers
from gasfm_cli.io.colmap.check import check_model
from gasfm_cli.io.colmap.model import find_model, read_model_reference
from gasfm_cli.io.detect import reading
from gasfm_cli.io.output.destination import EXPORT_FORMAT, REPORT, Destination
from gasfm_cli.io.output.folder import files_in, staged
from gasfm_cli.scene import Finding, Severity
from gasfm_cli.strategies.report import FindingRecord

EXPORT_VERSION = 2
MIN_SIDE_SHARE_UNREPORTED = 0.9  # a crop to less than this share of each side gets a note


@dataclass(frozen=True)
class ExportJob:
    model: Path
    images: Path
    out: Path
    format: Format = "splat"
    overwrite: bool = False
    downscales: int = 0  # how many times the images are also written at half the size

    @property
    def destination(self) -> Destination:
        places = (*LAYOUTS[self.format].places, *image_folders(self.downscales).values())
        return Destination(self.out, self.overwrite, EXPORT_FORMAT, places)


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


def _undistort(folders: dict[int, Path], task: _Undistortion) -> tuple[ExportedImage, str | None]:
    """Write one image. Returns it, with the reason if its photo is unusable."""
    targets = {factor: folder / task.exported.name for factor, folder in folders.items()}
    try:
        write_undistorted(task.source, task.source_map, targets)
    except UnusablePhotoError as error:
        return task.exported, str(error)
    return task.exported, None


def _crop_findings(pinholes: dict[PhotoGeometry, Pinhole]) -> list[Finding]:
    by_camera = {}
    for geometry, pinhole in pinholes.items():
        if pinhole.is_capped or np.prod(pinhole.size) < MIN_SIDE_SHARE_UNREPORTED**2 * np.prod(geometry.size):
            kind = findings.WIDE_LENS_CROPPED if pinhole.is_capped else findings.DISTORTION_CROPPED
            across_deg, down_deg = pinhole.field_deg
            width, height = pinhole.size
            by_camera[geometry.camera_id] = kind(
                camera_id=geometry.camera_id, across_deg=across_deg, down_deg=down_deg, width=width, height=height
            )
    return list(by_camera.values())


def _rename_findings(names: dict[int, str], written: list[ExportedImage]) -> list[Finding]:
    renamed = [image for image in written if image.name != names[image.image_id]]
    if not renamed:
        return []
    views = [image.image_id for image in renamed]
    return [findings.IMAGES_RENAMED(views, count=len(views), old=names[views[0]], new=renamed[0].name)]


class _Exporter:
    def __init__(self, model: pycolmap.Reconstruction, names: dict[int, str], job: ExportJob) -> None:
        self.names = names
        self.downscales = job.downscales
        self.left_out: dict[int, str] = {}  # by image id, why
        self.pinholes: dict[PhotoGeometry, Pinhole] = {}
        self.sources: dict[PhotoGeometry, list[SourcePhoto]] = defaultdict(list)
        for image_id in sorted(model.reg_image_ids()):
            camera = model.camera(model.image(image_id).camera_id)
            try:
                source = find_source_photo(model, image_id, names[image_id], job.images)
                if source.geometry not in self.pinholes:
                    self.pinholes[source.geometry] = divisible(pinhole_of(source.geometry, camera), job.downscales)
                self.sources[source.geometry].append(source)
            except (UnusablePhotoError, UnfitPhotoError) as error:
                self.left_out[image_id] = str(error)
        sources = list(chain.from_iterable(self.sources.values()))
        self.tones, self.photo_findings = shared_tones({source.image_id: source.path for source in sources})
        if turned := sorted(source.image_id for source in sources if source.overrules_header):
            self.photo_findings.append(findings.PHOTOS_TURNED(turned, names=[names[view] for view in turned]))

    def _tasks(self) -> Iterator[_Undistortion]:
        flat = flat_names([self.names[image_id] for image_id in sorted(self.names)])
        for camera_id, (geometry, pinhole) in enumerate(self.pinholes.items(), start=1):
            source_map = pinhole.source_map()
            for source in self.sources[geometry]:
                exported = ExportedImage(source.image_id, flat[self.names[source.image_id]], camera_id, pinhole)
                yield _Undistortion(replace(source, tones=self.tones.get(source.image_id)), exported, source_map)

    def write_images(self, folder: Path, on_progress: Callable[[str, int, int], None]) -> list[ExportedImage]:
        folders = {factor: folder / name for factor, name in image_folders(self.downscales).items()}
        for image_folder in folders.values():
            image_folder.mkdir()
        total = sum(map(len, self.sources.values()))
        written = []
        with open_workers(None) as workers:
            for done, (image, problem) in enumerate(workers.map(partial(_undistort, folders), self._tasks()), start=1):
                if problem:
                    self.left_out[image.image_id] = problem
                else:
                    written.append(image)
                on_progress("undistorting", done, total)
        return written

    def left_out_findings(self) -> list[Finding]:
        by_reason = defaultdict(list)
        for image_id, reason in sorted(self.left_out.items()):
            by_reason[reason].append(image_id)
        return [
            findings.PHOTOS_LEFT_OUT(views, names=[self.names[view] for view in views], reason=reason)
            for reason, views in by_reason.items()
        ]


def find_images_file(model: Path) -> Path:
    with reading(model, "folder"):
        images_file = find_model(model)
    if images_file is None:
        raise InputError(f"{model}: holds no COLMAP model. Give the folder that `gasfm reconstruct` wrote.")
    return images_file


def write_report(folder: Path, layout: Format, result: ExportResult) -> None:
    """After all other files, which it lists."""
    report = {"format": EXPORT_FORMAT, "version": EXPORT_VERSION, "layout": layout, **asdict(result)}
    (folder / REPORT).write_text(json.dumps(report | {"files": files_in(folder)}, indent=1), encoding="utf-8")


def _check(job: ExportJob) -> Path:
    """Check the job's paths, and return the path of the model's images.bin or images.txt."""
    if job.format not in LAYOUTS:
        raise InputError(f"Unknown format '{job.format}'. Use one of {', '.join(get_args(Format))}.")
    if not 0 <= job.downscales <= MAX_DOWNSCALES:
        raise InputError(f"--downscales must be from 0 to {MAX_DOWNSCALES}, not {job.downscales}.")
    images_file = find_images_file(job.model)
    with reading(job.model, "folder"):
        if not job.images.is_dir():
            raise InputError(
                f"{job.images}: is not a folder. Give --images the folder of the photos; "
                f"for a video that is {job.model / 'images'}."
            )
    job.destination.check(chain([images_file], filter(is_photo, walk(job.images))), input_folders=[job.images])
    return images_file


def run_export(job: ExportJob, on_progress: Callable[[str, int, int], None] = lambda *_: None) -> ExportResult:
    model, names = _read(_check(job))
    layout = LAYOUTS[job.format]
    exporter = _Exporter(model, names, job)
    with staged(job.destination) as folder:
        written = exporter.write_images(folder, on_progress)
        left_out = exporter.left_out_findings()
        if len(written) < 2:
            cause = left_out[0].message if left_out else "Give a model with two registered images or more."
            raise InputError(f"{job.images}: too few of the model's photos can be exported. {cause}")
        export_from_model = world_for_trainers(model, written, np.array(layout.up, float))
        exported = pinhole_model(model, written, export_from_model)
        layout.write(exported, folder)
        found = [
            *_crop_findings(exporter.pinholes),
            *_rename_findings(names, written),
            *exporter.photo_findings,
            *left_out,
        ]
        if export_from_model.translation.any():
            found.append(findings.ORIGIN_MOVED())
        result = ExportResult(
            names={names[image.image_id]: image.name for image in written},
            num_points=exported.num_points3D(),
            notes=[finding.message for finding in found if finding.severity == Severity.NOTE],
            warnings=[finding.message for finding in found if finding.severity == Severity.WARNING],
            findings=[FindingRecord.of(finding) for finding in found],
            export_from_model=export_from_model.matrix().tolist(),
        )
        write_report(folder, job.format, result)
    return result
