"""What the check for repeated structure can find."""

from gasfm_cli.scene import FindingKind, Severity

FALSE_PAIRS = FindingKind(
    "false-pairs",
    Severity.NOTE,
    "Left out {count:matched pair/matched pairs} that show copies of one thing, and would have folded the model.",
    "Nothing needs to be done. Masks over the repeated things make the next run quicker.",
)
BACKDROP_PAIRS = FindingKind(
    "backdrop-pairs",
    Severity.NOTE,
    "Left out {count:pair that is/pairs that are} matched only on the backdrop, against which the subject has moved. "
    "The poses follow the subject in the middle of the images.",
    "If you want the surroundings, mask the subject with --masks.",
)
