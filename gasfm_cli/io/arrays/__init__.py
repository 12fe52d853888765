"""NumPy files: the paper's measurement matrix, gasfm's sparse track file, and point trackers' arrays."""
