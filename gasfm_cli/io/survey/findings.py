"""What the readers of survey files passed over or assumed."""

from gasfm_cli.scene import FindingKind, Severity

SURVEY_IMAGES_UNKNOWN = FindingKind(
    "survey-images-unknown",
    Severity.WARNING,
    "{file} names {count:image/images} that the input lacks ({names:list}), first on line {line}.",
    "Those lines were passed over. Correct the names if the images belong to this capture.",
)
CONTROL_HEIGHTS_ZERO = FindingKind(
    "control-heights-zero",
    Severity.NOTE,
    "All heights in {file} are 0, so they were taken as unknown.",
    "Give the points' heights if you will measure heights or slopes in the model.",
)
