"""Image retrieval: rank photos by similarity with VLAD, on a small vocabulary learnt from the capture itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from gasfm_cli.frontend.matching.sketch import DIMENSIONS
from gasfm_cli.runtime.compiled import kernel, on_all_cores

NUM_WORDS = 64
TRAINING_PHOTOS = 64
TRAINING_FEATURES = 8000
TRAINING_ROUNDS = 6
PHOTOS_IN_MEMORY = 32  # whose descriptors are held at a time
BLOCK = 512  # photos compared with all others at a time


@kernel
def _add_to_words(descriptors: np.ndarray, nearest: np.ndarray, sums: np.ndarray) -> None:
    for feature in range(len(nearest)):
        word = nearest[feature]
        for i in range(sums.shape[1]):
            sums[word, i] += descriptors[feature, i]


def _sums_by_word(descriptors: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum (num_words, num_dimensions) and number (num_words, 1) of the descriptors nearest to each word.

    Both hold bytes as float32, in which their products are exact, so every machine chooses the same words.
    """
    scores = descriptors @ words.T
    scores -= (words**2).sum(axis=1) / 2
    nearest = scores.argmax(axis=1)
    sums = np.zeros_like(words)
    _add_to_words(descriptors, nearest, sums)
    return sums, np.bincount(nearest, minlength=len(words)).astype(np.float32)[:, None]


def _vocabulary(samples: np.ndarray) -> np.ndarray:
    """k-means."""
    words = samples[np.linspace(0, len(samples) - 1, NUM_WORDS).astype(int)]
    for _ in range(TRAINING_ROUNDS):
        sums, counts = _sums_by_word(samples, words)
        words = np.where(counts > 0, sums / np.maximum(counts, 1), words).round()
    return words


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def _vlad(descriptors: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Each word counts the same, so that a repeated pattern does not drown the rest."""
    sums, counts = _sums_by_word(descriptors.astype(np.float32), words)
    return _unit(_unit(sums - counts * words).ravel())


def rank_similar(image_ids: Sequence[int], descriptors_of: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """(num_photos, count or fewer): for each photo the indices of the others, the most similar first.

    Of longer descriptors, only the first 128 dimensions are compared. Only this thread calls `descriptors_of`.
    """
    training_ids = image_ids[:: math.ceil(len(image_ids) / TRAINING_PHOTOS)]
    samples = np.concatenate([descriptors_of(image_id)[:, :DIMENSIONS] for image_id in training_ids])
    words = _vocabulary(samples[:: math.ceil(len(samples) / TRAINING_FEATURES)].astype(np.float32))
    vectors = np.empty((len(image_ids), words.size), np.float32)
    for start in range(0, len(image_ids), PHOTOS_IN_MEMORY):
        rows = slice(start, start + PHOTOS_IN_MEMORY)
        descriptors = [descriptors_of(image_id)[:, :DIMENSIONS] for image_id in image_ids[rows]]
        vectors[rows] = on_all_cores(lambda own: _vlad(own, words), descriptors)
    count = min(count, len(image_ids) - 1)
    ranking = np.empty((len(image_ids), count), np.int64)
    for start in range(0, len(image_ids), BLOCK):
        dissimilarity = -(vectors[start : start + BLOCK] @ vectors.T)
        np.fill_diagonal(dissimilarity[:, start:], np.inf)
        best = np.argpartition(dissimilarity, count - 1, axis=1)[:, :count]
        order = np.argsort(np.take_along_axis(dissimilarity, best, axis=1), axis=1, kind="stable")
        ranking[start : start + BLOCK] = np.take_along_axis(best, order, axis=1)
    return ranking
