"""Choose which pairs of photos to match."""
