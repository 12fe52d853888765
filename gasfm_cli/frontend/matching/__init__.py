"""Choose pairs of photos, match their features, and verify the matches."""
