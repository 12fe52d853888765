"""Symmetric systems of 6 x 6 blocks: their storage, their order, and their direct and iterative solution."""
