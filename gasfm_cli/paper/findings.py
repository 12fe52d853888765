"""What the paper's strategies and projective runs can find."""

from gasfm_cli.scene import FindingKind, Severity

WRONG_MINIMUM = FindingKind(
    "wrong-minimum",
    Severity.ERROR,
    "The network's poses and bundle adjustment ended in a wrong minimum.",
    "Try --strategy windows.",
)
NOT_AT_OPTIMUM = FindingKind(
    "not-at-optimum",
    Severity.DOUBT,
    "The paper's bundle adjustment left relative poses {change_deg:.1f}° from where the default one takes them.",
    "Use --strategy windows.",
)
IGNORED_BY_STRATEGY = FindingKind(
    "ignored-by-strategy",
    Severity.WARNING,
    "--strategy {strategy} ignores {subject}.",
    "Use --strategy windows if you need that.",
)
NO_PROJECTIVE_START = FindingKind(
    "no-projective-start",
    Severity.ERROR,
    "No two views share enough tracks for projective cameras.",
    "Match more features.",
)
NO_PROJECTIVE_FIT = FindingKind(
    "no-projective-fit",
    Severity.ERROR,
    "No projective cameras, from {start}, fit the tracks within {max_error_px:g} px.",
    "Check the matches.",
)
NO_PROJECTIVE_CAMERA = FindingKind(
    "no-projective-camera", Severity.LEFT_OUT, "No projective camera fits the view's tracks.", "Check its matches."
)
PROJECTIVE_START = FindingKind(
    "projective-start", Severity.NOTE, "The projective cameras were started from {start}.", "Nothing needs to be done."
)
