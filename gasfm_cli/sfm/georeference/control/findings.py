"""What can be wrong with control points."""

from gasfm_cli.scene import FindingKind, Severity

WRONG_MARK = FindingKind(
    "wrong-mark",
    Severity.WARNING,
    "The mark of {label} on {image} (line {line}) disagrees with that point's other marks by {error_px:.0f} px, "
    "and was left out.",
    "Check that it lies on the right target.",
)
MARKS_RESIZED = FindingKind(
    "marks-resized",
    Severity.WARNING,
    "The control points were not used: their marks, from line {line} on, agree only if multiplied by {factor:.1f}.",
    "They seem to have been made on smaller copies. Mark the images that you reconstruct.",
)
MARKS_DISAGREE = FindingKind(
    "marks-disagree",
    Severity.WARNING,
    "The control points were not used: {count} of {total} marks disagree with the others, first on line {line}.",
    "Check that the column comes before the row, and that the marks were made on these images, not on turned copies.",
)
CONTROL_NOT_LOCATED = FindingKind(
    "control-not-located",
    Severity.WARNING,
    "These control points lack two good marks from different places in the model, and were not used: {labels:list}.",
    "Mark each point in three or more images.",
)
WRONG_CONTROL_POINT = FindingKind(
    "wrong-control-point",
    Severity.WARNING,
    "The coordinates of {label} (line {line}) are {miss:.3g} from where the other points put it, so it was left out.",
    "Check its coordinates, and that its marks lie on the right target.",
)
TOO_FEW_CONTROL_POINTS = FindingKind(
    "too-few-control-points",
    Severity.WARNING,
    "The control gives this model no scale or place, since only {count:point/points} could be used.",
    "A scale needs two points that are not check points, and a full placement three that are not on one line.",
)
CONTROL_UNUSED = FindingKind(
    "control-unused",
    Severity.WARNING,
    "The control points were not used: they miss the model by {miss:.3g}, and spread over only {extent:.3g}.",
    "Check that each point has its own coordinates, and that the model is right.",
)
CONTROL_MIRRORED = FindingKind(
    "control-mirrored",
    Severity.WARNING,
    "The control points were not used: from line {line} on, they are a mirror image of the scene.",
    "Their first two coordinates seem to be swapped. Longitude or easting comes first, and axes are right-handed.",
)
ROUGH_CONTROL = FindingKind(
    "rough-control",
    Severity.WARNING,
    "The control points miss the model by {miss:.3g}, which is {share:.0%} of their spread, so its scale is rough.",
    "See each point's error in the report. Either the survey is coarse, or a point or the model is wrong.",
)
CHECK_POINTS_MISS = FindingKind(
    "check-points-miss",
    Severity.WARNING,
    "These check points miss the model by up to {miss:.3g}, far more than the control points do: {labels:list}.",
    "Check their coordinates. If those are right, the model is bent there: add control points nearby.",
)
CONTROL_INCOMPLETE = FindingKind(
    "control-incomplete",
    Severity.NOTE,
    "The control points leave the model's {what} undetermined; {source}.",
    "Give three or more points with heights that are not on one line.",
)
