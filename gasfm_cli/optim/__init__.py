"""Nonlinear least squares over cameras and points.

Two problems are solved: `ray_solver.py` has fixed intrinsics or projective cameras, and `bundle/` has errors in pixels,
with intrinsics and rigs among the unknowns. Each supplies its residuals and their Jacobians. They share the rest:

    levenberg_marquardt.py   the outer loop
    schur.py                 from Jacobians to normal equations without the points
    linear/                  the solution of those equations
    steps.py                 how a step moves a camera or a point
"""
