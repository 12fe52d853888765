"""The camera model: its terms, its projection, and observations seen through it."""
