"""All that the features and matches of a catalog depend on, besides its photos."""

from __future__ import annotations

from dataclasses import dataclass

from gasfm_cli.frontend.features.extractor import FeatureExtractor
from gasfm_cli.frontend.matching.matcher import FeatureMatcher
from gasfm_cli.frontend.settings import Effort


@dataclass(frozen=True)
class MatchingOptions:
    """A new field must also go into `resume.database_source`."""

    extractor: FeatureExtractor
    matcher: FeatureMatcher
    effort: Effort
    seed: int = 0  # of RANSAC
    camera_per_image: bool = False
