"""Give the frames between keyframes their poses, once the keyframes are solved. Start at `stage.py`."""
