"""What all readers and writers share: text, limits, cameras, checked arrays and atomic writes."""
