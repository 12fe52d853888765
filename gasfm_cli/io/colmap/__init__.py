"""COLMAP's models, databases and rig configurations."""
