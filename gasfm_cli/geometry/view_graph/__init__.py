"""Views as a graph: which share tracks, tracks from matches, and rotation averaging."""
