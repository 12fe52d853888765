"""What splitting a scene into components can find, and what several stages can."""

from gasfm_cli.scene import FindingKind, Severity

NO_SHARED_TRACKS = FindingKind(
    "no-shared-tracks", Severity.ERROR, "No two views share a track.", "Match the images first."
)
ONLY_PAIRS = FindingKind(
    "only-pairs",
    Severity.ERROR,
    "The matches link only pairs: no track spans three views, so nothing carries the scale from pair to pair.",
    "Dense matchers give each pair keypoints of its own. Merge the keypoints that coincide.",
)
UNLINKED_VIEW = FindingKind(
    "unlinked-view",
    Severity.LEFT_OUT,
    "The view shares no tracks with the other views.",
    "Add photos that overlap both with it and with the rest.",
)
OTHER_COMPONENT = FindingKind(
    "other-component",
    Severity.LEFT_OUT,
    "The view is in components/{number}, which is not firmly linked to the main model.",
    "Add photos that overlap with both models.",
)
CHECK_FAILED = FindingKind(
    "check-failed",
    Severity.DOUBT,
    "The check of {subject} could not run, because the tracks leave the model's equations singular.",
    "Add tracks or views from further apart, or give the intrinsics if they are known.",
    topic="uncertainty",
)
SHARED_CAMERA_IN_DOUBT = FindingKind(
    "shared-camera-in-doubt",
    Severity.DOUBT,
    "Other views of camera {camera_ids:list}, which form a model of their own, show that its intrinsics are wrong.",
    "Check the intrinsics and the camera model, or have them estimated: "
    "--refine-intrinsics, or --camera with the name of a richer model.",
    topic="lens",
)
TWO_IMAGE_SIZES = FindingKind(
    "two-image-sizes",
    Severity.WARNING,
    "Some images seem to be turned or resized, so they have a camera of their own. Both sizes are guessed from the "
    "observations.",
    "Add the columns width and height to the table.",
)
