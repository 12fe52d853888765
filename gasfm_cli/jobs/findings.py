"""What a job can find about a capture, and about the files that it writes."""

from __future__ import annotations

from gasfm_cli.scene.findings import FindingKind, Severity

MORE_DETAIL = (
    "Keep patterned things in the frame, not only plain walls, sky or shiny surfaces, "
    "and use more light or a faster shutter against blur."
)
MORE_OVERLAP = (
    "Take smaller steps, so that each shot shares two thirds of its view with the last, and keep the scene still."
)

# What was taken from a folder that holds both photos and tracks.

PHOTOS_PASSED_OVER = FindingKind(
    "photos-passed-over",
    Severity.NOTE,
    cause="Took the tracks in {name}, and did not match the photos or clips beside them, such as {picture}.",
    remedy="To start from those, give their own subfolder as the input, or add --quality high.",
)
TRACKS_PASSED_OVER = FindingKind(
    "tracks-passed-over",
    Severity.NOTE,
    cause="Took the photos or clips, and passed over {name}, since {why}.",
    remedy="To read its tracks instead, give it as the input.",
)

# Why photos or a video gave no model.

NO_VERIFIED_PAIRS = FindingKind(
    "no-verified-pairs",
    Severity.ERROR,
    cause="No two pictures match.",
    remedy="Give sharp pictures of one scene that overlap.",
)
CAPTURE_LACKS_DETAIL = FindingKind(
    "capture-lacks-detail",
    Severity.ERROR,
    cause="There is almost no sharp detail in {names:list}.",
    remedy=MORE_DETAIL,
)
CAPTURE_LACKS_OVERLAP = FindingKind(
    "capture-lacks-overlap",
    Severity.ERROR,
    cause="Most pictures have too little in common with the others.",
    remedy=MORE_OVERLAP,
)
CAPTURE_LACKS_PARALLAX = FindingKind(
    "capture-lacks-parallax",
    Severity.ERROR,
    cause="The pictures overlap, but do not show the scene's depth.",
    remedy="Walk sideways or round the subject between shots rather than turning on the spot, "
    "and come closer with a wider lens rather than zooming in.",
)

# Why some photos are not in the main model.

PHOTOS_LACK_DETAIL = FindingKind(
    "photos-lack-detail",
    Severity.WARNING,
    cause="There is almost no sharp detail in {names:list}.",
    remedy=MORE_DETAIL,
)
PHOTOS_LACK_OVERLAP = FindingKind(
    "photos-lack-overlap",
    Severity.WARNING,
    cause="The other photos have too little in common with {names:list}.",
    remedy=f"{MORE_OVERLAP} If you gave --quality, leave it out, so that gasfm can try harder.",
)
PHOTOS_LACK_PARALLAX = FindingKind(
    "photos-lack-parallax",
    Severity.WARNING,
    cause="The other photos overlap with {names:list}, but too little or from the same spot.",
    remedy="Show each part of the scene in three shots or more, and step sideways between them rather than turning "
    "on the spot.",
)
PHOTO_NOT_USED = FindingKind(
    "photo-not-used",
    Severity.WARNING,
    cause="{name} was not used: {reason}.",
    remedy="Replace or remove the file at fault.",
)
MORE_PHOTOS_NOT_USED = FindingKind(
    "more-photos-not-used",
    Severity.WARNING,
    cause="{count:more photo was/more photos were} not used.",
    remedy="See `left_out` in report.json for the names and reasons.",
)

# Colours.

PHOTOS_MISSING_FOR_COLORS = FindingKind(
    "photos-missing-for-colours",
    Severity.NOTE,
    cause="{count:photo is/photos are} missing from {folder}, unreadable, or turned against the camera; points that no "
    "other photo sees stay grey.",
    remedy="Give --images the folder that holds all the photos, under the names that the input gives them.",
)

# The written model.

EARLIER_FILES_KEPT = FindingKind(
    "earlier-files-kept",
    Severity.NOTE,
    cause="Kept {names:list} from the earlier result, since this run writes nothing in their place.",
    remedy="Delete them if they are of another scene.",
)
SPACES_IN_TEXT_MODEL = FindingKind(
    "spaces-in-text-model",
    Severity.WARNING,
    cause="Some image names hold spaces, and COLMAP's text reader cuts a name at its first space.",
    remedy="Leave out --text: a binary model keeps the whole names.",
)
FRAMES_TRACKED = FindingKind(
    "frames-tracked",
    Severity.NOTE,
    cause="Posed {count:frame/frames} by tracking the points of the keyframes on both sides.",
    remedy="For more keyframes, use --quality high.",
)
FRAME_NOT_TRACKED = FindingKind(
    "frame-not-tracked",
    Severity.LEFT_OUT,
    cause="Too few of the model's points could be followed into the frame from a keyframe that has a pose.",
    remedy="Move the camera more slowly, or use --quality high for more keyframes.",
)
