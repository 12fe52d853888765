"""`gasfm info`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gasfm_cli.cli.arguments import CameraOption, Encoding
from gasfm_cli.cli.console import console, show, table

if TYPE_CHECKING:
    from gasfm_cli.frontend.images.catalog import Photo
    from gasfm_cli.frontend.overview import ClipOverview, Overview

MAX_LISTED = 10  # cameras, clips or skipped photos


def _camera_text(photos: list[Photo]) -> str:
    header = photos[-1].header
    if header.panorama:
        lens = "equirectangular"
    elif header.focal_px:
        lens = f"focal length {header.focal_px:,.0f} px from EXIF"
    else:
        lens = "focal length unknown"
    return f"{len(photos):,} of {header.size[0]} x {header.size[1]}, {lens}"


def _clip_text(clip: ClipOverview) -> str:
    from gasfm_cli.frontend.images.projections import Projection

    parts = [f"{clip.size[0]} x {clip.size[1]}"]
    if clip.num_frames:
        parts.append(f"{clip.num_frames:,} frames in {clip.duration_s:.1f} s")
    if clip.is_hdr:
        parts.append("HDR, which will be tone-mapped")
    if clip.projection is Projection.EQUIRECTANGULAR:
        parts.append("equirectangular")
    if clip.projection is Projection.DUAL_FISHEYE:
        parts.append("two fisheye circles, which must be stitched first")
    return f"{clip.name}: {', '.join(parts)}"


def _listed(label: str, texts: list[str]) -> list[list[str]]:
    more = [f"and {len(texts) - MAX_LISTED:,} more"] if len(texts) > MAX_LISTED else []
    return [[label, text] for text in texts[:MAX_LISTED] + more]


def _photo_rows(found: Overview) -> list[list[str]]:
    photos = sorted((photo for own in found.cameras for photo in own), key=lambda photo: photo.image_id)
    if not photos:
        return []
    return [
        ["photos", f"{len(photos):,} ({photos[0].name} to {photos[-1].name})"],
        *_listed("camera", [_camera_text(own) for own in found.cameras]),
        *_listed("consecutive frames", [f"{len(own):,}, from {own[0].name} on" for own in found.sequences]),
        ["with a mask", f"{sum(photo.mask is not None for photo in photos):,}"],
        ["with GPS", f"{sum(photo.header.position is not None for photo in photos):,}"],
    ]


def _show_capture(source: Path, camera: str | None) -> None:
    from gasfm_cli.frontend.overview import overview

    found = overview(source, camera)
    rows = [
        *_photo_rows(found),
        *_listed("clip", [_clip_text(clip) for clip in found.clips]),
        *_listed("left out", [f"{photo.name}: {photo.reason}" for photo in found.skipped]),
    ]
    console().print(table(["", ""], rows))
    if found.clips or found.sequences:
        show("A run chooses keyframes among the frames, by their motion and sharpness.")
    if found.clips and found.cameras:
        show("It passes over a clip whose frames are among the photos already.")
    for finding in found.findings:
        show(f"{finding.severity.capitalize()}: {finding.message}")


def _show_tracks(source: Path, camera: str | None, encoding: str | None) -> None:
    import numpy as np

    from gasfm_cli.geometry.view_graph.covisibility import components
    from gasfm_cli.io.detect import locate, read_tracks

    tracks = read_tracks(source, camera=camera, encoding=encoding)
    lengths, per_view = np.bincount(tracks.track), np.bincount(tracks.view, minlength=tracks.num_views)
    sizes = [len(views) for views in components(tracks.view, tracks.track, tracks.num_views)]
    models, first = Counter(c.model for c in tracks.cameras), tracks.cameras[0]
    rows = [
        ["format", locate(source).kind],
        ["views", f"{tracks.num_views:,} ({tracks.names[0]} to {tracks.names[-1]})"],
        ["tracks", f"{np.count_nonzero(lengths):,}"],
        ["observations", f"{tracks.num_obs:,}"],
        ["track length", f"mean {lengths[lengths > 0].mean():.1f}, longest {lengths.max()}"],
        ["observations per view", f"median {np.median(per_view):,.0f}, fewest {per_view.min():,}"],
        ["components", f"{len(sizes)} (views: {', '.join(map(str, sizes[:10]))}{', ...' * (len(sizes) > 10)})"],
        ["cameras", ", ".join(f"{count} {model}" for model, count in models.items())],
        ["first camera", f"{first.width} x {first.height}: {', '.join(f'{value:g}' for value in first.params)}"],
        ["intrinsics", "known" if all(c.known for c in tracks.cameras) else "a guess, which reconstruct will estimate"],
    ]
    console().print(table(["", ""], rows))
    for note in tracks.notes:
        show(f"Note: {note}")


def info(
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", show_default=False, help="A folder of photos or clips, a video, or tracks."),
    ],
    camera: CameraOption = None,
    encoding: Encoding = None,
) -> None:
    """Show what `reconstruct` would take from an input: its photos, clips and masks, or its views and tracks."""
    from gasfm_cli.jobs.source import choose_input

    choice = choose_input(source, encoding)
    if choice.is_capture:
        _show_capture(source, camera)
    else:
        _show_tracks(source, camera, encoding)
    for finding in choice.findings:
        show(f"Note: {finding.message}")
