"""Why a capture failed in whole or in part, judged from its features and matches, and what to do differently."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from gasfm_cli.frontend.images.catalog import SkippedPhoto
from gasfm_cli.frontend.pairs.selection import strong_groups
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.jobs.findings import (
    CAPTURE_LACKS_DETAIL,
    CAPTURE_LACKS_OVERLAP,
    CAPTURE_LACKS_PARALLAX,
    MORE_PHOTOS_NOT_USED,
    PHOTO_NOT_USED,
    PHOTOS_LACK_DETAIL,
    PHOTOS_LACK_OVERLAP,
    PHOTOS_LACK_PARALLAX,
)
from gasfm_cli.scene.findings import Finding

FEW_FEATURES = 200  # an ordinary photo has thousands
MAX_NAMED = 20  # unusable photos with a warning each; the report's `left_out` has them all


def _lacks_detail(pipeline: MatchingPipeline, image_id: int) -> bool:
    return pipeline.database.num_features(image_id) < FEW_FEATURES


def _names(pipeline: MatchingPipeline, image_ids: Sequence[int]) -> list[str]:
    return [pipeline.photos[image_id].name for image_id in image_ids]


def after_failure(pipeline: MatchingPipeline) -> Finding:
    half = len(pipeline.photos) / 2
    featureless = [image_id for image_id in pipeline.photos if _lacks_detail(pipeline, image_id)]
    if len(featureless) >= half:
        return CAPTURE_LACKS_DETAIL(views=featureless, names=_names(pipeline, featureless))
    largest_group = strong_groups(pipeline.photos, pipeline.inliers)[0]
    return CAPTURE_LACKS_OVERLAP() if len(largest_group) <= half else CAPTURE_LACKS_PARALLAX()


def for_left_out(pipeline: MatchingPipeline, image_ids: Sequence[int]) -> list[Finding]:
    """For photos that were read, but are not in the main model."""
    largest_group = strong_groups(pipeline.photos, pipeline.inliers)[0]
    by_kind = defaultdict(list)
    for image_id in image_ids:
        if _lacks_detail(pipeline, image_id):
            by_kind[PHOTOS_LACK_DETAIL].append(image_id)
        elif image_id in largest_group:
            by_kind[PHOTOS_LACK_PARALLAX].append(image_id)
        else:
            by_kind[PHOTOS_LACK_OVERLAP].append(image_id)
    return [kind(views=views, names=_names(pipeline, views)) for kind, views in by_kind.items()]


def for_skipped(photos: Sequence[SkippedPhoto]) -> list[Finding]:
    """Why each of the photos that could not be read is left out, and warnings that name the first few."""
    photos = sorted(photos, key=lambda photo: photo.image_id)
    findings = [photo.finding for photo in photos]
    for photo in photos[:MAX_NAMED]:
        findings.append(PHOTO_NOT_USED(views=[photo.image_id], name=photo.name, reason=photo.reason))
    if unnamed := [photo.image_id for photo in photos[MAX_NAMED:]]:
        findings.append(MORE_PHOTOS_NOT_USED(views=unnamed, count=len(unnamed)))
    return findings
