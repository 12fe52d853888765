"""Which poses to believe: the checks, repair, and the verdict."""
