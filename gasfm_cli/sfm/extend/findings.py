"""What adding photos to a model can find."""

from gasfm_cli.scene import FindingKind, Severity

NOT_IN_SIGHT = FindingKind(
    "not-in-sight-of-model",
    Severity.LEFT_OUT,
    "The photo matches too few of the model's points.",
    "Add photos that overlap both with it and with the model, or solve all photos again without --extend.",
)
AMBIGUOUS_PLACE = FindingKind(
    "ambiguous-place",
    Severity.LEFT_OUT,
    "The photo matches parts of the model that no single pose sees together, as with repeated structure.",
    "Add a photo from nearby that also shows something unique, or solve all photos again without --extend.",
)
MODEL_EXTENDED = FindingKind(
    "model-extended",
    Severity.NOTE,
    "Added {added} of {new:new photo/new photos} to the {kept:view/views} of {model}, which are unchanged.",
    "After many additions, solve all photos again for the best accuracy.",
)
OWN_CAMERAS = FindingKind(
    "own-cameras",
    Severity.NOTE,
    "The focal length of {names:list} differs from that of photos with the same size and EXIF. It gets its own camera.",
    "Keep the zoom and the focus fixed.",
)
OLD_FEATURES_EXTRACTED = FindingKind(
    "old-features-extracted",
    Severity.NOTE,
    "Found no database with the model's keypoints and SIFT descriptors, so the old photos' features were extracted.",
    "Keep database.db in the model's folder, or one or two folders above it.",
)
OLD_MODEL_DOUBTFUL = FindingKind(
    "old-model-doubtful",
    Severity.DOUBT,
    "The model that was extended is doubtful, and new photos do not change it.",
    "Read the doubts in {report}, or solve all photos again without --extend.",
    topic="uncertainty",
)
