"""From photos or a video to a COLMAP database of verified matches. It knows nothing of reconstruction.

`capture.py` lists the photos, and `pipeline.py` runs the rest: `features/`, then `pairs/` and `matching/` in rounds.
"""
