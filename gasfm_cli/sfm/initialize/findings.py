"""What the search for first poses can find."""

from gasfm_cli.scene import FindingKind, Severity

STATIC_TRACKS = FindingKind(
    "static-tracks",
    Severity.NOTE,
    "Left out {count:track/tracks} that stay in place in the image while the scene moves: "
    "a part of the vehicle, a logo, dirt, or the background of a turntable.",
    "Nothing needs to be done. Masks over these regions spend the features on the scene instead.",
)
REVERSIBLE_DEPTH = FindingKind(
    "reversible-depth",
    Severity.ERROR,
    "The scene fits as well with its depth reversed, because the views show too little perspective.",
    "Add views from closer by.",
)
