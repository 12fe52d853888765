"""Rays, poses, cameras and triangulation. No torch and no files."""
