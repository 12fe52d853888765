"""What changes within a frame and from frame to frame: a rolling shutter, and stabilisation."""
