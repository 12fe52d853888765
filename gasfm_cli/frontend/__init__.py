"""From photos or a video to a COLMAP database of verified matches. Knows nothing of reconstruction."""
