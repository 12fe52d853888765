"""How the cameras of a model can differ from those of the input."""

from gasfm_cli.scene import FindingKind, Severity

_KEEP_THE_CAMERA = "`--camera {given}` keeps the camera as it was, which COLMAP needs with a database that you bring."

PRINCIPAL_POINT_MOVED = FindingKind(
    "principal-point-moved",
    Severity.NOTE,
    "Estimated the principal point of {num_cameras:camera/cameras}: it moved by {shift_px:.1f} px. "
    "Trainers that assume a centred one need centred images, which `gasfm export` writes.",
    "`--principal-point fixed` keeps it in place.",
)
CAMERA_MODEL_CHANGED = FindingKind(
    "camera-model-changed",
    Severity.NOTE,
    "Camera {camera_id} is now {model}, because {given} does not fit its distortion.",
    _KEEP_THE_CAMERA,
)
ZOOM = FindingKind(
    "zoom",
    Severity.NOTE,
    "Camera {camera_id} zooms, from {shortest_px:.0f} to {longest_px:.0f} px, "
    "so each of its images now has a camera of its own.",
    _KEEP_THE_CAMERA,
)
