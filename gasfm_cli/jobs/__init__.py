"""A run of `reconstruct`: read the input, solve it, and write the output folder."""
