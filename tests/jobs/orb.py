"""An extractor and a matcher from outside the package: ORB, matched by Hamming distance."""

import cv2
import numpy as np
import pycolmap

from gasfm_cli.frontend.features.extractor import Features
from gasfm_cli.frontend.settings import PhotoOptions
from gasfm_cli.jobs.log import RunLog
from gasfm_cli.jobs.photos import run_photo_job
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.sfm.options import Job


class OrbExtractor:
    name = "ORB"
    colmap_type = pycolmap.FeatureExtractorType.UNDEFINED

    def extract(self, grey, allowed, max_features):
        found, descriptors = cv2.ORB.create(max_features, nlevels=1, fastThreshold=10).detectAndCompute(grey, allowed)
        keypoints = [(point.pt[0] + 0.5, point.pt[1] + 0.5, point.size / 2, np.radians(point.angle)) for point in found]
        return Features(np.array(keypoints), descriptors)


class HammingMatcher:
    name = "Hamming"

    def match(self, features, pairs):
        return [self._match(features[first].descriptors, features[second].descriptors) for first, second in pairs]

    def _match(self, first, second):
        found = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(first, second)
        close = sorted((match for match in found if match.distance < 40), key=lambda match: match.distance)
        return np.array([(match.queryIdx, match.trainIdx) for match in close], np.uint32).reshape(-1, 2)


def reconstruct_with_orb(photos, out, cluster=None):
    job = Job(photos, out, photos=PhotoOptions(cluster=cluster))
    return run_photo_job(job, photos, RunLog(job, Stages()), extractor=OrbExtractor(), matcher=HammingMatcher())
