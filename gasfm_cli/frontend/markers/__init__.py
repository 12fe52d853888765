"""Printed ArUco and AprilTag squares: a sheet of them, their corners in photos, and the matches that these give."""
