"""What can be wrong with a model as a whole."""

from gasfm_cli.scene import FindingKind, Severity

TOO_FEW_TRACKS = FindingKind(
    "too-few-tracks",
    Severity.ERROR,
    "The views share too few tracks; each needs about {needed}.",
    "Match more features.",
)
PURE_ROTATION = FindingKind(
    "pure-rotation",
    Severity.ERROR,
    "The views were taken from one spot (pure rotation), so they show no depth.",
    "Add views from other positions.",
)
NO_FIT = FindingKind(
    "no-fit",
    Severity.ERROR,
    "No poses both fit the tracks within {max_error_px:g} px and show parallax.",
    "Check the matches and the intrinsics.",
)
AMBIGUOUS_PAIR = FindingKind(
    "ambiguous-pair",
    Severity.ERROR,
    "There are two different poses that fit the two views equally well, as for a planar scene.",
    "Add a third view.",
)

BROKEN_LINKS = FindingKind(
    "broken-links",
    Severity.DOUBT,
    "The model does not fit {count:strongly matched pair/strongly matched pairs} of views, such as {first} and "
    "{second}. Repeated structure may have folded it, or a loop did not close.",
    "Match only photos that are near in the capture, mask the repeated objects, or add photos that show them together.",
    topic="links",
)
MOVING_SUBJECT = FindingKind(
    "moving-subject",
    Severity.DOUBT,
    "What is in the middle of {names:list} moves against its surroundings. The poses follow the surroundings, "
    "so they are wrong for the subject.",
    "Keep the subject still, or mask all else with --masks. If you want the surroundings, mask what moves.",
    topic="residuals",
)
IMPLAUSIBLE_LENS = FindingKind(
    "implausible-lens",
    Severity.DOUBT,
    "The estimated focal length or principal point is one that no lens has.",
    "Give the intrinsics, or the camera model and the image's size, with --camera.",
    topic="lens",
)
MIXED_IMAGE_SIZES = FindingKind(
    "mixed-image-sizes",
    Severity.DOUBT,
    "Images that share a camera seem to have different sizes, crops or orientations.",
    "Give each size of image its own camera; in a table, add the columns width and height.",
    topic="residuals",
)
WRONG_INTRINSICS = FindingKind(
    "wrong-intrinsics",
    Severity.DOUBT,
    "Other intrinsics would remove {gain:.0%} of the squared error, and change the poses by about {change_deg:.1f}°.",
    "Check the intrinsics and the camera model, or have them estimated: "
    "--refine-intrinsics, or --camera with the name of a richer model.",
    topic="lens",
)
RESIDUAL_PATTERN = FindingKind(
    "residual-pattern",
    Severity.DOUBT,
    "The errors have a pattern of {pattern_deg:.2f}° over the image, which noise does not have: "
    "a wrong camera model, or images of different sizes that share a camera.",
    "Give each size of image its own camera, try --camera-per-image, or name the camera model with --camera.",
    topic="residuals",
)
UNCERTAIN_POSES = FindingKind(
    "uncertain-poses",
    Severity.DOUBT,
    "The poses are uncertain. The pose of one view relative to another is expected to be off by {pair_deg:.1f}°, "
    "and the rotation of the least certain view by {worst_view_deg:.1f}°.",
    "Add tracks or views from further apart, or give the intrinsics if they are known.",
    topic="uncertainty",
)

TURNTABLE = FindingKind(
    "turntable",
    Severity.NOTE,
    "The views lie on one exact circle, as on a turntable. That motion cannot show the principal point, so the model "
    "relies on photos that were not cropped.",
    "To determine it, add a second turn from another height, or some photos with the camera rolled by 90°.",
)
IMPRECISE_POSES = FindingKind(
    "imprecise-poses",
    Severity.WARNING,
    "The pose of one view relative to another is expected to be off by about {pair_deg:.1f}°.",
    "Add tracks, or views from further apart.",
)
UNCERTAIN_VIEW = FindingKind(
    "uncertain-view",
    Severity.LEFT_OUT,
    "The view's tracks leave its pose too uncertain.",
    "Add photos that share more of its picture, above all of things that are near.",
)
PATTERNED_VIEW = FindingKind(
    "patterned-view",
    Severity.LEFT_OUT,
    "The view's errors have a pattern, as if it had another size or lens than its camera.",
    "Give it a camera of its own, for example with --camera-per-image.",
)
