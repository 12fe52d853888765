"""Tie the views of each frame of a camera rig to one pose."""
