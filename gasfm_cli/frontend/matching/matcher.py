"""The interface of a feature matcher."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from gasfm_cli.frontend.features.extractor import Features

Pair = tuple[int, int]  # image ids, the lower first


class FeatureMatcher(Protocol):
    """Several threads call one matcher at once, and a Dask worker gets it by pickle.

    A pair's matches must not depend on the other pairs of its batch, since batches vary with the number of workers.
    """

    @property
    def name(self) -> str:
        """With any settings that change the matches: a stopped run is reused only under the same name."""

    def match(self, features: Mapping[int, Features], pairs: Sequence[Pair]) -> list[np.ndarray]:
        """For each pair, (num_matches, 2) uint32 indices of keypoints. `features` is by image id.

        The surest matches come first, since verification samples from the top. Pairs come in batches so that work on
        one photo's features can serve several of them.
        """
