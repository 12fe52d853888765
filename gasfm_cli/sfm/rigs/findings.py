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
    "These cameras were taken off their rig, since too few frames have a pose for them and for another of its "
    "cameras: {camera_ids:list}.",
    "Check that their images have matches, and that they share frames with the others.",
)
RIG_INCONSISTENT = FindingKind(
    "rig-inconsistent",
    Severity.WARNING,
    "The rigs were not used: an image's camera is not in its rig, is in two rigs, or is twice in one frame.",
    "Give each sensor one camera, as --rig does, and leave out --camera-per-image.",
)
