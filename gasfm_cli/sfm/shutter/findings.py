"""What a camera does that a COLMAP camera cannot hold."""

from gasfm_cli.scene import FindingKind, Severity

ROLLING_SHUTTER = FindingKind(
    "rolling-shutter",
    Severity.NOTE,
    "Camera {camera_id} has a rolling shutter, which moves its keypoints by {shift_px:.1f} px on average. The poses "
    "are those of the middle rows. A COLMAP model cannot hold the motion within an image, so its reprojection errors "
    "include those shifts, and a further bundle adjustment would bend the poses.",
    "Move the camera more slowly, or use a faster readout. `--no-rolling-shutter` gives the poses that fit the "
    "uncorrected images best, though they are less true.",
)
STABILISED = FindingKind(
    "stabilised",
    Severity.NOTE,
    "Camera {camera_id} is stabilised: its principal point moves by {shift_px:.1f} px on average. A COLMAP camera has "
    "only one, so each of its images now has a camera of its own.",
    "Film with stabilisation off. `--camera {given}` keeps the camera as it was, which COLMAP needs with a database "
    "that you bring.",
)
