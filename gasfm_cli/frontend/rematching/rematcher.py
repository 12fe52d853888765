"""Carry out a step for some photos, and write a database with all that the steps have found."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.task import VariantTask, extract_variants
from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.verification import MIN_INLIERS, PairMatches
from gasfm_cli.frontend.pairs.selection import outside_own_clip
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.rematching.partners import pairs_around, supporting_pairs
from gasfm_cli.frontend.rematching.photo_features import PhotoFeatures
from gasfm_cli.frontend.rematching.steps import PLAIN, Step
from gasfm_cli.frontend.rematching.task import RematchTask, rematch
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)

MIN_GROWTH = 1.25  # of a pair's inliers, for it to count as a gain


def _new_variants(step: Step, photo: Photo) -> list[Variant]:
    """A panorama is not squeezed, since its extractor needs the whole sphere."""
    variants = [variant for variant in step.variants if variant != PLAIN]
    return [variant for variant in variants if variant.tilt == 1] if photo.header.panorama else variants


class Rematcher:
    """It never changes the pipeline's database: the first model stays valid, and a stopped run resumes from there."""

    def __init__(self, pipeline: MatchingPipeline) -> None:
        self._pipeline = pipeline
        self._inliers = dict(pipeline.inliers)
        self._features: dict[int, PhotoFeatures] = {}
        self._improved: dict[Pair, PairMatches] = {}
        self._extracted: defaultdict[Step, set[int]] = defaultdict(set)
        self._tried: defaultdict[Step, set[Pair]] = defaultdict(set)

    def link(self, step: Step, groups: Collection[set[int]]) -> bool:
        """Seek links from each of the `groups` of photos to the others. Returns whether a pair gained clearly."""
        pipeline = self._pipeline
        ranking = outside_own_clip(pipeline.photos.values(), pipeline.ranking)  # within a clip, symmetry misleads it
        pairs = pairs_around(groups, list(pipeline.photos), ranking, self._inliers)
        before = dict(self._inliers)
        matched = self._match(step, pairs)
        gained = [pair for pair in matched if self._has_gained(pair, inliers_before=before.get(pair, 0))]
        available = {image_id for pair in pairs for image_id in pair}
        linked = {image_id for pair in gained for image_id in pair}
        supporting = self._match(step, supporting_pairs(linked, self._inliers, available))
        log.info(
            "Matched %d pairs of %d photos with %s: %d gained clearly, and %d of those were not verified before. "
            "Their inliers went from %d to %d. Matched %d more pairs between the partners.",
            len(matched),
            len(available),
            step.description,
            len(gained),
            sum(not before.get(pair) for pair in gained),
            sum(before.get(pair, 0) for pair in gained),
            sum(self._inliers[pair] for pair in gained),
            len(supporting),
        )
        return bool(gained)

    def write_database(self, path: Path) -> None:
        """A copy of the pipeline's database, with the new keypoints and matches."""
        self._pipeline.database.copy_to(path)
        image_ids = sorted({image_id for pair in self._improved for image_id in pair})
        with closing(MatchDatabase(path)) as database:
            database.replace_features({image_id: self._features[image_id].merged for image_id in image_ids})
            database.replace_matches([self._improved[pair] for pair in sorted(self._improved)])

    def _has_gained(self, pair: Pair, inliers_before: int) -> bool:
        return self._inliers.get(pair, 0) >= max(MIN_GROWTH * inliers_before, MIN_INLIERS)

    def _extract(self, step: Step, image_ids: set[int]) -> None:
        pipeline = self._pipeline
        photos = [pipeline.photos[image_id] for image_id in sorted(image_ids - self._extracted[step])]
        self._extracted[step] |= image_ids
        effort = step.effort or pipeline.options.effort
        tasks = (VariantTask(pipeline.feature_task(photo, effort), _new_variants(step, photo)) for photo in photos)
        with pipeline.progress("more features", len(photos)):
            for photo, result in zip(photos, pipeline.workers.map(extract_variants, tasks), strict=True):
                image_id = photo.image_id
                features = self._features.get(image_id) or PhotoFeatures.of(pipeline.read_features(image_id))
                if not isinstance(result, Finding):  # else the photo has gone since it was first read
                    for variant, found in zip(_new_variants(step, photo), result, strict=True):
                        features = features.with_variant(variant, found)
                self._features[image_id] = features
                pipeline.progress.advance()

    def _tasks(self, step: Step, pairs: list[Pair]) -> Iterator[RematchTask]:
        options = self._pipeline.options
        for pair in pairs:
            known = self._improved.get(pair) or self._pipeline.database.pair_matches(pair)
            first, second = (self._features[image_id] for image_id in pair)
            yield RematchTask(options.matcher, step, first, second, known, options.seed)

    def _match(self, step: Step, pairs: set[Pair]) -> list[Pair]:
        """Returns those of the `pairs` that this step had not matched before."""
        pipeline = self._pipeline
        untried = pairs - self._tried[step]
        self._tried[step] |= untried
        self._extract(step, {image_id for pair in untried for image_id in pair})
        waiting = sorted(untried)
        with pipeline.progress("more matching", len(waiting)):
            for result in pipeline.workers.map(rematch, self._tasks(step, waiting)):
                if result is not None:
                    self._improved[result.pair] = result
                    self._inliers[result.pair] = len(result.inliers)
                pipeline.progress.advance()
        return waiting
