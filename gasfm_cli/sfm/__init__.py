"""The default method. `pipeline.py` lists its stages, and each stage has a folder."""
