"""What can be wrong with position priors."""

from gasfm_cli.scene import FindingKind, Severity

TOO_FEW_POSITIONS = FindingKind(
    "too-few-positions",
    Severity.NOTE,
    "Fewer than three views have distinct GPS positions, so these were not used.",
    "For a model in metres, record a position with each photo.",
)
POSITIONS_UNUSED = FindingKind(
    "positions-unused",
    Severity.WARNING,
    "The GPS positions were not used: they miss the cameras by {miss_m:.1f} m, and spread over only {extent_m:.1f} m.",
    "GPS gives a scale only to a capture that is much larger than its errors.",
)
HEIGHTS_UNUSED = FindingKind(
    "heights-unused",
    Severity.WARNING,
    "The GPS heights disagree with the model, by {span_m:.0f} m from end to end. "
    "They were left out, and the cameras taken to be about level.",
    "If the capture climbs or falls, the model is tilted; do not measure heights in it.",
)
HEIGHTS_MISSING = FindingKind(
    "heights-missing",
    Severity.NOTE,
    "Most GPS positions have no height, so the cameras were taken to be about level.",
    "If the capture climbs or falls, the model is tilted; do not measure heights in it.",
)
ROUGH_POSITIONS = FindingKind(
    "rough-positions",
    Severity.WARNING,
    "The GPS positions miss the cameras by {miss_m:.1f} m, so the scale and the heading are rough.",
    "Check the scale against a length that you know.",
)
POSITION_OUTLIERS = FindingKind(
    "position-outliers",
    Severity.WARNING,
    "The GPS positions of {count:view/views} are up to {largest_m:.0f} m from the model, and were given no weight.",
    "Check that these views lie where they should in the model.",
)
CAMERAS_ON_A_LINE = FindingKind(
    "cameras-on-a-line",
    Severity.NOTE,
    "The cameras lie on one line, so the roll about it comes from the photos' up direction.",
    "Add photos from beside the line if the model must be level.",
)
