"""The last bundle adjustment, in pycolmap."""
