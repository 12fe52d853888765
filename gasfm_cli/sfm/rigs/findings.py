"""Why a rig may go unused."""

from gasfm_cli.scene import FindingKind, Severity

RIG_CONTRADICTED = FindingKind(
    "rig-contradicted",
    Severity.WARNING,
    "The rig contradicts the tracks: with it, the mean error grows from {free_px:.2f} to {tied_px:.2f} px. "
    "So each image has a pose of its own, and the rig gives no scale.",
    "Check sensor_from_rig, and that a frame's images were taken at once.",
)
RIG_UNCONNECTED = FindingKind(
    "rig-unconnected",
    Severity.WARNING,
    "No frame has poses for two of a rig's cameras, so the rig was not used.",
    "Give each camera's sensor_from_rig, or add frames in which the cameras overlap.",
)
