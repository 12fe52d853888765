"""From tracks to a checked model."""
