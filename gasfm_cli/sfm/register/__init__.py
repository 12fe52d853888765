"""Check each view's pose, and register the views that have none."""
