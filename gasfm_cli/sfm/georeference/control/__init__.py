"""Place a model on control points, and let them straighten it."""
