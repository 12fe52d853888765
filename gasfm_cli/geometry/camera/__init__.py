"""The camera model: its terms, its projection, COLMAP's models in those terms, and observations seen through it.

To add a term, give it an index and a row in `terms.py`, and put it into `distort` and `by_terms` in `projection.py`.
The solver and the calibration take the rest from the table.
"""
