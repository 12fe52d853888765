"""Solvers on unit rays. No torch and no files."""
