"""Extract features, choose pairs and match them, into a database. What the database already holds is reused."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable
from statistics import median

from gasfm_cli.frontend.cameras import assign_cameras, log_cameras
from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.features.pyramid import build_pyramid
from gasfm_cli.frontend.features.spherical import effort_for, reduction_for
from gasfm_cli.frontend.features.task import FeatureTask, extract_features
from gasfm_cli.frontend.findings import RUN_RESUMED
from gasfm_cli.frontend.images.catalog import Catalog, Photo, by_clip, read_bytes, skip_photo
from gasfm_cli.frontend.images.pixels import UnusablePhotoError
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.verification import MIN_INLIERS
from gasfm_cli.frontend.matching_options import MatchingOptions
from gasfm_cli.frontend.pairs import selection
from gasfm_cli.frontend.pairs.retrieval import rank_similar
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.rounds import MatchingRounds
from gasfm_cli.frontend.settings import Effort
from gasfm_cli.frontend.workers.local import Workers
from gasfm_cli.runtime.allocator import keeping_freed_memory
from gasfm_cli.scene.findings import Finding
from gasfm_cli.scene.pyramid import Level

log = logging.getLogger(__name__)

NUM_RANKED = 100  # the most similar photos that retrieval keeps for each photo
NUM_FOLLOWING_FRAMES = 5
MIN_LOST_FRAMES = 3  # a smaller group of a video's frames is not worth the risk of a false match by retrieval
NUM_BRIDGES = 6  # further partners of a photo that is cut off from most
BRIDGE_ROUNDS = 2
MIN_ORDERED_SHARE = 0.1  # of the pairs that an order gives. If fewer match, it is not the order of capture
NUM_RETRIED = 30  # further partners of a photo that the model left out


class MatchingPipeline:
    """Call `extract`, then `match`, and once there is a model `match_again`."""

    def __init__(
        self, catalog: Catalog, database: MatchDatabase, workers: Workers, options: MatchingOptions, progress: Progress
    ) -> None:
        self.photos = {photo.image_id: photo for photo in catalog.photos}  # those that could be read
        self.skipped = list(catalog.skipped)
        self.loop_candidates: set[Pair] = set()  # similar frames of a video that have not been matched
        self.database = database
        self._catalog = catalog
        self.workers = workers
        self.options = options
        self.progress = progress
        self._num_reused_photos = 0
        self.ranking: dict[int, list[int]] = {}
        self._rounds = MatchingRounds(database, workers, options, progress, self.read_features)

    @property
    def inliers(self) -> dict[Pair, int]:
        """Of each pair that this run has asked for."""
        return self._rounds.inliers

    def findings(self) -> list[Finding]:
        """Those about the capture as a whole. Each of the `skipped` photos carries its own."""
        findings = list(self._catalog.findings)
        if self._num_reused_photos:
            findings.append(RUN_RESUMED(photos=self._num_reused_photos, pairs=self._rounds.num_reused))
        return findings

    def extract(self) -> None:
        """Photos that follow each other are matched meanwhile, since only retrieval has to wait for all features."""
        orders = selection.capture_orders(self._catalog.photos)
        following = set().union(*map(selection.sample_of_following, orders))
        camera_ids = assign_cameras(self._catalog.photos, per_image=self.options.camera_per_image)
        descriptor_type = self.options.extractor.colmap_type
        waiting = [photo for photo in self.photos.values() if not self.database.has_features(photo.image_id)]
        self._num_reused_photos = len(self.photos) - len(waiting)
        with self.progress("features", len(waiting)), keeping_freed_memory():
            tasks = (self.feature_task(photo, self.options.effort) for photo in waiting)
            results = self.workers.map(extract_features, tasks)
            for photo, result in zip(waiting, results, strict=True):
                if isinstance(result, Features):
                    self.database.add_photo(photo, camera_ids[photo.image_id], result, descriptor_type)
                    for pair in following:
                        if photo.image_id in pair and all(map(self._can_be_matched, pair)):
                            self._rounds.start(pair)
                else:
                    self.skipped.append(skip_photo(photo.image_id, photo.name, result))
                    del self.photos[photo.image_id]
                self.progress.advance()
        for skipped in self.skipped:
            log.info("Skipped %s: %s.", skipped.name, skipped.reason)
        usable = list(self.photos.values())
        self.database.reset_cameras(usable, camera_ids)
        if usable:
            log_cameras(usable, camera_ids)
            self._log_features()

    def match(self) -> None:
        """The pairs follow from the features alone, so a resumed run chooses those of the run that stopped."""
        photos = [photo for photo in self.photos.values() if self._can_be_matched(photo.image_id)]
        if len(photos) < len(self.photos):
            log.info("%d photos have too few features to be matched.", len(self.photos) - len(photos))
        if len(photos) < 2:
            return
        image_ids = [photo.image_id for photo in photos]
        with self.progress("pairs"):
            ranks = rank_similar(image_ids, self.database.descriptors, NUM_RANKED)
            self.ranking = {image_ids[i]: [image_ids[j] for j in row] for i, row in enumerate(ranks.tolist())}
            self._rounds.places = selection.places_by_likeness(self.ranking)
        with self._rounds.caching_features():
            if any(photo.frame for photo in photos):
                self._match_frames(photos)
            else:
                self._match_photos(photos)
            for _ in range(BRIDGE_ROUNDS):
                cut_off = selection.strong_groups(image_ids, self.inliers)[1:]
                self._rounds.match(
                    self._bridges(cut_off, NUM_BRIDGES), "from photos that are cut off from the largest group"
                )
        groups = selection.strong_groups(image_ids, self.inliers)
        log.info(
            "In all, %d of %d pairs are verified. The strong ones connect %d of the %d photos in the largest group.",
            sum(count > 0 for count in self.inliers.values()),
            len(self.inliers),
            len(groups[0]),
            len(self.photos),
        )

    def match_again(self, left_out: Iterable[set[int]], overlapping: Collection[Pair]) -> dict[Pair, int]:
        """Match the groups of photos that a model has `left_out` more widely, and the pairs that it shows to be
        `overlapping`. Returns the inliers of the pairs that are new."""
        bridges = self._bridges(left_out, NUM_RETRIED)
        unlinked = set(overlapping) - self.inliers.keys() - bridges
        pairs = bridges | unlinked
        with self._rounds.caching_features():
            self._rounds.match(
                pairs,
                f"after the first model ({len(bridges)} from photos that it left out, "
                f"{len(unlinked)} between views that overlap in it but share few tracks)",
            )
        return {pair: self.inliers[pair] for pair in pairs}

    def pyramid(self, image_id: int) -> list[Level]:
        """For aligning patches. Any thread may call it."""
        photo = self.photos[image_id]
        if photo.header.panorama and photo.header.panorama.full_size != photo.header.size:
            return []  # its keypoints are in the pixels of the whole sphere
        return build_pyramid(self.feature_task(photo, self.options.effort))

    def _can_be_matched(self, image_id: int) -> bool:
        return self.database.has_features(image_id) and self.database.num_features(image_id) >= MIN_INLIERS

    def _is_order_of_capture(self, photos: list[Photo]) -> bool:
        """Names may be random, as in a collection from the web. A sample shows it, if there are many photos."""
        sample = selection.sample_of_following(photos)
        if len(sample) < selection.NUM_SAMPLED:
            return True
        self._rounds.match(sample, "of photos that follow each other, to test their order")
        return sum(self.inliers[pair] > 0 for pair in sample) >= MIN_ORDERED_SHARE * len(sample)

    def _match_photos(self, photos: list[Photo]) -> None:
        orders = [order for order in selection.capture_orders(photos) if self._is_order_of_capture(order)]
        first_pairs = selection.first_pairs(photos, self.ranking, self.options.effort.num_similar, orders)
        self._rounds.match(first_pairs, "by retrieval, order of capture and GPS")
        self._rounds.match(
            selection.shortcuts(self.ranking, self.inliers), "of similar photos with no neighbour in common"
        )

    def _match_frames(self, photos: list[Photo]) -> None:
        """A video's order is certain, while retrieval is misled by a symmetric subject.

        So similar frames are matched only later, if the model shows that they overlap. Between clips, and for photos
        among them, retrieval is all that there is.
        """
        following = (selection.in_sequence(frames, NUM_FOLLOWING_FRAMES) for frames in by_clip(photos).values())
        self._rounds.match(set().union(*following), f"of keyframes up to {NUM_FOLLOWING_FRAMES} apart")
        if not self._catalog.is_video:
            across = selection.across_clips(photos, self.ranking, self.options.effort.num_similar)
            self._rounds.match(across, "between clips, and of photos")
        similar = selection.most_similar(self.ranking, self.options.effort.num_similar)
        self.loop_candidates = (similar - self.inliers.keys()) | selection.shortcuts(self.ranking, self.inliers)
        log.info("Kept %d pairs of similar keyframes as candidates to close a loop.", len(self.loop_candidates))

    def _bridges(self, groups: Iterable[set[int]], count: int) -> set[Pair]:
        wanted = (group for group in groups if not self._catalog.is_video or len(group) >= MIN_LOST_FRAMES)
        return selection.bridges(wanted, self.ranking, self.inliers, count)

    def feature_task(self, photo: Photo, effort: Effort) -> FeatureTask:
        try:
            content = read_bytes(photo.path)
            mask = read_bytes(photo.mask) if photo.mask else None
        except UnusablePhotoError:  # it has gone since it was listed, and will count as damaged
            content = mask = b""
        header = photo.header
        return FeatureTask(
            self.options.extractor, content, mask, header.size, effort_for(header, effort), header.panorama
        )

    def read_features(self, image_id: int) -> Features:
        header = self.photos[image_id].header
        reduction = reduction_for(header, self.options.effort)
        sphere_size = header.panorama.full_size if header.panorama else None
        return Features(self.database.keypoints(image_id), self.database.descriptors(image_id), reduction, sphere_size)

    def _log_features(self) -> None:
        counts = {photo.name: self.database.num_features(photo.image_id) for photo in self.photos.values()}
        poorest = min(counts, key=counts.__getitem__)
        reduction = median(reduction_for(photo.header, self.options.effort) for photo in self.photos.values())
        log.info(
            "%s features per photo, sought first at %.0f%% of full size: median %d, fewest %d (%s), limit %d.",
            self.options.extractor.name,
            100 / reduction,
            median(counts.values()),
            counts[poorest],
            poorest,
            max(effort_for(photo.header, self.options.effort).max_features for photo in self.photos.values()),
        )
        if self._num_reused_photos:
            log.info("The features of %d photos were reused from an earlier run.", self._num_reused_photos)
