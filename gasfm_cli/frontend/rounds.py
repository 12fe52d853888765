"""Match given pairs of photos on the workers, round by round, into the database."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain

from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.matching.matcher import Pair
from gasfm_cli.frontend.matching.task import MatchTask, match_and_verify
from gasfm_cli.frontend.matching.verification import PairMatches
from gasfm_cli.frontend.matching_options import MatchingOptions
from gasfm_cli.frontend.pairs.selection import STRONG_INLIERS
from gasfm_cli.frontend.progress import Progress
from gasfm_cli.frontend.workers.local import Workers
from gasfm_cli.runtime.allocator import keeping_freed_memory

log = logging.getLogger(__name__)

MAX_PAIRS_PER_TASK = 48  # so that the features that a task carries to a worker each serve several pairs
TASKS_PER_THREAD = 3  # into which the remaining pairs are divided: tasks shrink, and the threads end together
PHOTOS_PER_BLOCK = 8
CACHED_PHOTOS = 256


class MatchingRounds:
    def __init__(
        self,
        database: MatchDatabase,
        workers: Workers,
        options: MatchingOptions,
        progress: Progress,
        read_features: Callable[[int], Features],
    ) -> None:
        self.inliers: dict[Pair, int] = {}  # of each pair that a round has asked for
        self.num_reused = 0  # of those pairs, from an earlier run
        self.places: Mapping[int, int] = {}  # by image id. Pairs are matched in this order, so the cache serves them
        self._database = database
        self._workers = workers
        self._options = options
        self._progress = progress
        self._features = lru_cache(CACHED_PHOTOS)(read_features)
        self._started: dict[Pair, Future[list[PairMatches]]] = {}

    @contextmanager
    def caching_features(self) -> Iterator[None]:
        """Afterwards their memory goes back to the system, since the mapper needs it."""
        with keeping_freed_memory():
            try:
                yield
            finally:
                self._started.clear()
                self._features.cache_clear()

    def start(self, pair: Pair) -> None:
        """Have a worker match it meanwhile. It enters the database only when a round asks for it."""
        if self._database.num_inliers(pair) is None:
            self._started[pair] = self._workers.submit(match_and_verify, self._task([pair]))

    def match(self, pairs: Iterable[Pair], how_chosen: str) -> None:
        """One round."""
        stored = {pair: self._database.num_inliers(pair) for pair in pairs if pair not in self.inliers}
        reused = {pair: count for pair, count in stored.items() if count is not None}
        waiting = [pair for pair in stored if pair not in reused]
        self.inliers |= reused
        self.num_reused += len(reused)
        with self._progress("matching", len(waiting)):
            tasks = self._tasks([pair for pair in waiting if pair not in self._started])
            started = [self._started.pop(pair) for pair in waiting if pair in self._started]
            for results in chain(self._workers.map(match_and_verify, tasks), map(self._workers.result, started)):
                self._database.add_matches(results)
                self.inliers |= {result.pair: len(result.inliers) for result in results}
                self._progress.advance(len(results))
        if stored:
            self._log_round(stored.keys(), how_chosen, num_reused=len(reused))

    def _task(self, pairs: list[Pair]) -> MatchTask:
        features = {image_id: self._features(image_id) for pair in pairs for image_id in pair}
        return MatchTask(self._options.matcher, features, pairs, self._options.seed)

    def _turn_of(self, pair: Pair) -> tuple[int, int, int]:
        first, second = sorted(self.places.get(image_id, image_id) for image_id in pair)
        return first // PHOTOS_PER_BLOCK, second, first

    def _tasks(self, pairs: list[Pair]) -> Iterator[MatchTask]:
        pairs = sorted(pairs, key=self._turn_of)
        while pairs:
            size = min(len(pairs) // (TASKS_PER_THREAD * self._workers.num_threads()) + 1, MAX_PAIRS_PER_TASK)
            yield self._task(pairs[:size])
            del pairs[:size]

    def _log_round(self, pairs: Collection[Pair], how_chosen: str, num_reused: int) -> None:
        counts = [self.inliers[pair] for pair in pairs]
        log.info(
            "Matched %d pairs %s: %d verified, %d of them strong (%d inliers or more).%s",
            len(counts),
            how_chosen,
            sum(count > 0 for count in counts),
            sum(count >= STRONG_INLIERS for count in counts),
            STRONG_INLIERS,
            f" {num_reused} were reused from an earlier run." if num_reused else "",
        )
