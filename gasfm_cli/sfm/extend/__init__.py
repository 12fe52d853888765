"""Add views to a finished model, which stays as it is."""
