"""Single steps of the front end, run on arrays."""

import io

from PIL import Image

from gasfm_cli.frontend.features.sift import SiftExtractor
from gasfm_cli.frontend.features.task import FeatureTask, extract_features
from gasfm_cli.frontend.matching.coarse_to_fine import CoarseToFineMatcher
from gasfm_cli.frontend.matching.task import MatchTask, match_and_verify
from gasfm_cli.frontend.settings import EFFORTS


def as_png(pixels):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return file.getvalue()


def features_of(pixels, mask=None, effort=EFFORTS["medium"]):
    mask = None if mask is None else as_png(mask)
    return extract_features(FeatureTask(SiftExtractor(), as_png(pixels), mask, pixels.shape[1::-1], effort))


def matched(first, second):
    return match_and_verify(MatchTask(CoarseToFineMatcher(), {1: first, 2: second}, [(1, 2)], seed=0))[0]
