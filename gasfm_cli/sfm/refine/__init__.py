"""From checked poses to the optimum over all observations."""
