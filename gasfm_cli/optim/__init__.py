"""Nonlinear least squares: Levenberg-Marquardt, the Schur complement and the linear solvers."""
