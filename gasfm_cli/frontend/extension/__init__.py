"""Features, cameras and matches for photos that are added to a finished model."""
