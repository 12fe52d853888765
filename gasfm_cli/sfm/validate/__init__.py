"""Look for evidence that a model is wrong."""
