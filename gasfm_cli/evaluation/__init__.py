"""Pose metrics and the HTML report."""
