"""The data that every part passes on: tracks, cameras, poses and findings."""

from gasfm_cli.scene.findings import Finding, FindingKind, NoModelError, Severity
from gasfm_cli.scene.tracks import Camera, Frames, Pairs, Poses, Priors, Reference, Rig, Tracks, placeholder_name

__all__ = [
    "Camera",
    "Finding",
    "FindingKind",
    "Frames",
    "NoModelError",
    "Pairs",
    "Poses",
    "Priors",
    "Reference",
    "Rig",
    "Severity",
    "Tracks",
    "placeholder_name",
]
