"""How pycolmap's bundle adjustment can fail."""

from gasfm_cli.scene import FindingKind, Severity

ADJUSTMENT_FAILED = FindingKind(
    "adjustment-failed",
    Severity.ERROR,
    "COLMAP's bundle adjustment failed on degenerate geometry.",
    "Add views from other positions, and check the intrinsics.",
)
