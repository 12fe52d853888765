"""Clips and folders of consecutive frames: decoding, keyframes, and tracking between them."""
