"""From a model and its photos to the folder that a splatting or NeRF trainer reads."""
