"""How the cameras of a model can differ from those of the input, and what the tracks leave open."""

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

_SHOW_THE_FOCAL_LENGTH = (
    "Add photos that look at the scene from other directions: on a flight, some tilted by 20° or more; "
    "on a straight path, a turn. Or give a calibration with --camera."
)
FOCAL_FROM_PRIOR = FindingKind(
    "focal-from-prior",
    Severity.WARNING,
    "The tracks fix the focal length of camera {camera_ids:list} only to {sigma:.0%}, so it rests on the input's "
    "value. If that is off, so are all distances along the direction of view.",
    _SHOW_THE_FOCAL_LENGTH,
)
FOCAL_IMPRECISE = FindingKind(
    "focal-imprecise",
    Severity.WARNING,
    "The focal length of camera {camera_ids:list} is uncertain by {sigma:.0%}, "
    "and so are distances along the direction of view.",
    _SHOW_THE_FOCAL_LENGTH,
)
FOCAL_UNDETERMINED = FindingKind(
    "focal-undetermined",
    Severity.DOUBT,
    "Neither the tracks nor the input determine the focal length of camera {camera_ids:list}: it is uncertain by "
    "{sigma:.0%}. The model may be stretched or squashed along the direction of view.",
    _SHOW_THE_FOCAL_LENGTH,
    topic="lens",
)
FOCAL_OVERRULED = FindingKind(
    "focal-overruled",
    Severity.NOTE,
    "The tracks refute the input's focal length of camera {camera_ids:list}, so it was estimated from them alone.",
    "Nothing needs to be done. Photos that were cropped or stabilised keep the EXIF of the whole sensor.",
)
