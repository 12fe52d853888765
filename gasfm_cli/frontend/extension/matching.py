"""Features for the photos that lack them, and matches between each new photo and its likely partners."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from gasfm_cli.frontend.extension.database import DIMENSIONS, ExtensionDatabase, after_keypoints
from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.features.spherical import reduction_for
from gasfm_cli.frontend.features.task import extract_features
from gasfm_cli.frontend.images.catalog import skip_photo
from gasfm_cli.frontend.images.files import natural_order
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.task import MatchTask, match_and_verify
from gasfm_cli.frontend.matching.verification import MIN_INLIERS
from gasfm_cli.frontend.pairs import selection
from gasfm_cli.frontend.pairs.retrieval import rank_similar
from gasfm_cli.frontend.pipeline import NUM_RANKED, NUM_RETRIED, MatchingPipeline
from gasfm_cli.io.colmap.stored_model import StoredModel
from gasfm_cli.runtime.allocator import keeping_freed_memory

log = logging.getLogger(__name__)

NUM_OLD_PARTNERS = 4  # at least, since new photos tend to be most like each other
RETRIEVAL_FEATURES = 1500  # the largest of each photo
PAIRS_PER_TASK = 8
NO_FEATURES = Features(np.zeros((0, 4), np.float32), np.zeros((0, DIMENSIONS), np.uint8))


class ExtensionMatcher:
    """Call `extract`, then `match`, and for photos that found no place `match_again`.

    `pipeline` has the photos, old and new, and says how their features are found.
    """

    def __init__(self, model: StoredModel, database: ExtensionDatabase, pipeline: MatchingPipeline) -> None:
        self._model = model
        self._database = database
        self.pipeline = pipeline
        self._ranking: dict[int, list[int]] = {}  # of the new photos alone
        self.inliers: dict[Pair, np.ndarray] = {}  # (num_inliers, 2) of each pair that has a new photo

    @property
    def new_ids(self) -> list[int]:
        return [image_id for image_id in self.pipeline.photos if image_id not in self._model.names]

    def _store(self, image_id: int, features: Features) -> None:
        if image_id in self._model.names:
            features = after_keypoints(features, self._model.keypoints[image_id], self._model.point_ids[image_id] >= 0)
        self._database.add_features(image_id, features, self.pipeline.photos.get(image_id))

    def extract(self) -> None:
        pipeline = self.pipeline
        waiting = [photo for photo in pipeline.photos.values() if not self._database.has_features(photo.image_id)]
        log.info("The features of %d photos are reused.", len(pipeline.photos) - len(waiting))
        with pipeline.progress("features", len(waiting)), keeping_freed_memory():
            tasks = (pipeline.feature_task(photo, pipeline.options.effort) for photo in waiting)
            for photo, result in zip(waiting, pipeline.workers.map(extract_features, tasks), strict=True):
                if isinstance(result, Features):
                    self._store(photo.image_id, result)
                else:
                    pipeline.skipped.append(skip_photo(photo.image_id, photo.name, result))
                    del pipeline.photos[photo.image_id]
                pipeline.progress.advance()
            for image_id in self._model.names:
                if not self._database.has_features(image_id):  # its photo is missing or damaged
                    self._store(image_id, NO_FEATURES)

    def _largest_descriptors(self, image_id: int) -> np.ndarray:
        features = self._database.described(image_id)[0]
        return features.descriptors[np.argsort(-features.keypoints[:, 2], kind="stable")[:RETRIEVAL_FEATURES]]

    def match(self) -> None:
        pipeline = self.pipeline
        image_ids = [i for i in (*self._model.names, *self.new_ids) if self._database.num_descriptors(i) >= MIN_INLIERS]
        new_ids = set(self.new_ids).intersection(image_ids)
        if not new_ids or len(new_ids) == len(image_ids):
            return
        with pipeline.progress("pairs"):
            ranks = rank_similar(image_ids, self._largest_descriptors, NUM_RANKED + len(new_ids))
            ranked = zip(image_ids, np.array(image_ids)[ranks], strict=True)
            self._ranking = {image_id: others.tolist() for image_id, others in ranked if image_id in new_ids}
            photos = [pipeline.photos[image_id] for image_id in image_ids if image_id in pipeline.photos]
            photos.sort(key=lambda photo: natural_order(photo.name))
            pairs = selection.first_pairs(photos, self._ranking, pipeline.options.effort.num_similar)
            pairs |= selection.bridges([new_ids], self._ranking, {}, NUM_OLD_PARTNERS)
            stored = {pair for pair in self._database.verified_pairs(new_ids) if set(pair) <= set(image_ids)}
        self._match(stored | {pair for pair in pairs if not new_ids.isdisjoint(pair)}, "of new photos")
        self._match(selection.shortcuts(self._ranking, self._counts()), "of further similar photos")

    def match_again(self, left_out: Collection[int]) -> bool:
        """With more of the photos that have a place. Returns whether a further pair is verified."""
        pairs = selection.bridges([set(left_out)], self._ranking, self._counts(), NUM_RETRIED)
        self._match(pairs, "of photos that found no place")
        return any(len(self.inliers[pair]) for pair in pairs)

    def _counts(self) -> dict[Pair, int]:
        return {pair: len(inliers) for pair, inliers in self.inliers.items()}

    def _features(self, image_id: int) -> tuple[Features, np.ndarray]:
        """As `described`, with the reduction at which a photo of this size has its features found."""
        features, keypoint_idx = self._database.described(image_id)
        effort = self.pipeline.options.effort
        if photo := self.pipeline.photos.get(image_id):
            sphere_size = photo.header.panorama.full_size if photo.header.panorama else None
            reduction = reduction_for(photo.header, effort)
        else:
            camera = self._model.camera(self._model.camera_id_of(image_id))
            sphere_size = (camera.width, camera.height) if camera.model == "EQUIRECTANGULAR" else None
            reduction = effort.reduction((camera.width, camera.height))
        return replace(features, reduction=reduction, sphere_size=sphere_size), keypoint_idx

    def _tasks(self, pairs: list[Pair], keypoint_idx: dict[int, np.ndarray]) -> Iterator[MatchTask]:
        """Fills `keypoint_idx` with the places of each photo's features among its keypoints."""
        options = self.pipeline.options
        for start in range(0, len(pairs), PAIRS_PER_TASK):
            batch = pairs[start : start + PAIRS_PER_TASK]
            features = {}
            for image_id in {image_id for pair in batch for image_id in pair}:
                features[image_id], keypoint_idx[image_id] = self._features(image_id)
            yield MatchTask(options.matcher, features, batch, options.seed)

    def _match(self, pairs: Iterable[Pair], how_chosen: str) -> None:
        pipeline = self.pipeline
        pairs = sorted((pair for pair in pairs if pair not in self.inliers), key=lambda pair: pair[::-1])
        waiting = [pair for pair in pairs if self._database.num_inliers(pair) is None]
        keypoint_idx: dict[int, np.ndarray] = {}

        def of_keypoints(pair: Pair, matches: np.ndarray) -> np.ndarray:
            return np.column_stack([keypoint_idx[pair[k]][matches[:, k]] for k in (0, 1)]).astype(np.uint32)

        with pipeline.progress("matching", len(waiting)):
            for results in pipeline.workers.map(match_and_verify, self._tasks(waiting, keypoint_idx)):
                for own in results:
                    matches, inliers = (of_keypoints(own.pair, found) for found in (own.matches, own.inliers))
                    self._database.add_matches([replace(own, matches=matches, inliers=inliers)])
                pipeline.progress.advance(len(results))
            self.inliers |= {pair: self._database.inliers(pair) for pair in pairs}
        verified = sum(len(self.inliers[pair]) > 0 for pair in pairs)
        reused = len(pairs) - len(waiting)
        log.info("Matched %d pairs %s: %d verified. %d were reused.", len(pairs), how_chosen, verified, reused)
