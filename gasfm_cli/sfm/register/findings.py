"""Why the check of the poses leaves a view out."""

from gasfm_cli.scene import FindingKind, Severity

NO_POSE = FindingKind(
    "no-pose",
    Severity.LEFT_OUT,
    "No pose fits the view's tracks.",
    "Add photos between it and its neighbours, and check its matches and its camera.",
)
FEW_INLIERS = FindingKind(
    "few-inliers",
    Severity.LEFT_OUT,
    "Too few of the view's observations fit its pose.",
    "Check its matches, and whether it was taken with another lens or zoom than its camera has.",
)
WEAKLY_LINKED = FindingKind(
    "weakly-linked",
    Severity.LEFT_OUT,
    "The view sees too few well-triangulated points: its link to the rest is weak, or a pure rotation.",
    "Show what it sees in three photos or more, and step sideways between them.",
)
