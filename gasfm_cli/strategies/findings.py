"""What only the models of a run taken together can show."""

from gasfm_cli.scene import FindingKind, Severity

COMPONENTS_DIFFER_IN_SIZE = FindingKind(
    "components-differ-in-size",
    Severity.WARNING,
    "The images of components/{number} share camera {camera_id} with others, "
    "but seem to have another size or orientation.",
    "Give each size of image its own camera.",
)
CALLER_NOTE = FindingKind(
    "caller-note",
    Severity.NOTE,
    "{text}",
    "This is a note that the calling program put into `Tracks.notes`. Nothing needs to be done.",
)
