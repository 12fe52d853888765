"""`export`: from a model and its photos to a trainer's folder."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain, count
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
    pinholes_of,
    write_undistorted,
)
from gasfm_cli.export.layouts import LAYOUTS
from gasfm_cli.export.masks import mask_folders, mask_name, masks_for
from gasfm_cli.export.model import ExportedImage, pinhole_model, world_for_trainers
from gasfm_cli.export.names import flat_names, labelled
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
    masks: Path | None = None

    def destination(self, has_masks: bool) -> Destination:
        masks = mask_folders(self.downscales).values() if has_masks else ()
        places = (*LAYOUTS[self.format].places, *image_folders(self.downscales).values(), *masks)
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
    return model, dict(zip(named.image_ids.tolist(), named.names, strict=True))


def _undistort(
    folders: dict[int, Path], for_masks: dict[int, Path], task: _Undistortion
) -> tuple[ExportedImage, str | None]:
    """Write one image. Returns it, with the reason if its photo is unusable."""
    targets = {factor: folder / task.exported.name for factor, folder in folders.items()}
    mask_targets = {factor: folder / mask_name(task.exported.name) for factor, folder in for_masks.items()}
    try:
        write_undistorted(task.source, task.source_map, targets, mask_targets)
    except UnusablePhotoError as error:
        return task.exported, str(error)
    return task.exported, None


def _crop_findings(pinholes: dict[PhotoGeometry, list[Pinhole]]) -> list[Finding]:
    by_camera = {}
    for geometry, (pinhole, *_) in pinholes.items():
        if geometry.panorama:
            continue
        if pinhole.is_capped or np.prod(pinhole.size) < MIN_SIDE_SHARE_UNREPORTED**2 * np.prod(geometry.size):
            kind = findings.WIDE_LENS_CROPPED if pinhole.is_capped else findings.DISTORTION_CROPPED
            across_deg, down_deg = pinhole.field_deg
            width, height = pinhole.size
            by_camera[geometry.camera_id] = kind(
                camera_id=geometry.camera_id, across_deg=across_deg, down_deg=down_deg, width=width, height=height
            )
    return list(by_camera.values())


def _rename_findings(names: dict[int, str], written: list[ExportedImage]) -> list[Finding]:
    renamed = [image for image in written if image.name != names[image.image_id] and not image.pinhole.label]
    if not renamed:
        return []
    views = [image.image_id for image in renamed]
    return [findings.IMAGES_RENAMED(views, count=len(views), old=names[views[0]], new=renamed[0].name)]


def _panorama_views(names: dict[int, str], written: list[ExportedImage]) -> dict[str, list[str]]:
    views = defaultdict(list)
    for image in written:
        if image.pinhole.label:
            views[names[image.image_id]].append(image.name)
    return dict(views)


class _Exporter:
    def __init__(
        self, model: pycolmap.Reconstruction, names: dict[int, str], job: ExportJob, masks: dict[str, Path]
    ) -> None:
        self.names = names
        self.has_masks = bool(masks)
        self.downscales = job.downscales
        self.left_out: dict[int, str] = {}  # by image id, why
        self.pinholes: dict[PhotoGeometry, list[Pinhole]] = {}
        self.sources: dict[PhotoGeometry, list[SourcePhoto]] = defaultdict(list)
        for image_id in sorted(model.reg_image_ids()):
            camera = model.camera(model.image(image_id).camera_id)
            try:
                source = find_source_photo(model, image_id, names[image_id], job.images)
                if source.geometry not in self.pinholes:
                    pinholes = pinholes_of(source.geometry, camera)
                    self.pinholes[source.geometry] = [divisible(pinhole, job.downscales) for pinhole in pinholes]
                self.sources[source.geometry].append(replace(source, mask=masks.get(names[image_id])))
            except (UnusablePhotoError, UnfitPhotoError) as error:
                self.left_out[image_id] = str(error)
        sources = list(chain.from_iterable(self.sources.values()))
        self.tones, self.photo_findings = shared_tones({source.image_id: source.path for source in sources})
        if turned := sorted(source.image_id for source in sources if source.overrules_header):
            self.photo_findings.append(findings.PHOTOS_TURNED(turned, names=[names[view] for view in turned]))
        if masks:
            num_masked = sum(source.mask is not None for source in sources)
            self.photo_findings.append(findings.MASKS_EXPORTED(count=num_masked, num_photos=len(sources)))

    def _file_names(self) -> dict[tuple[int, str], str]:
        """By image id and the label of the pinhole."""
        wanted = {
            (source.image_id, pinhole.label): labelled(self.names[source.image_id], pinhole.label)
            for geometry, sources in self.sources.items()
            for source in sources
            for pinhole in self.pinholes[geometry]
        }
        flat = flat_names([wanted[key] for key in sorted(wanted)])
        return {key: flat[name] for key, name in wanted.items()}

    def _tasks(self) -> Iterator[_Undistortion]:
        file_names = self._file_names()
        camera_ids: dict[tuple[PhotoGeometry, tuple[int, int]], int] = {}  # the faces of a cube share one
        further_ids = count(max(self.names, default=0) + 1)
        for geometry, pinholes in self.pinholes.items():
            for pinhole in pinholes:
                camera_id = camera_ids.setdefault((geometry, pinhole.size), len(camera_ids) + 1)
                source_map = pinhole.source_map()
                for source in self.sources[geometry]:
                    export_id = source.image_id if pinhole is pinholes[0] else next(further_ids)
                    name = file_names[source.image_id, pinhole.label]
                    exported = ExportedImage(source.image_id, export_id, name, camera_id, pinhole)
                    yield _Undistortion(replace(source, tones=self.tones.get(source.image_id)), exported, source_map)

    def write_images(self, folder: Path, on_progress: Callable[[str, int, int], None]) -> list[ExportedImage]:
        folders = {factor: folder / name for factor, name in image_folders(self.downscales).items()}
        for_masks = {factor: folder / name for factor, name in mask_folders(self.downscales).items() if self.has_masks}
        for image_folder in (*folders.values(), *for_masks.values()):
            image_folder.mkdir()
        total = sum(len(sources) * len(self.pinholes[geometry]) for geometry, sources in self.sources.items())
        written = []
        with open_workers(None) as workers:
            results = workers.map(partial(_undistort, folders, for_masks), self._tasks())
            for done, (image, problem) in enumerate(results, start=1):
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
    return images_file


def run_export(job: ExportJob, on_progress: Callable[[str, int, int], None] = lambda *_: None) -> ExportResult:
    images_file = _check(job)
    model, names = _read(images_file)
    masks = masks_for(job.images, list(names.values()), job.masks)
    destination = job.destination(has_masks=bool(masks))
    inputs = chain([images_file], filter(is_photo, walk(job.images)), masks.values())
    destination.check(inputs, input_folders=[folder for folder in (job.images, job.masks) if folder])
    layout = LAYOUTS[job.format]
    exporter = _Exporter(model, names, job, masks)
    with staged(destination) as folder:
        written = exporter.write_images(folder, on_progress)
        left_out = exporter.left_out_findings()
        if len({image.image_id for image in written}) < 2:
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
        if panorama_views := _panorama_views(names, written):
            num_views = sum(map(len, panorama_views.values()))
            found.append(findings.PANORAMAS_SPLIT(count=len(panorama_views), num_views=num_views))
        if export_from_model.translation.any():
            found.append(findings.ORIGIN_MOVED())
        result = ExportResult(
            names={names[image.image_id]: image.name for image in written if image.export_id == image.image_id},
            num_points=exported.num_points3D(),
            notes=[finding.message for finding in found if finding.severity == Severity.NOTE],
            warnings=[finding.message for finding in found if finding.severity == Severity.WARNING],
            findings=[FindingRecord.of(finding) for finding in found],
            export_from_model=export_from_model.matrix().tolist(),
            panorama_views=panorama_views,
        )
        write_report(folder, job.format, result)
    return result
