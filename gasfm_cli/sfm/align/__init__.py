"""Make the observations more precise than the detector's keypoints, by aligning patches of the photos."""
