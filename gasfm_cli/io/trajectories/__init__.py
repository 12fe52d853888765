"""Files of poses alone, and which pose belongs to which image."""
