"""Features and matches of a catalog of photos, into a database. What that already holds is not done again."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.sift import Features, FeatureTask, extract_features
from gasfm_cli.frontend.images.catalog import Catalog, Photo, Skipped, read_bytes
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.frontend.matching import pairs as choose
from gasfm_cli.frontend.matching.matching import MIN_INLIERS, MatchTask, Pair, match_pairs
from gasfm_cli.frontend.matching.retrieval import rank_similar
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.settings import Effort
from gasfm_cli.frontend.workers.local import Workers

NUM_RANKED = 100  # the most photos that one is ever matched with for its likeness
NUM_FOLLOWING_FRAMES = 5
MIN_STRETCH = 3  # fewer lost frames of a video are not worth the risk of a false match by likeness
NUM_BRIDGES = 6  # further partners of a photo that is cut off from most
BRIDGE_ROUNDS = 2
NUM_RETRIED = 30  # further partners of a photo that the model left out
MAX_PAIRS_PER_TASK = 48  # about half a second, in which each photo's features serve several pairs
TASKS_PER_THREAD = 6  # at least, so that the threads end together
PHOTOS_PER_BLOCK = 8
CACHED_PHOTOS = 256


class FrontEnd:
    def __init__(
        self, catalog: Catalog, database: MatchDatabase, workers: Workers, effort: Effort, seed: int, progress: Progress
    ) -> None:
        self.photos = {photo.image_id: photo for photo in catalog.photos}  # those that could be read
        self.skipped = list(catalog.skipped)
        self.inliers: dict[Pair, int] = {}  # of each pair that this run has asked for
        self.lookalikes: set[Pair] = set()  # frames that may close a loop, and have not been matched
        self.reused_photos = 0
        self.reused_pairs = 0
        self.database = database
        self._is_video = catalog.is_video
        self._workers = workers
        self._effort = effort
        self._seed = seed
        self._progress = progress
        self._ranking: dict[int, list[int]] = {}
        self._features = lru_cache(CACHED_PHOTOS)(self._read_features)

    def _feature_task(self, photo: Photo) -> FeatureTask:
        try:
            content = read_bytes(photo.path)
            mask = read_bytes(photo.mask) if photo.mask else None
        except UnusablePhotoError:  # it has gone since it was listed, and will count as damaged
            content = mask = b""
        return FeatureTask(content, mask, photo.header.size, self._effort)

    def extract(self, camera_ids: dict[int, int]) -> None:
        waiting = [photo for photo in self.photos.values() if not self.database.has_features(photo.image_id)]
        self.reused_photos = len(self.photos) - len(waiting)
        with self._progress("features", len(waiting)):
            results = self._workers.map(extract_features, map(self._feature_task, waiting))
            for photo, result in zip(waiting, results, strict=True):
                if isinstance(result, Features):
                    self.database.add_photo(photo, camera_ids[photo.image_id], result)
                else:
                    self.skipped.append(Skipped(photo.image_id, photo.name, str(result)))
                    del self.photos[photo.image_id]
                self._progress.advance()
        self.database.reset_cameras(list(self.photos.values()), camera_ids)

    def match(self) -> None:
        """The pairs follow from the features alone, so a run that goes on chooses those of the one that stopped."""
        photos = [photo for photo in self.photos.values() if self.database.num_features(photo.image_id) >= MIN_INLIERS]
        if len(photos) < 2:
            return
        with self._progress("pairs"):
            ids = [photo.image_id for photo in photos]
            ranks = rank_similar(ids, self.database.descriptors, NUM_RANKED)
            self._ranking = {ids[i]: [ids[j] for j in row] for i, row in enumerate(ranks.tolist())}
        if (
            self._is_video
        ):  # its order is sure, so likeness, which a symmetric subject deceives, waits for the model's word
            self._match(choose.in_sequence(photos, NUM_FOLLOWING_FRAMES))
            self.lookalikes = choose.most_alike(self._ranking, self._effort.num_similar) - self.inliers.keys()
            self.lookalikes |= choose.shortcuts(self._ranking, self.inliers)
        else:
            self._match(choose.first_pairs(photos, self._ranking, self._effort.num_similar))
            self._match(choose.shortcuts(self._ranking, self.inliers))
        for _ in range(BRIDGE_ROUNDS):
            self._match(self._bridges(choose.firm_groups(ids, self.inliers)[1:], NUM_BRIDGES))

    def match_again(self, left_out: Iterable[set[int]], overlapping: Collection[Pair]) -> dict[Pair, int]:
        """Match the groups of photos that a model has `left_out` more widely, and the pairs that it shows to be
        `overlapping`. Returns the inliers of the pairs that are new."""
        pairs = self._bridges(left_out, NUM_RETRIED) | set(overlapping)
        pairs -= self.inliers.keys()
        self._match(pairs)
        return {pair: self.inliers[pair] for pair in pairs}

    def _bridges(self, groups: Iterable[set[int]], count: int) -> set[Pair]:
        wanted = (group for group in groups if not self._is_video or len(group) >= MIN_STRETCH)
        return choose.bridges(wanted, self._ranking, self.inliers, count)

    def _read_features(self, image_id: int) -> Features:
        reduction = self._effort.reduction(self.photos[image_id].header.size)
        return Features(self.database.keypoints(image_id), self.database.descriptors(image_id), reduction)

    def _match_tasks(self, pairs: list[Pair]) -> Iterator[MatchTask]:
        pairs = sorted(pairs, key=lambda pair: (pair[0] // PHOTOS_PER_BLOCK, pair[1], pair[0]))
        size = min(len(pairs) // (TASKS_PER_THREAD * self._workers.num_threads()) + 1, MAX_PAIRS_PER_TASK)
        for start in range(0, len(pairs), size):
            batch = pairs[start : start + size]
            yield MatchTask({i: self._features(i) for pair in batch for i in pair}, batch, self._seed)

    def _match(self, pairs: Iterable[Pair]) -> None:
        stored = {pair: self.database.num_inliers(pair) for pair in pairs if pair not in self.inliers}
        waiting = [pair for pair, count in stored.items() if count is None]
        self.inliers |= {pair: count for pair, count in stored.items() if count is not None}
        self.reused_pairs += len(stored) - len(waiting)
        with self._progress("matching", len(waiting)):
            for results in self._workers.map(match_pairs, self._match_tasks(waiting)):
                self.database.add_matches(results)
                self.inliers |= {result.pair: len(result.inliers) for result in results}
                self._progress.advance(len(results))
        self._features.cache_clear()  # the mapper needs the memory
