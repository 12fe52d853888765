"""What readers and writers share: decoding text, size limits, cameras, units, building Tracks, and atomic writes."""
