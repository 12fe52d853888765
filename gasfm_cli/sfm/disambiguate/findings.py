"""What the check for repeated structure can find."""

from gasfm_cli.scene import FindingKind, Severity

FALSE_PAIRS = FindingKind(
    "false-pairs",
    Severity.NOTE,
    "Left out {count:matched pair/matched pairs} that show copies of one thing, and would have folded the model.",
    "Nothing needs to be done. Masks over the repeated things make the next run quicker.",
)
