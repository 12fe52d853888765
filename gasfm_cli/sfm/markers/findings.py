"""What printed markers gave, and what can be wrong with them."""

from gasfm_cli.scene import FindingKind, Severity

SCALE_FROM_MARKERS = FindingKind(
    "scale-from-markers",
    Severity.NOTE,
    "The model is in metres, by {count:marker/markers} of {side_mm:g} mm. "
    "Their sizes in it scatter by {spread_percent:.2f}%.",
    "An error of the print is an error of the scale, so measure a printed square.",
)
MARKERS_CONFIRM_SCALE = FindingKind(
    "markers-confirm-scale",
    Severity.NOTE,
    "The scale is from the {source}, and makes the markers {ratio:.3f} times their stated size.",
    "Nothing needs to be done.",
)
MARKERS_CONTRADICT_SCALE = FindingKind(
    "markers-contradict-scale",
    Severity.WARNING,
    "The {source} would make the markers {ratio:.3f} times their stated size. The scale is from the {used}.",
    "Measure a printed square, and check the model against a length that you know.",
)
MARKERS_NOT_APPLIED = FindingKind(
    "markers-not-applied",
    Severity.WARNING,
    "The control points hold the model in place but give it no scale. By the markers, its unit is {factor:.5g} m.",
    "Add a second control point, or leave out --control.",
)
NO_MARKERS = FindingKind(
    "no-markers",
    Severity.WARNING,
    "No marker of the dictionary {dictionary} was found, so markers give the model no scale.",
    "Check the dictionary's name. A marker must be whole, have a white border, and span 30 pixels or more.",
)
MARKERS_NOT_MEASURED = FindingKind(
    "markers-not-measured",
    Severity.WARNING,
    "No usable marker is seen from two places in the model, so markers give it no scale.",
    "Show each marker in three photos or more, from different sides.",
)
MARKERS_DISAGREE = FindingKind(
    "markers-disagree",
    Severity.WARNING,
    "Only {count} of {total} markers are squares of one size, so markers give the model no scale.",
    "Use flat markers of one size. If they are, the model is distorted.",
)
ONE_MARKER = FindingKind(
    "one-marker",
    Severity.WARNING,
    "The scale rests on marker {id} alone, so nothing checks it.",
    "Use four markers or more, or check the model against a length that you know.",
)
MARKER_SIZE = FindingKind(
    "marker-size",
    Severity.WARNING,
    "Left {count:marker/markers} out of the scale for another size than the rest: {ids:list}, with {sides_mm:list} mm.",
    "Check that the stated side is that of the other markers.",
)
MARKER_NOT_SQUARE = FindingKind(
    "marker-not-square",
    Severity.WARNING,
    "Left {count:marker/markers} out of the scale for not being square in the model: {ids:list}.",
    "Print without stretching, and fix the markers to something flat.",
)
MARKER_REPEATED = FindingKind(
    "marker-repeated",
    Severity.WARNING,
    "Left out {count:marker/markers} that a photo shows twice: {ids:list}.",
    "Use each id once. `gasfm markers --pages N` gives more ids.",
)
MARKER_IN_TWO_PLACES = FindingKind(
    "marker-in-two-places",
    Severity.WARNING,
    "Left {count:marker/markers} out of the scale for not lying in one place: {ids:list}.",
    "Use each id once, and move no marker between photos. If neither happened, some poses are wrong.",
)
