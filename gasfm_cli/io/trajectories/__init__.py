"""Files of poses without tracks, and the matching of poses to images by name, id, time or order."""
