"""Carry out a step for some photos, and write a database with all that the steps have found."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Set
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.task import VariantTask, extract_variants
from gasfm_cli.frontend.features.variants import Variant
from gasfm_cli.frontend.images.catalog import Photo
from gasfm_cli.frontend.matching.guided import MIN_ANCHORS
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.verification import PairMatches
from gasfm_cli.frontend.pairs.selection import STRONG_INLIERS, outside_own_clip, pair_of
from gasfm_cli.frontend.pipeline import MatchingPipeline
from gasfm_cli.frontend.rematching.anchors import carried_over
from gasfm_cli.frontend.rematching.partners import pairs_around, supporting_pairs, verified_neighbours
from gasfm_cli.frontend.rematching.photo_features import PhotoFeatures
from gasfm_cli.frontend.rematching.steps import AS_AT_FIRST, Step
from gasfm_cli.frontend.rematching.task import RematchTask, rematch
from gasfm_cli.runtime.allocator import keeping_freed_memory
from gasfm_cli.scene.findings import Finding

log = logging.getLogger(__name__)

MIN_GROWTH = 1.25  # of a pair's inliers, for it to count as a gain


class Rematcher:
    """It never changes the pipeline's database: the first model stays valid, and a stopped run resumes from there."""

    def __init__(self, pipeline: MatchingPipeline) -> None:
        self._pipeline = pipeline
        self._inliers = dict(pipeline.inliers)
        self._features: dict[int, PhotoFeatures] = {}
        self._improved: dict[Pair, PairMatches] = {}
        self._tried: defaultdict[Step, set[Pair]] = defaultdict(set)

    def link(self, step: Step, groups: Collection[set[int]], reconstruction: pycolmap.Reconstruction | None) -> bool:
        """Seek links from each of the `groups` of photos to the others. Returns whether such a link gained clearly."""
        pipeline = self._pipeline
        ranking = outside_own_clip(pipeline.photos.values(), pipeline.ranking)  # within a clip, symmetry misleads it
        pairs = pairs_around(groups, list(pipeline.photos), ranking, self._inliers)
        if step.is_guided:
            anchors = self._anchors(pairs, reconstruction) if reconstruction is not None else {}
            return bool(self._match(step, anchors.keys(), "that the model predicts", anchors))
        gained = self._match(step, pairs, "around the photos that need links")
        available = {image_id for pair in pairs for image_id in pair}
        linked = {image_id for pair in gained for image_id in pair}
        self._match(step, supporting_pairs(linked, self._inliers, available), "between their partners")
        group_of = {image_id: number for number, group in enumerate(groups) for image_id in group}
        return any(group_of.get(first) != group_of.get(second) for first, second in gained)

    def close_loops(self, overlapping: Set[Pair]) -> bool:
        """Match those of the pairs that never were. Returns whether one is strong."""
        gained = self._match(AS_AT_FIRST, overlapping - self._inliers.keys(), "that overlap in the new model")
        return any(self._inliers[pair] >= STRONG_INLIERS for pair in gained)

    def write_database(self, path: Path) -> None:
        """A copy of the pipeline's database, with the new keypoints and matches."""
        self._pipeline.database.copy_to(path)
        image_ids = sorted({image_id for pair in self._improved for image_id in pair})
        with closing(MatchDatabase(path)) as database:
            database.replace_features({image_id: self._features[image_id].merged for image_id in image_ids})
            database.replace_matches([self._improved[pair] for pair in sorted(self._improved)])

    def _known(self, pair: Pair) -> PairMatches:
        return self._improved.get(pair) or self._pipeline.database.pair_matches(pair)

    def _features_of(self, image_id: int) -> PhotoFeatures:
        if image_id not in self._features:
            self._features[image_id] = PhotoFeatures.of(self._pipeline.read_features(image_id))
        return self._features[image_id]

    def _matched_pixels(self, own: int, other: int) -> tuple[np.ndarray, np.ndarray]:
        """The pixels (num_inliers, 2) of a pair's inliers in each of its photos."""
        inliers = self._known(pair_of(own, other)).inliers
        own_idx, other_idx = inliers.T if own < other else inliers.T[::-1]
        return (
            self._features_of(own).merged.keypoints[own_idx, :2],
            self._features_of(other).merged.keypoints[other_idx, :2],
        )

    def _anchors(self, pairs: Set[Pair], reconstruction: pycolmap.Reconstruction) -> dict[Pair, np.ndarray]:
        """For pairs of a photo that is left out and one that is placed, from the former's best match in the model.

        That match must be strong, since guidance would make a false one look true. For the same reason no pair of
        two placed photos is guided: the matches that contradict a folded model must stay.
        """
        placed = set(reconstruction.reg_image_ids())
        neighbours = verified_neighbours(self._inliers)
        anchors = {}
        for pair in pairs:
            own, target = sorted(pair, key=placed.__contains__)
            source = next((other for other in neighbours[own] if other in placed), None)
            if own in placed or target not in placed or source is None:
                continue
            if self._inliers[pair_of(own, source)] < STRONG_INLIERS:
                continue
            own_xy, target_xy = self._matched_pixels(own, source)
            if target != source:
                target_xy = carried_over(reconstruction, target_xy, source_id=source, target_id=target)
            both = np.stack([own_xy, target_xy] if own < target else [target_xy, own_xy], axis=1)
            both = both[np.isfinite(target_xy[:, 0])]
            if len(both) >= MIN_ANCHORS:
                anchors[pair] = both
        return anchors

    def _missing_variants(self, step: Step, photo: Photo) -> list[Variant]:
        """A panorama is not squeezed, since its extractor needs the whole sphere."""
        present = self._features_of(photo.image_id).by_variant
        variants = [variant for variant in step.variants if variant not in present]
        return [variant for variant in variants if variant.tilt == 1] if photo.header.panorama else variants

    def _extract(self, step: Step, image_ids: set[int]) -> None:
        pipeline = self._pipeline
        photos = [pipeline.photos[image_id] for image_id in sorted(image_ids)]
        waiting = [(photo, variants) for photo in photos if (variants := self._missing_variants(step, photo))]
        effort = step.effort or pipeline.options.effort
        tasks = (VariantTask(pipeline.feature_task(photo, effort), variants) for photo, variants in waiting)
        with pipeline.progress("more features", len(waiting)), keeping_freed_memory():
            for (photo, variants), result in zip(waiting, pipeline.workers.map(extract_variants, tasks), strict=True):
                if not isinstance(result, Finding):  # else the photo has gone since it was first read
                    for variant, found in zip(variants, result, strict=True):
                        self._features[photo.image_id] = self._features[photo.image_id].with_variant(variant, found)
                pipeline.progress.advance()

    def _task(self, step: Step, pair: Pair, anchors: np.ndarray | None) -> RematchTask:
        options = self._pipeline.options
        first, second = (self._features[image_id] for image_id in pair)
        return RematchTask(options.matcher, step, first, second, self._known(pair), options.seed, anchors)

    def _match(
        self, step: Step, pairs: Set[Pair], how_chosen: str, anchors: Mapping[Pair, np.ndarray] | None = None
    ) -> list[Pair]:
        """Match those of the `pairs` that this step has not tried. Returns the ones that gained clearly."""
        pipeline = self._pipeline
        waiting = sorted(pairs - self._tried[step])
        if not waiting:
            return []
        self._tried[step].update(waiting)
        image_ids = {image_id for pair in waiting for image_id in pair}
        self._extract(step, image_ids)
        before = {pair: self._inliers.setdefault(pair, 0) for pair in waiting}
        tasks = (self._task(step, pair, anchors[pair] if anchors else None) for pair in waiting)
        with pipeline.progress("more matching", len(waiting)):
            for result in pipeline.workers.map(rematch, tasks):
                if result is not None:
                    self._improved[result.pair] = result
                    self._inliers[result.pair] = len(result.inliers)
                pipeline.progress.advance()
        gained = [pair for pair in waiting if self._inliers[pair] > MIN_GROWTH * before[pair]]
        log.info(
            "Matched %d pairs %s, of %d photos, with %s: %d gained clearly, from %d inliers to %d, and %d are new.",
            len(waiting),
            how_chosen,
            len(image_ids),
            step.description,
            len(gained),
            sum(before[pair] for pair in gained),
            sum(self._inliers[pair] for pair in gained),
            sum(before[pair] == 0 for pair in gained),
        )
        return gained
